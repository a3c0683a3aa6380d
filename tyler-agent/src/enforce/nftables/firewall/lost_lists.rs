//! The last entries of SSH lists that a new API key is not given.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tyler_spec::{Entry, Range, Verified};

use crate::verify::has_list;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostLists(BTreeMap<String, LostList>);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct LostList {
    /// The SSH ports that it is kept for.
    ports: BTreeSet<u16>,
    /// Each range with its end.
    entries: Vec<(Range, Option<u64>)>,
}

impl LostLists {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &[(Range, Option<u64>)])> {
        self.0.iter().map(|(name, list)| (name.as_str(), list.entries.as_slice()))
    }

    pub fn keep(&mut self, name: &str, port: u16, entries: &[Entry]) {
        let list = self.0.entry(name.into()).or_default();
        list.ports.insert(port);
        list.entries = entries.iter().map(|entry| (entry.cidr, entry.expires_at)).collect();
    }

    /// The ports that a list is kept for.
    pub fn ports(&self, list: &str) -> impl Iterator<Item = u16> {
        self.0.get(list).into_iter().flat_map(|kept| &kept.ports).copied()
    }

    /// Forgets what has ended, gives each list the ports that `ports_for` names, and forgets one that has none.
    pub fn update(&mut self, now: u64, ports_for: impl Fn(&str, &BTreeSet<u16>) -> BTreeSet<u16>) {
        self.0.retain(|name, list| {
            list.entries.retain(|(_, end)| end.is_none_or(|end| end > now));
            list.ports = ports_for(name, &list.ports);
            !list.entries.is_empty() && !list.ports.is_empty()
        });
    }

    /// What was kept of a list, less what the snapshot blocks. Nothing, once a snapshot brings the list again.
    pub fn entries(&self, list: &str, snapshot: &Verified) -> Vec<Entry> {
        let Some(kept) = self.0.get(list).filter(|_| !has_list(snapshot, list)) else { return Vec::new() };
        let (blocked, mut entries) = (Range::merged(snapshot.blocked().iter().copied()), Vec::new());
        for &(range, expires_at) in &kept.entries {
            range.cut(&blocked, &mut |cidr| entries.push(Entry { cidr, expires_at }));
        }
        entries
    }
}
