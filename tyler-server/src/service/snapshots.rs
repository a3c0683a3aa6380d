//! The lists at one version, from which each agent's snapshot is made.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use tyler_spec::{Coverage, Draft, EncodedList, Entry, ListName, Range};

use super::blocks::Blocked;
use super::{Caller, Writer};
use crate::access::time::Seconds;
use crate::access::{Agent, Grant, Id, State};
use crate::crypto::key_ring::KeyRing;

pub struct Snapshots {
    pub version: u64,
    pub issued_at: Seconds,
    pub keys: Arc<KeyRing>,
    pub(super) keys_since: u64,
    /// When the first of its grants ends.
    pub next_end: Option<Seconds>,
    /// The last version that went to every agent.
    pub refreshed: Stamp,
    /// Each with the version that last changed it.
    lists: BTreeMap<ListName, (Stamp, Arc<PublishedList>)>,
    /// Entries that one agent alone is told of, by list. Every agent has its place here, from its first version on.
    own_entries: HashMap<Id, (Stamp, OwnEntries)>,
    blocked: Arc<Blocked>,
}

type OwnEntries = BTreeMap<ListName, Vec<Entry>>;

/// A version, and when it was issued.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub version: u64,
    pub at: Seconds,
}

/// One list, with the blocks cut out. Its other forms are made when first asked for, and once.
#[derive(Default)]
struct PublishedList {
    entries: Vec<Entry>,
    /// Members' networks that no block cuts, by grant, each with the version since which it has been here unchanged.
    networks: Vec<(Id, Entry, u64)>,
    encoded: OnceLock<EncodedList>,
    coverage: OnceLock<Coverage>,
}

impl PublishedList {
    fn carried_since(&self, grant: Id, entry: Entry) -> Option<u64> {
        let (_, carried, since) = self.networks.get(self.networks.binary_search_by_key(&grant, |it| it.0).ok()?)?;
        (*carried == entry).then_some(*since)
    }

    fn encoded_with(&self, own: &[Entry]) -> Cow<'_, EncodedList> {
        let mut encoded = Cow::Borrowed(self.encoded.get_or_init(|| EncodedList::new(self.entries.iter().copied())));
        if !own.is_empty() {
            encoded.to_mut().extend(own.iter().copied());
        }
        encoded
    }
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
            lists: BTreeMap::new(),
            own_entries: HashMap::new(),
            blocked: writer.blocked.clone(),
        }
    }

    pub(super) fn next(&self, state: &State, writer: &Writer, now: Seconds) -> Self {
        let mut lists: BTreeMap<&ListName, PublishedList> =
            state.lists.keys().map(|name| (name, PublishedList::default())).collect();
        let mut own: HashMap<Id, OwnEntries> = HashMap::new();
        let standing: Vec<_> = state.standing_lists().collect();
        for grant in state.grants.values().filter(|grant| grant.admits(now)) {
            for name in grant.lists_among(standing.iter().copied()) {
                let Some(list) = lists.get_mut(name) else { continue };
                let entries = grant
                    .agent
                    .map_or(&mut list.entries, |id| own.entry(id).or_default().entry(name.clone()).or_default());
                let whole = grant.entry();
                if writer.blocked.is_empty() {
                    entries.push(whole);
                } else {
                    whole.cidr.cut(&writer.blocked.ranges, &mut |cidr| entries.push(Entry { cidr, ..whole }));
                }
                if grant.holder().is_some() && grant.agent.is_none() && !whole.cidr.overlaps_any(&writer.blocked.ranges)
                {
                    list.networks.push((grant.id, whole, writer.version));
                }
            }
        }
        let mut next = Self { next_end: state.next_end(now), ..Self::first(writer, now) };
        let stamp = next.refreshed;
        for (name, mut list) in lists {
            let old = self.lists.get(name);
            let same = old.filter(|(_, old)| old.entries == list.entries).cloned();
            let anew = || {
                for (grant, entry, since) in &mut list.networks {
                    *since = old.and_then(|(_, old)| old.carried_since(*grant, *entry)).unwrap_or(*since);
                }
                (stamp, Arc::new(list))
            };
            next.lists.insert(name.clone(), same.unwrap_or_else(anew));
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
        self.lists.get(name).map_or(self.refreshed, |(changed, _)| self.refreshed.max(*changed))
    }

    /// The version from which a list has had all of a member's grant as it is now, without a break.
    pub fn carried_since(&self, list: &ListName, grant: &Grant) -> Option<u64> {
        self.list(list.as_str())?.carried_since(grant.id, grant.entry())
    }

    /// The last version that concerned an agent, which is the one that its snapshot carries.
    pub fn stamp_for(&self, agent: &Agent) -> Stamp {
        let own = self.own_entries.get(&agent.id).map(|(changed, _)| *changed);
        agent.lists.iter().map(|name| self.stamp_of_list(name)).chain(own).fold(self.refreshed, Stamp::max)
    }

    pub(super) fn blocked(&self) -> &Arc<Blocked> {
        &self.blocked
    }

    fn list(&self, name: &str) -> Option<&PublishedList> {
        self.lists.get(name).map(|(_, list)| list.as_ref())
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
    pub fn document(&self, caller: &Caller) -> String {
        let encoded = |name| Some((name, self.list(ListName::as_str(name))?.encoded_with(self.own(caller, name))));
        let lists: Vec<(&ListName, Cow<EncodedList>)> = caller.agent.lists.iter().filter_map(encoded).collect();
        let stamp = self.stamp_for(&caller.agent);
        let draft = Draft {
            audience: caller.fingerprint,
            blocked: &self.blocked.encoded,
            issued_at: stamp.at,
            lists: lists.iter().map(|(name, list)| (*name, list.as_ref())).collect(),
            version: stamp.version,
        };
        // An agent that has never reported may have been set up with the key before.
        let former = caller.trusted_key.map_or(self.keys.last_retired(), |key| self.keys.retired(key));
        draft.sign_with_former(self.keys.active(), former)
    }

    /// What a list admits now for this agent, sorted, and with no range inside another.
    pub fn ranges(&self, caller: &Caller, list: &ListName, now: Seconds) -> Vec<Range> {
        let mut ranges = self.every_range(caller, list, now);
        ranges.dedup_by(|inner, outer| outer.contains(inner.first()));
        ranges
    }

    /// Likewise, with those inside others.
    pub fn every_range(&self, caller: &Caller, list: &ListName, now: Seconds) -> Vec<Range> {
        let entries =
            self.lists.get(list).into_iter().flat_map(|(_, list)| &list.entries).chain(self.own(caller, list));
        let mut ranges: Vec<Range> =
            entries.filter(|entry| entry.expires_at.is_none_or(|end| end > now)).map(|entry| entry.cidr).collect();
        ranges.sort_unstable();
        ranges.dedup();
        ranges
    }

    /// Leaves out the ranges that are for one agent alone.
    pub fn admits(&self, list: &str, address: IpAddr, now: Seconds) -> bool {
        let Some(list) = self.list(list) else { return false };
        let coverage = list.coverage.get_or_init(|| Coverage::of(list.entries.iter().copied(), self.issued_at));
        coverage.admits(address, now)
    }
}
