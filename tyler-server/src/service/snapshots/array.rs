//! The text of one long JSON array, in pieces that versions and agents share, and how it came from its earlier texts.

use std::collections::HashMap;
use std::sync::Arc;

use super::piece::Piece;
use super::runs::{self, Run};

/// An agent that is further behind gets the whole document.
const MAX_STEPS: usize = 256;
/// In all the steps together. It bounds their memory, and the work of making one patch.
const MAX_RUNS: usize = 4096;

/// The pieces stand between the brackets, with a comma between each two. None is empty.
pub struct Array {
    pub pieces: Vec<Arc<Piece>>,
    /// The version since which the text has been as it is.
    pub since: u64,
    /// The earlier texts, oldest first: since which version each was so, and what the next one kept of it.
    steps: Vec<(u64, Arc<[Run]>)>,
}

impl Array {
    /// The array at `version`, which follows `old`.
    pub fn after(old: Option<&Self>, pieces: Vec<Arc<Piece>>, version: u64) -> Self {
        let mut new = Self { pieces, since: version, steps: Vec::new() };
        let Some(old) = old else { return new };
        let runs = new.runs_from(old);
        new.steps.clone_from(&old.steps);
        if old.len() == new.len() && runs == old.whole() {
            new.since = old.since;
            return new;
        }
        new.steps.push((old.since, runs.into()));
        let counts = new.steps.iter().rev().scan(0, |count, (_, runs)| {
            *count += runs.len();
            Some(*count)
        });
        let kept = counts.take(MAX_STEPS).take_while(|count| *count <= MAX_RUNS).count();
        new.steps.drain(..new.steps.len() - kept);
        new
    }

    pub fn len(&self) -> usize {
        self.pieces.iter().map(|piece| piece.bytes.len() + 1).sum::<usize>().saturating_sub(1)
    }

    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().flat_map(|piece| [b",", &piece.bytes[..]]).skip(1)
    }

    /// What it has kept of its text at that version, unless that is forgotten.
    pub fn runs_since(&self, version: u64) -> Option<Vec<Run>> {
        if version >= self.since {
            return Some(self.whole());
        }
        let first = self.steps.iter().rposition(|(since, _)| *since <= version)?;
        let mut runs = self.steps[first].1.to_vec();
        for (_, next) in &self.steps[first + 1..] {
            runs = Some(runs::chained(&runs, next)).filter(|runs| runs.len() <= MAX_RUNS)?;
        }
        Some(runs)
    }

    fn whole(&self) -> Vec<Run> {
        Some(Run { old: 0, new: 0, length: self.len() }).filter(|run| run.length > 0).into_iter().collect()
    }

    /// Only the pieces that the two do not share are read. Until the end, every piece counts with a comma after it.
    fn runs_from(&self, old: &Self) -> Vec<Run> {
        let places: HashMap<_, _> = old.pieces.iter().map(Arc::as_ptr).zip(0..).collect();
        let text =
            |pieces: &[Arc<Piece>]| pieces.iter().flat_map(|it| [&it.bytes[..], b","]).collect::<Vec<_>>().concat();
        let (mut runs, mut old_next, mut new_next, mut old_at, mut new_at) = (Vec::new(), 0, 0, 0, 0);
        for index in 0..=self.pieces.len() {
            let piece = self.pieces.get(index);
            let place = piece.map_or(Some(old.pieces.len()), |piece| places.get(&Arc::as_ptr(piece)).copied());
            let Some(place) = place.filter(|place| *place >= old_next) else { continue };
            let (before, after) = (text(&old.pieces[old_next..place]), text(&self.pieces[new_next..index]));
            for run in runs::between(&before, &after) {
                runs::push(&mut runs, Run { old: old_at + run.old, new: new_at + run.new, ..run });
            }
            let length = piece.map_or(0, |piece| piece.bytes.len() + 1);
            runs::push(&mut runs, Run { old: old_at + before.len(), new: new_at + after.len(), length });
            (old_next, new_next) = (place + 1, index + 1);
            (old_at, new_at) = (old_at + before.len() + length, new_at + after.len() + length);
        }
        let (old_end, new_end) = (old.len(), self.len());
        runs.retain_mut(|run| {
            run.length = run.length.min(old_end - run.old).min(new_end - run.new);
            run.length > 0
        });
        runs
    }
}
