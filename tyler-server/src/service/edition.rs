//! The lists at one version, from which each agent's snapshot is made.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use tyler_spec::{Coverage, Draft, EncodedList, Entry, ListName, Range};

use super::blocks::Blocked;
use super::{Caller, Writer};
use crate::access::time::Seconds;
use crate::access::{Id, State};
use crate::key_ring::KeyRing;

pub struct Edition {
    pub version: u64,
    pub issued_at: Seconds,
    pub keys: Arc<KeyRing>,
    pub(super) keys_since: u64,
    /// When the first of its grants ends.
    pub next_end: Option<Seconds>,
    lists: BTreeMap<ListName, Published>,
    blocked: Arc<Blocked>,
}

/// One list, with the blocks cut out. Its other forms are made when first asked for, and once.
#[derive(Default)]
struct Published {
    entries: Vec<Entry>,
    /// Entries that one agent alone is told of.
    own_entries: HashMap<Id, Vec<Entry>>,
    encoded: OnceLock<EncodedList>,
    coverage: OnceLock<Coverage>,
}

impl Published {
    fn own(&self, caller: &Caller) -> &[Entry] {
        self.own_entries.get(&caller.agent.id).map_or(&[], Vec::as_slice)
    }

    fn encoded_for(&self, caller: &Caller) -> Cow<'_, EncodedList> {
        let mut encoded = Cow::Borrowed(self.encoded.get_or_init(|| EncodedList::new(self.entries.iter().copied())));
        if let own @ [_, ..] = self.own(caller) {
            encoded.to_mut().extend(own.iter().copied());
        }
        encoded
    }
}

impl Edition {
    pub(super) fn of(state: &State, writer: &Writer, now: Seconds) -> Self {
        let mut lists: BTreeMap<ListName, Published> =
            state.lists.keys().map(|name| (name.clone(), Published::default())).collect();
        let blocked = writer.blocked.clone();
        for grant in state.grants.values().filter(|grant| grant.admits(now)) {
            let Some(list) = lists.get_mut(&grant.list) else { continue };
            let entries = grant.agent.map_or(&mut list.entries, |agent| list.own_entries.entry(agent).or_default());
            let whole = grant.entry();
            if blocked.is_empty() {
                entries.push(whole);
            } else {
                whole.cidr.cut(&blocked.ranges, &mut |cidr| entries.push(Entry { cidr, ..whole }));
            }
        }
        let (version, keys, keys_since) = (writer.version, writer.keys.clone(), writer.keys_since);
        Self { version, issued_at: now, keys, keys_since, next_end: state.next_end(now), lists, blocked }
    }

    pub fn blocks(&self, address: IpAddr) -> bool {
        !Range::from(address.to_canonical()).overlapping(&self.blocked.ranges).is_empty()
    }

    /// The signed document, with only the lists that this agent reads.
    pub fn document(&self, caller: &Caller) -> String {
        let lists: Vec<(&ListName, Cow<EncodedList>)> = caller
            .agent
            .lists
            .iter()
            .filter_map(|name| Some((name, self.lists.get(name)?.encoded_for(caller))))
            .collect();
        let draft = Draft {
            audience: caller.fingerprint,
            blocked: &self.blocked.encoded,
            issued_at: self.issued_at,
            lists: lists.iter().map(|(name, list)| (*name, list.as_ref())).collect(),
            version: self.version,
        };
        draft.sign_with_former(self.keys.active(), caller.trusted_key.and_then(|key| self.keys.retired(key)))
    }

    /// What a list admits now for this agent, sorted, and with no range inside another.
    pub fn ranges(&self, caller: &Caller, list: &ListName, now: Seconds) -> Vec<Range> {
        let entries = self.lists.get(list).into_iter().flat_map(|list| list.entries.iter().chain(list.own(caller)));
        let mut ranges: Vec<Range> =
            entries.filter(|entry| entry.expires_at.is_none_or(|end| end > now)).map(|entry| entry.cidr).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|inner, outer| outer.contains(inner.first()));
        ranges
    }

    /// Leaves out the ranges that are for one agent alone.
    pub fn admits(&self, list: &str, address: IpAddr, now: Seconds) -> bool {
        let coverage = self
            .lists
            .get(list)
            .map(|list| list.coverage.get_or_init(|| Coverage::of(list.entries.iter().copied(), self.issued_at)));
        coverage.is_some_and(|coverage| coverage.admits(address, now))
    }
}
