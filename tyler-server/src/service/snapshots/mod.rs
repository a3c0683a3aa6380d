//! The lists at one version, from which each agent's snapshot is made.

mod array;
mod chunks;
mod document;
mod piece;
mod runs;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use tyler_spec::{Coverage, EncodedList, EncodedRanges, Entry, ListName, Outline, Range};

use self::array::Array;
pub(super) use self::chunks::Touched;
use self::chunks::{Chunks, Source};
pub use self::document::Document;
use self::piece::Piece;
use super::blocks::Blocked;
use super::{Caller, Writer};
use crate::access::time::Seconds;
use crate::access::{Agent, Grant, Id, State};
use crate::crypto::key_ring::KeyRing;

const BLOCKS_IN_A_PIECE: usize = 1024;

pub struct Snapshots {
    pub version: u64,
    pub issued_at: Seconds,
    pub keys: Arc<KeyRing>,
    pub(super) keys_since: u64,
    /// When the first of its grants ends.
    pub next_end: Option<Seconds>,
    /// The last version that went to every agent.
    pub refreshed: Stamp,
    chunks: Chunks,
    lists: BTreeMap<ListName, PublishedList>,
    /// Entries that one agent alone is told of, by list. Every agent has its place here, from its first version on.
    own_entries: HashMap<Id, (Stamp, OwnEntries)>,
    blocked: Arc<Blocked>,
    /// `None` until the first version with lists.
    blocked_text: Option<Arc<Array>>,
}

type OwnEntries = BTreeMap<ListName, Vec<Entry>>;

/// A version, and when it was issued.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub version: u64,
    pub at: Seconds,
}

/// One list, with the blocks cut out.
struct PublishedList {
    /// The version that last changed it.
    changed: Stamp,
    text: Arc<Array>,
    /// Made when first asked for, and once.
    coverage: Arc<OnceLock<Coverage>>,
}

impl Snapshots {
    /// With no lists.
    pub(super) fn first(writer: &Writer, issued_at: Seconds) -> Self {
        Self {
            version: writer.version,
            issued_at,
            keys: writer.keys.clone(),
            keys_since: writer.keys_since,
            next_end: None,
            refreshed: Stamp { version: writer.version, at: issued_at },
            chunks: Chunks::default(),
            lists: BTreeMap::new(),
            own_entries: HashMap::new(),
            blocked: writer.blocked.clone(),
            blocked_text: None,
        }
    }

    pub(super) fn next(&self, state: &State, writer: &Writer, now: Seconds) -> Self {
        let mut next = Self::first(writer, now);
        let stamp = next.refreshed;
        let same_blocks = self.blocked_text.clone().filter(|_| Arc::ptr_eq(&self.blocked, &next.blocked));
        // A clock that was set back revives grants.
        let is_whole = same_blocks.is_none() || writer.reissues_all || now < self.issued_at;
        let source = Source { state, blocked: &writer.blocked.ranges, version: writer.version, now };
        next.chunks = self.chunks.next(&source, if is_whole { &Touched::Everything } else { &writer.touched });
        debug_assert!(next.chunks.say_the_same(&self.chunks.next(&source, &Touched::Everything), state));
        next.next_end = next.chunks.iter().filter_map(|chunk| chunk.next_end).min();
        next.blocked_text = same_blocks.or_else(|| {
            let pieces = writer.blocked.ranges.chunks(BLOCKS_IN_A_PIECE).map(EncodedRanges::new);
            let pieces = pieces.map(|ranges| Piece::new(ranges.into_text())).collect();
            Some(Arc::new(Array::after(self.blocked_text.as_deref(), pieces, writer.version)))
        });
        for name in state.lists.keys() {
            let old = self.lists.get(name);
            let pieces = next.chunks.parts(name.as_str()).filter_map(|part| part.text.clone()).collect();
            let text = Arc::new(Array::after(old.map(|old| old.text.as_ref()), pieces, writer.version));
            let same = old.filter(|old| old.text.since == text.since);
            let (changed, coverage) = same.map_or((stamp, Arc::default()), |old| (old.changed, old.coverage.clone()));
            next.lists.insert(name.clone(), PublishedList { changed, text, coverage });
        }
        let mut own: HashMap<Id, OwnEntries> = HashMap::new();
        for (agent, list, entry) in next.chunks.iter().flat_map(|chunk| &chunk.own) {
            own.entry(*agent).or_default().entry(list.clone()).or_default().push(*entry);
        }
        for id in state.agents.keys() {
            let entries = own.remove(id).unwrap_or_default();
            let same = self.own_entries.get(id).filter(|(_, old)| *old == entries);
            next.own_entries.insert(*id, (same.map_or(stamp, |(since, _)| *since), entries));
        }
        if !writer.reissues_all && Arc::ptr_eq(&self.keys, &next.keys) && Arc::ptr_eq(&self.blocked, &next.blocked) {
            next.refreshed = self.refreshed;
        }
        next
    }

