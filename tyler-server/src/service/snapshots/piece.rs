//! A piece of a document's text, and gzip files made of pieces that were each compressed once for all readers.

use std::io::Write;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use flate2::write::DeflateEncoder;
use flate2::{Compression, Crc};

/// Deflate, with no name and no time.
const GZIP_HEADER: &[u8] = &[0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
/// An empty block that is marked as the last.
const LAST_BLOCK: [u8; 2] = [3, 0];
/// Setting up the compressor would cost more than it saves.
const TOO_SHORT_TO_COMPRESS: usize = 1024;
const LEVEL: Compression = Compression::new(3);

pub struct Piece {
    pub bytes: Bytes,
    deflated: OnceLock<(Bytes, Crc)>,
}

impl Piece {
    pub fn new(text: String) -> Arc<Self> {
        Arc::new(Self { bytes: text.into_bytes().into_boxed_slice().into(), deflated: OnceLock::new() })
    }

    /// Blocks that end on a byte and refer to nothing before them, so that any others may follow.
    fn deflated(&self) -> &(Bytes, Crc) {
        self.deflated.get_or_init(|| {
            let mut crc = Crc::new();
            crc.update(&self.bytes);
            let compressed = (self.bytes.len() >= TOO_SHORT_TO_COMPRESS).then(|| compressed(&self.bytes)).flatten();
            (compressed.unwrap_or_else(|| stored(&self.bytes)), crc)
        })
    }
}

fn compressed(bytes: &[u8]) -> Option<Bytes> {
    let mut encoder = DeflateEncoder::new(Vec::new(), LEVEL);
    encoder.write_all(bytes).and_then(|()| encoder.flush()).ok()?;
    Some(Bytes::copy_from_slice(encoder.get_ref()))
}

fn stored(bytes: &[u8]) -> Bytes {
    let block = |bytes: &[u8]| {
        let length = bytes.len() as u16;
        [&[0][..], &length.to_le_bytes(), &(!length).to_le_bytes(), bytes].concat()
    };
    bytes.chunks(u16::MAX.into()).flat_map(block).collect()
}

pub fn gzip(pieces: impl Iterator<Item = Arc<Piece>>) -> impl Iterator<Item = Bytes> {
    let body = pieces.map(Some).chain([None]).scan(Crc::new(), |whole, piece| {
        let Some(piece) = piece else {
            return Some([&LAST_BLOCK[..], &whole.sum().to_le_bytes(), &whole.amount().to_le_bytes()].concat().into());
        };
        let (blocks, crc) = piece.deflated();
        whole.combine(crc);
        Some(blocks.clone())
    });
    [Bytes::from_static(GZIP_HEADER)].into_iter().chain(body)
}
