//! The form in which a document travels: whole, compressed, or as a patch.

use axum::http::HeaderMap;
use axum::http::header::ACCEPT_ENCODING;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use crate::service::Document;

/// A shorter document fits in a few packets as it is.
const WORTH_COMPRESSING: usize = 16 << 10;
/// As much as one TLS record holds.
const FRAME_BYTES: usize = 16 << 10;

/// Made as the connection takes them, so that a slow reader holds no copy of its document.
pub type Frames = Box<dyn Iterator<Item = Bytes> + Send>;

pub fn is_worth_compressing(document: &Document) -> bool {
    document.len() >= WORTH_COMPRESSING
}

pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    let lines = headers.get_all(ACCEPT_ENCODING).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).any(|offer| {
        let (coding, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
        let weight = weight.split_once('=').and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
        coding.trim().eq_ignore_ascii_case("gzip") && weight.is_some_and(|weight| weight > 0.0)
    })
}

/// One event of a stream. `base` is the version that the reader holds, if it takes patches and compressed documents.
pub fn event(document: Document, version: u64, base: Option<u64>) -> Frames {
    let data: Frames = match base.map(|base| document.patch(base)) {
        Some(Some(patch)) => Box::new([patch].into_iter()),
        Some(None) if is_worth_compressing(&document) => Box::new(base64(document.gzip())),
        _ => Box::new(document.plain()),
    };
    let start = Bytes::from(format!("event: snapshot\nid: {version}\ndata: "));
    frames([start].into_iter().chain(data).chain([Bytes::from_static(b"\n\n")]))
}

/// The same bytes in few writes.
pub fn frames(pieces: impl Iterator<Item = Bytes> + Send + 'static) -> Frames {
    let mut pieces = pieces.fuse();
    Box::new(std::iter::from_fn(move || {
        let (mut gathered, mut length) = (Vec::new(), 0);
        while length < FRAME_BYTES
            && let Some(piece) = pieces.next()
        {
            length += piece.len();
            gathered.push(piece);
        }
        (length > 0).then(|| gathered.concat().into())
    }))
}

fn base64(pieces: impl Iterator<Item = Bytes>) -> impl Iterator<Item = Bytes> {
    pieces.map(Some).chain([None]).scan(Vec::new(), |waiting, piece| {
        waiting.extend_from_slice(piece.as_deref().unwrap_or_default());
        // Only the end may be padded.
        let rest = waiting.split_off(waiting.len() - piece.map_or(0, |_| waiting.len() % 3));
        Some(STANDARD.encode(std::mem::replace(waiting, rest)).into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gzip_is_sent_only_to_those_who_name_it_with_a_weight_above_zero() {
        let accepts = |offer: &str| accepts_gzip(&HeaderMap::from_iter([(ACCEPT_ENCODING, offer.parse().unwrap())]));
        assert_eq!(["gzip", "br, GZip ; q=0.5", "deflate,gzip"].map(accepts), [true; 3]);
        assert_eq!(["", "identity", "gzip;q=0", "gzip; q=0.000, br", "x-gzipped", "gzip;q"].map(accepts), [false; 6]);
    }
}