    /// The last version that changed a list.
    pub fn stamp_of_list(&self, name: &ListName) -> Stamp {
        self.lists.get(name).map_or(self.refreshed, |list| self.refreshed.max(list.changed))
    }

    /// The version from which a list has had all of a member's grant as it is now, without a break.
    pub fn carried_since(&self, list: &ListName, grant: &Grant) -> Option<u64> {
        // A grant that takes the place of an equal one changes no list, and so no agent will hear of its version.
        Some(self.chunks.carried_since(list.as_str(), grant)?.min(self.lists.get(list)?.changed.version))
    }

    /// The last version that concerned an agent, which is the one that its snapshot carries.
    pub fn stamp_for(&self, agent: &Agent) -> Stamp {
        let own = self.own_entries.get(&agent.id).map(|(changed, _)| *changed);
        agent.lists.iter().map(|name| self.stamp_of_list(name)).chain(own).fold(self.refreshed, Stamp::max)
    }

    pub(super) fn blocked(&self) -> &Arc<Blocked> {
        &self.blocked
    }

    fn entries<'a>(&'a self, list: &'a str) -> impl Iterator<Item = &'a Entry> {
        self.chunks.parts(list).flat_map(|part| &part.entries)
    }

    pub(super) fn list_name(&self, name: &str) -> Option<&ListName> {
        self.lists.get_key_value(name).map(|(name, _)| name)
    }

    pub(super) fn own(&self, caller: &Caller, list: &ListName) -> &[Entry] {
        self.own_entries.get(&caller.agent.id).and_then(|(_, lists)| lists.get(list)).map_or(&[], Vec::as_slice)
    }

    pub fn blocks(&self, address: IpAddr) -> bool {
        Range::from(address.to_canonical()).overlaps_any(&self.blocked.ranges)
    }

    /// The signed document, with only the lists that this agent reads.
    pub fn document(&self, caller: &Caller) -> Document {
        let blocked =
            self.blocked_text.clone().unwrap_or_else(|| Arc::new(Array::after(None, Vec::new(), self.version)));
        let mut arrays = vec![(None, blocked, String::new())];
        for (name, list) in caller.agent.lists.iter().filter_map(|name| self.lists.get_key_value(name)) {
            let own = EncodedList::new(self.own(caller, name).iter().copied()).into_text();
            let comma = if own.is_empty() || list.text.pieces.is_empty() { "" } else { "," };
            arrays.push((Some(name), list.text.clone(), [comma, &own].concat()));
        }
        let (stamp, lists) = (self.stamp_for(&caller.agent), arrays.iter().filter_map(|it| it.0).collect());
        let outline = Outline { audience: caller.fingerprint, issued_at: stamp.at, lists, version: stamp.version };
        // An agent that has never reported may have been set up with the key before.
        let former = caller.trusted_key.map_or(self.keys.last_retired(), |key| self.keys.retired(key));
        let contents = arrays.iter().map(|(_, shared, own)| shared.slices().chain([own.as_bytes()]));
        let mut frame = outline.sign(contents, self.keys.active(), former).into_iter();
        let mut document = Document { arrays: Vec::new(), end: frame.next().unwrap_or_default() };
        for ((name, shared, own), after) in arrays.into_iter().zip(frame) {
            let before = std::mem::replace(&mut document.end, own + &after);
            document.arrays.push((before, name.cloned(), shared));
        }
        document
    }

    /// What a list admits now for this agent, sorted, and with no range inside another.
    pub fn ranges(&self, caller: &Caller, list: &ListName, now: Seconds) -> Vec<Range> {
        let mut ranges = self.every_range(caller, list, now);
        ranges.dedup_by(|inner, outer| outer.contains(inner.first()));
        ranges
    }

    /// Likewise, with those inside others.
    pub fn every_range(&self, caller: &Caller, list: &ListName, now: Seconds) -> Vec<Range> {
        let entries = self.entries(list.as_str()).chain(self.own(caller, list));
        let mut ranges: Vec<Range> =
            entries.filter(|entry| entry.expires_at.is_none_or(|end| end > now)).map(|entry| entry.cidr).collect();
        ranges.sort_unstable();
        ranges.dedup();
        ranges
    }

    /// Leaves out the ranges that are for one agent alone.
    pub fn admits(&self, list: &str, address: IpAddr, now: Seconds) -> bool {
        let Some(published) = self.lists.get(list) else { return false };
        let coverage = published.coverage.get_or_init(|| Coverage::of(self.entries(list).copied(), self.issued_at));
        coverage.admits(address, now)
    }
}
