//! The lists at one version, from which each agent's snapshot is made.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tyler_spec::{Draft, EncodedList, Entry, ListName};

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
    lists: BTreeMap<ListName, EncodedList>,
    /// Entries that one agent alone is told of.
    own_entries: HashMap<Id, BTreeMap<ListName, Vec<Entry>>>,
}

impl Edition {
    pub(super) fn of(state: &State, writer: &Writer, now: Seconds) -> Self {
        let mut lists: BTreeMap<ListName, EncodedList> =
            state.lists.keys().map(|name| (name.clone(), EncodedList::default())).collect();
        let mut own_entries: HashMap<Id, BTreeMap<ListName, Vec<Entry>>> = HashMap::new();
        for grant in state.grants.values().filter(|grant| grant.admits(now)) {
            match (grant.agent, lists.get_mut(&grant.list)) {
                (Some(agent), _) => {
                    own_entries.entry(agent).or_default().entry(grant.list.clone()).or_default().push(grant.entry())
                }
                (None, Some(list)) => list.extend([grant.entry()]),
                (None, None) => {}
            }
        }
        Self {
            version: writer.version,
            issued_at: now,
            keys: writer.keys.clone(),
            keys_since: writer.keys_since,
            next_end: state.next_end(now),
            lists,
            own_entries,
        }
    }

    /// The signed document, with only the lists that this agent reads.
    pub fn document(&self, caller: &Caller) -> String {
        let lists: Vec<(&ListName, Cow<EncodedList>)> = (caller.agent.lists.iter())
            .filter_map(|name| {
                let mut list = Cow::Borrowed(self.lists.get(name)?);
                if let Some(own) = self.own_entries.get(&caller.agent.id).and_then(|lists| lists.get(name)) {
                    list.to_mut().extend(own.iter().copied());
                }
                Some((name, list))
            })
            .collect();
        let draft = Draft {
            audience: caller.fingerprint,
            blocked: &[],
            issued_at: self.issued_at,
            lists: lists.iter().map(|(name, list)| (*name, list.as_ref())).collect(),
            version: self.version,
        };
        draft.sign_with_former(self.keys.active(), caller.trusted_key.and_then(|key| self.keys.retired(key)))
    }
}
