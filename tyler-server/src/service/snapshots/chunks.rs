//! The grants as entries of lists, a few hundred at a time, so that a change makes only its own chunk anew.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tyler_spec::{EncodedList, Entry, ListName, Range};

use super::piece::Piece;
use crate::access::time::Seconds;
use crate::access::{Change, Grant, Id, Record, State};

const GRANTS_IN_A_CHUNK: usize = if cfg!(test) { 4 } else { 256 };
/// Beyond this, making every chunk anew is no more work.
const MOST_TOUCHED: usize = 4096;

/// What has changed since the last snapshots were made.
pub enum Touched {
    Grants(BTreeSet<Id>),
    Everything,
}

impl Touched {
    pub fn nothing() -> Self {
        Self::Grants(BTreeSet::new())
    }

    pub fn note(&mut self, change: &Change) {
        let (Self::Grants(ids), Change::Put(record) | Change::Delete(record)) = (&mut *self, change) else { return };
        match record {
            Record::Grant(grant) if ids.len() < MOST_TOUCHED => _ = ids.insert(grant.id),
            // A list's members decide which networks are on it.
            Record::Grant(_) | Record::List(_) => *self = Self::Everything,
            _ => {}
        }
    }
}

/// By the lowest id that each is for. A chunk has the grants from there up to the next chunk's id.
#[derive(Clone, Default)]
pub struct Chunks(BTreeMap<Id, Arc<Chunk>>);

#[derive(Default)]
pub struct Chunk {
    pub lists: BTreeMap<ListName, Part>,
    /// Entries that one agent alone is told of.
    pub own: Vec<(Id, ListName, Entry)>,
    /// When the first of its grants ends.
    pub next_end: Option<Seconds>,
}

/// A chunk's share of one list, with the blocks cut out.
#[derive(Default)]
pub struct Part {
    pub entries: Vec<Entry>,
    /// `None` if there are no entries.
    pub text: Option<Arc<Piece>>,
    /// Members' networks that no block cuts: the grant, its place among the entries, and the version since which it
    /// has been here unchanged.
    networks: Vec<(Id, usize, u64)>,
}

/// What chunks are made from.
pub struct Source<'a> {
    pub state: &'a State,
    pub blocked: &'a [Range],
    pub version: u64,
    pub now: Seconds,
}

impl Chunks {
    pub fn iter(&self) -> impl Iterator<Item = &Chunk> {
        self.0.values().map(Arc::as_ref)
    }

    pub fn parts<'a>(&'a self, list: &'a str) -> impl Iterator<Item = &'a Part> {
        self.iter().filter_map(move |chunk| chunk.lists.get(list))
    }

    pub fn carried_since(&self, list: &str, grant: &Grant) -> Option<u64> {
        let part = self.0.range(..=grant.id).next_back()?.1.lists.get(list)?;
        let (_, place, since) = part.networks.get(part.networks.binary_search_by_key(&grant.id, |it| it.0).ok()?)?;
        (part.entries.get(*place) == Some(&grant.entry())).then_some(*since)
    }

    pub fn next(&self, source: &Source, touched: &Touched) -> Self {
        let Touched::Grants(ids) = touched else { return Self(self.made_anew(source, 0, None)) };
        let start_of = |id: &Id| self.0.range(..=id).next_back().map_or(0, |(start, _)| *start);
        let ended = self.0.iter().filter(|(_, chunk)| chunk.next_end.is_some_and(|end| end <= source.now));
        let outdated: BTreeSet<Id> = ids.iter().map(start_of).chain(ended.map(|(start, _)| *start)).collect();
        let mut next = self.clone();
        for start in outdated {
            next.0.remove(&start);
            next.0.extend(self.made_anew(source, start, self.0.range(start + 1..).next().map(|(end, _)| *end)));
        }
        next
    }

    /// Lets debug builds, and so every test, hold each change to what making all chunks anew would give.
    pub fn say_the_same(&self, other: &Self, state: &State) -> bool {
        let told = |chunks: &Self| {
            let list = |name: &ListName| chunks.parts(name.as_str()).flat_map(|it| it.entries.clone()).collect();
            let own: Vec<_> = chunks.iter().flat_map(|chunk| chunk.own.clone()).collect();
            let next_end = chunks.iter().filter_map(|chunk| chunk.next_end).min();
            (state.lists.keys().map(list).collect::<Vec<Vec<Entry>>>(), own, next_end)
        };
        told(self) == told(other)
    }

    fn made_anew(&self, source: &Source, start: Id, end: Option<Id>) -> BTreeMap<Id, Arc<Chunk>> {
        let grants = source.state.grants.range(start..).map(|(_, grant)| grant);
        let mut grants = grants.take_while(|grant| end.is_none_or(|end| grant.id < end)).peekable();
        let mut chunks = BTreeMap::new();
        while let Some(first) = grants.peek().map(|grant| grant.id) {
            let chunk = self.chunk_of(grants.by_ref().take(GRANTS_IN_A_CHUNK), source);
            chunks.insert(if chunks.is_empty() { start } else { first }, Arc::new(chunk));
        }
        chunks
    }

    fn chunk_of<'a>(&self, grants: impl Iterator<Item = &'a Grant>, source: &Source) -> Chunk {
        let Source { state, blocked, version, now } = *source;
        let standing: Vec<_> = state.standing_lists().collect();
        let mut chunk = Chunk::default();
        for grant in grants {
            chunk.next_end = chunk.next_end.into_iter().chain(grant.ends_at.filter(|end| *end > now)).min();
            let lists = grant.lists_among(standing.iter().copied());
            for name in lists.filter(|name| grant.admits(now) && state.lists.contains_key(*name)) {
                let whole = grant.entry();
                if let Some(agent) = grant.agent {
                    whole.cidr.cut(blocked, &mut |cidr| chunk.own.push((agent, name.clone(), Entry { cidr, ..whole })));
                    continue;
                }
                let part = chunk.lists.entry(name.clone()).or_default();
                if grant.holder().is_some() && !whole.cidr.overlaps_any(blocked) {
                    let since = self.carried_since(name.as_str(), grant).unwrap_or(version);
                    part.networks.push((grant.id, part.entries.len(), since));
                }
                whole.cidr.cut(blocked, &mut |cidr| part.entries.push(Entry { cidr, ..whole }));
            }
        }
        for part in chunk.lists.values_mut().filter(|part| !part.entries.is_empty()) {
            part.entries.shrink_to_fit();
            part.networks.shrink_to_fit();
            part.text = Some(Piece::new(EncodedList::new(part.entries.iter().copied()).into_text()));
        }
        chunk
    }
}
