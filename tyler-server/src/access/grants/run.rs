//! A run of grants that lie side by side in memory, with what lets a search pass over them unread.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::access::time::Seconds;
use crate::access::{Grant, Id};

/// A change moves at most so many grants. Tests cross the edges of runs with few.
pub const LONGEST_RUN: usize = if cfg!(test) { 8 } else { 256 };

/// A short hash. Equal values have equal marks, so a search reads only the grants with the mark that it wants.
pub type Mark = u32;

pub fn mark(value: impl Hash) -> Mark {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish() as Mark
}

/// The three vectors are in step, in the order of ids.
#[derive(Clone)]
pub struct Run {
    grants: Vec<Grant>,
    range_marks: Vec<Mark>,
    member_marks: Vec<Mark>,
    first_end: Option<Seconds>,
}

impl Run {
    /// All runs take the same room, so the allocator can use again what one gives back.
    pub fn of(grants: impl IntoIterator<Item = Grant>) -> Self {
        let mut run = Self {
            grants: Vec::with_capacity(LONGEST_RUN),
            range_marks: Vec::with_capacity(LONGEST_RUN),
            member_marks: Vec::with_capacity(LONGEST_RUN),
            first_end: None,
        };
        grants.into_iter().for_each(|grant| drop(run.put(grant)));
        run
    }

    pub fn into_grants(self) -> Vec<Grant> {
        self.grants
    }

    pub fn grants(&self) -> &[Grant] {
        &self.grants
    }

    pub fn len(&self) -> usize {
        self.grants.len()
    }

    pub fn first_end(&self) -> Option<Seconds> {
        self.first_end
    }

    /// Where the grant is, or else where it belongs.
    pub fn place_of(&self, id: Id) -> Result<usize, usize> {
        self.grants.binary_search_by_key(&id, |grant| grant.id)
    }

    pub fn with_range_mark(&self, wanted: Mark) -> impl Iterator<Item = &Grant> {
        self.marked(&self.range_marks, wanted)
    }

    pub fn with_member_mark(&self, wanted: Mark) -> impl Iterator<Item = &Grant> {
        self.marked(&self.member_marks, wanted)
    }

    fn marked<'a>(&'a self, marks: &'a [Mark], wanted: Mark) -> impl Iterator<Item = &'a Grant> {
        // `contains` compares many marks at once, and most runs have none that is wanted.
        let marks = if marks.contains(&wanted) { marks } else { &[] };
        marks.iter().zip(&self.grants).filter(move |(mark, _)| **mark == wanted).map(|(_, grant)| grant)
    }

    /// Returns the grant that it replaces.
    pub fn put(&mut self, grant: Grant) -> Option<Grant> {
        let (place, old) = match self.place_of(grant.id) {
            Ok(place) => (place, Some(self.take(place))),
            Err(place) => (place, None),
        };
        self.first_end = self.first_end.into_iter().chain(grant.ends_at).min();
        self.range_marks.insert(place, mark(grant.cidr));
        self.member_marks.insert(place, mark(grant.member.as_ref()));
        self.grants.insert(place, grant);
        old
    }

    pub fn remove(&mut self, id: Id) -> Option<Grant> {
        Some(self.take(self.place_of(id).ok()?))
    }

    fn take(&mut self, place: usize) -> Grant {
        self.range_marks.remove(place);
        self.member_marks.remove(place);
        let grant = self.grants.remove(place);
        if grant.ends_at.is_some() && grant.ends_at == self.first_end {
            self.find_first_end();
        }
        grant
    }

    /// Returns the upper half.
    pub fn split(&mut self) -> Self {
        let half = self.len() / 2;
        let upper = Self::of(self.grants.drain(half..));
        self.range_marks.truncate(half);
        self.member_marks.truncate(half);
        self.find_first_end();
        upper
    }

    fn find_first_end(&mut self) {
        self.first_end = self.grants.iter().filter_map(|grant| grant.ends_at).min();
    }
}
