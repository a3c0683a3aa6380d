//! One agent's signed document: its own few lines, around arrays that it shares with every other agent.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use tyler_spec::{ListName, MAX_PATCH_BYTES, Patch, PatchPart};

use super::array::Array;
use super::piece::{Piece, gzip};

static COMMA: LazyLock<Arc<Piece>> = LazyLock::new(|| Piece::new(",".into()));

pub struct Document {
    /// Each array with the text before it, and the name of its list unless it is `blocked`.
    pub(super) arrays: Vec<(String, Option<ListName>, Arc<Array>)>,
    pub(super) end: String,
}

impl Document {
    pub fn len(&self) -> usize {
        self.arrays.iter().map(|(before, _, array)| before.len() + array.len()).sum::<usize>() + self.end.len()
    }

    pub fn plain(self) -> impl Iterator<Item = Bytes> {
        self.pieces().map(|piece| piece.bytes.clone())
    }

    pub fn gzip(self) -> impl Iterator<Item = Bytes> {
        gzip(self.pieces())
    }

    fn pieces(self) -> impl Iterator<Item = Arc<Piece>> {
        let arrays = self.arrays.into_iter().flat_map(|(before, _, array)| {
            let shared = (0..array.pieces.len()).flat_map(move |index| [COMMA.clone(), array.pieces[index].clone()]);
            [Piece::new(before)].into_iter().chain(shared.skip(1))
        });
        arrays.chain([Piece::new(self.end)])
    }

    /// A patch for an agent that holds version `base`, unless that is forgotten or the patch would save little.
    pub fn patch(&self, base: u64) -> Option<Bytes> {
        let mut room = MAX_PATCH_BYTES.min(self.len() / 2);
        let (most, mut parts, mut text) = (room, Vec::new(), Vec::new());
        for (before, list, array) in &self.arrays {
            let runs = array.runs_since(base)?;
            room = room.checked_sub(before.len() + array.len() - runs.iter().map(|run| run.length).sum::<usize>())?;
            text.extend_from_slice(before.as_bytes());
            let mut reader = Reader { slices: array.slices(), slice: &[], at: 0 };
            for run in runs {
                reader.read_to(run.new, |bytes| text.extend_from_slice(bytes));
                reader.read_to(run.new + run.length, |_| {});
                if !text.is_empty() {
                    parts.push(PatchPart::Text(String::from_utf8(std::mem::take(&mut text)).ok()?));
                }
                let name = list.as_ref().map(ListName::to_string);
                parts.push(PatchPart::Copy(name, run.old.try_into().ok()?, run.length.try_into().ok()?));
            }
            reader.read_to(usize::MAX, |bytes| text.extend_from_slice(bytes));
        }
        parts.push(PatchPart::Text(String::from_utf8(text).ok()? + &self.end));
        serde_json::to_vec(&Patch { base, parts }).ok().filter(|patch| patch.len() <= most).map(Bytes::from)
    }
}

/// Goes once through a text that is in slices.
struct Reader<'a, I> {
    slices: I,
    slice: &'a [u8],
    at: usize,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Reader<'a, I> {
    fn read_to(&mut self, end: usize, mut take: impl FnMut(&[u8])) {
        while self.at < end {
            if self.slice.is_empty() {
                let Some(next) = self.slices.next() else { return };
                self.slice = next;
            }
            let (read, rest) = self.slice.split_at(self.slice.len().min(end - self.at));
            take(read);
            (self.slice, self.at) = (rest, self.at + read.len());
        }
    }
}
