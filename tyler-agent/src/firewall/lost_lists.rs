//! The last entries of SSH lists that a new API key is not given.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tyler_spec::{Entry, Range, Verified};

/// By list, each range with its end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostLists(BTreeMap<String, Vec<(Range, Option<u64>)>>);

impl LostLists {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ranges(&self) -> impl Iterator<Item = (&str, Vec<Range>)> {
        self.0.iter().map(|(list, entries)| (list.as_str(), entries.iter().map(|(range, _)| *range).collect()))
    }

    pub fn keep(&mut self, list: &str, entries: &[Entry]) {
        self.0.insert(list.into(), entries.iter().map(|entry| (entry.cidr, entry.expires_at)).collect());
    }

    /// Forgets what has ended, and each list that is not `needed`.
    pub fn prune(&mut self, now: u64, is_needed: impl Fn(&str) -> bool) {
        self.0.retain(|list, entries| {
            entries.retain(|(_, end)| end.is_none_or(|end| end > now));
            !entries.is_empty() && is_needed(list)
        });
    }

    /// What a list admits: as the snapshot has it, or else as it was kept, less what the snapshot blocks.
    pub fn entries<'a>(&self, list: &str, snapshot: &'a Verified) -> Cow<'a, [Entry]> {
        let Some(kept) = self.0.get(list).filter(|_| !brings(snapshot, list)) else {
            return snapshot.list(list).into();
        };
        let (blocked, mut entries) = (Range::merged(snapshot.blocked().iter().copied()), Vec::new());
        for &(range, expires_at) in kept {
            range.cut(&blocked, &mut |cidr| entries.push(Entry { cidr, expires_at }));
        }
        entries.into()
    }
}

pub fn brings(snapshot: &Verified, list: &str) -> bool {
    snapshot.list_names().any(|name| name == list)
}
