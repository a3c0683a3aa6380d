//! Turns a patch or a compressed document back into the document. In any doubt, the whole is fetched.

use std::io::Read;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::read::GzDecoder;
use tokio::time::Instant;
use tracing::debug;
use tyler_spec::{MAX_DOCUMENT_BYTES, Patch};

use super::Event;

/// The first bytes tell the form, since proxies rewrite headers.
const GZIP: &[u8] = &[0x1f, 0x8b];
const GZIP_IN_BASE64: &[u8] = b"H4sI";
/// How long only plain documents are asked for, once a compressed one has come damaged.
const PLAIN_AFTER_DAMAGE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Unpacker {
    /// The last document, with its version, if it passed its checks.
    base: Option<(u64, Vec<u8>)>,
    /// Whether the server has reason to think that a document is held.
    expects_patch: bool,
    damaged_at: Option<Instant>,
    /// Whether the last request asked for patches and compression.
    has_asked: bool,
}

impl Unpacker {
    pub fn hold(&mut self, base: Option<(u64, Vec<u8>)>) {
        self.base = base;
    }

    /// The value of `patch` for a new request. `None` asks for plain documents.
    pub fn ask(&mut self) -> Option<u64> {
        self.has_asked = self.damaged_at.is_none_or(|at| at.elapsed() >= PLAIN_AFTER_DAMAGE);
        self.expects_patch = self.has_asked && self.base.is_some();
        self.has_asked.then(|| self.base.as_ref().map_or(0, |(version, _)| *version))
    }

    /// `None` means that a new request must be made. A form that was not asked for is left to fail the checks.
    pub fn unpack(&mut self, body: Vec<u8>) -> Option<Event> {
        let body = match self.has_asked.then(|| decompress(&body)).flatten() {
            None => body,
            Some(Ok(whole)) if whole.len() > MAX_DOCUMENT_BYTES => return Some(Event::TooLarge),
            Some(Ok(whole)) => whole,
            Some(Err(error)) => {
                debug!("a compressed document was damaged: {error}");
                self.damaged_at = Some(Instant::now());
                return None;
            }
        };
        if !std::mem::replace(&mut self.expects_patch, self.has_asked) || begins_as_a_document(&body) {
            return Some(Event::Document(body));
        }
        let held = self.base.take();
        // It is a spoiled patch, unless the checks find otherwise.
        let Some(patch) = Patch::read(&body) else { return Some(Event::Rebuilt(body)) };
        let (version, base) = held?;
        patch.apply(version, &base).inspect_err(|why| debug!("fetching the whole, as {why}")).ok().map(Event::Rebuilt)
    }
}

fn begins_as_a_document(body: &[u8]) -> bool {
    let first_member = body.trim_ascii_start().strip_prefix(b"{").unwrap_or_default().trim_ascii_start();
    first_member.starts_with(br#""signatures""#) || first_member.starts_with(br#""snapshot""#)
}

/// `None` if it is not compressed. It stops one byte past the limit.
fn decompress(body: &[u8]) -> Option<std::io::Result<Vec<u8>>> {
    let gunzip = |bytes: &[u8]| {
        let mut whole = Vec::new();
        GzDecoder::new(bytes).take(MAX_DOCUMENT_BYTES as u64 + 1).read_to_end(&mut whole).map(|_| whole)
    };
    if body.starts_with(GZIP_IN_BASE64) {
        return Some(STANDARD.decode(body).map_err(std::io::Error::other).and_then(|bytes| gunzip(&bytes)));
    }
    body.starts_with(GZIP).then(|| gunzip(body))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn the_size_limit_holds_for_what_a_compressed_document_becomes() {
        let mut unpacker = Unpacker::default();
        unpacker.ask();
        // Compressing this much is slow in a debug build, and blocks that end on a byte can be repeated.
        let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&[b' '; 1 << 16]).and_then(|()| encoder.flush()).unwrap();
        let bomb = [&gzip(b"")[..10], &encoder.get_ref().repeat(4096)].concat();
        assert!(matches!(unpacker.unpack(bomb), Some(Event::TooLarge)));
    }

    #[test]
    fn a_spoiled_patch_is_not_taken_for_a_document() {
        let mut unpacker = Unpacker::default();
        for spoiled in [r#"{"base":7,"parts":[[null,-1,1]]}"#, r#"{"base":7,"parts":["{\"signatures\""#, ""] {
            unpacker.hold(Some((7, br#""blocked":[]"#.into())));
            assert_eq!(unpacker.ask(), Some(7));
            assert!(matches!(unpacker.unpack(spoiled.into()), Some(Event::Rebuilt(_))), "{spoiled}");
            assert_eq!(unpacker.ask(), Some(0));
        }
        unpacker.unpack(b"{}".into());
        assert!(matches!(unpacker.unpack(b" {\n \"signatures\": cut".into()), Some(Event::Document(_))));
    }

    #[test]
    fn a_damaged_compressed_document_makes_it_ask_for_plain_ones() {
        let (mut unpacker, good) = (Unpacker::default(), gzip(b"one"));
        for body in [good.clone(), STANDARD.encode(&good).into_bytes()] {
            assert_eq!(unpacker.ask(), Some(0));
            assert!(matches!(unpacker.unpack(body), Some(Event::Document(document)) if document == b"one"));
        }
        assert!(unpacker.unpack(good[..good.len() - 1].into()).is_none());
        assert_eq!(unpacker.ask(), None);
        assert!(matches!(unpacker.unpack(good.clone()), Some(Event::Document(document)) if document == good));
    }
}
