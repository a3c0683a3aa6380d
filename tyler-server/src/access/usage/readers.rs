//! For which time the readers of each list vouch that they told of all use.

use std::collections::{BTreeMap, HashMap};

use tyler_spec::{ListName, Usage};

use super::{DoubtedKeyRow, Millis};
use crate::access::time::{DAY, MINUTE, Seconds};
use crate::access::{Id, List, State};

/// For a report that names none.
const USUAL_INTERVAL: Seconds = 5 * MINUTE;
const ALLOWED_DELAY: Millis = 5000;

/// A sign that a key serves an enforcer which reports no use, whatever else reports under that key.
#[derive(Debug, Clone, Copy)]
pub enum Doubt {
    /// A list URL or gRPC.
    PlainList,
    OldAgent,
}

impl Doubt {
    /// Well above the time between two such signs: some firewalls fetch a list only every few days.
    fn lasts(self) -> Millis {
        1000 * match self {
            Self::PlainList => 30 * DAY,
            Self::OldAgent => 30 * MINUTE,
        }
    }
}

/// The unbroken time for which one reader vouches, up to its last report.
#[derive(Debug, Clone, Copy)]
struct Stretch {
    from: Millis,
    until: Millis,
    /// After this, the reader counts as having been away.
    overdue_at: Millis,
    is_trusted: bool,
}

impl Stretch {
    fn new(from: Millis, now: Millis, interval: Millis) -> Self {
        Self { from, until: now, overdue_at: now + 2 * interval + ALLOWED_DELAY, is_trusted: true }
    }
}

/// How the readers of one list stand.
#[derive(Debug)]
pub struct Coverage {
    pub(super) agents: Vec<Id>,
    /// Those of them that do not vouch now.
    pub(super) silent: Vec<Id>,
    /// The latest time for which all vouch. None if any is silent, or there is no reader.
    pub(super) stretch: Option<(Millis, Millis)>,
    pub(super) has_lost_use: bool,
    /// Whether an agent or a proxy reads this very list.
    pub(super) is_read: bool,
}

#[derive(Default)]
pub struct Readers {
    agents: HashMap<Id, Stretch>,
    /// For how much longer each of these keys must report before it is believed.
    doubted_keys: BTreeMap<Id, Millis>,
    has_unstored_keys: bool,
    /// The server itself, for each list that a proxy has asked about since the start.
    forward_auth: BTreeMap<ListName, Stretch>,
}

impl Readers {
    pub fn load(rows: &[DoubtedKeyRow]) -> Self {
        Self { doubted_keys: rows.iter().map(|row| (row.agent, row.left_ms)).collect(), ..Self::default() }
    }

    /// With `is_shared`, several hosts are connected with the key, and one cannot speak for the others.
    pub fn vouch(&mut self, agent: Id, usage: &Usage, is_shared: bool, now: Millis) {
        if usage.watched_seconds == 0 {
            return;
        }
        let interval =
            1000 * if usage.interval_seconds == 0 { USUAL_INTERVAL } else { usage.interval_seconds.min(DAY) };
        let claimed = now.saturating_sub(usage.watched_seconds.saturating_mul(1000));
        let last = self.agents.get(&agent).filter(|last| now <= last.overdue_at);
        let from = match last {
            Some(last) if claimed <= last.until => last.from,
            Some(_) => claimed,
            // While it was away, it knew of no new grant.
            None => claimed.max(now.saturating_sub(interval)),
        };
        let is_trusted = !is_shared && !self.doubted_keys.contains_key(&agent);
        if let Some(left) = self.doubted_keys.get_mut(&agent) {
            *left = left.saturating_sub(last.map_or(0, |last| now.saturating_sub(last.until)));
            self.has_unstored_keys = true;
            if *left == 0 {
                self.doubted_keys.remove(&agent);
            }
        }
        let stretch = Stretch::new(if is_trusted { from } else { now }, now, interval);
        self.agents.insert(agent, Stretch { is_trusted, ..stretch });
    }

    /// Returns whether the key was believed until now.
    pub fn note_doubt(&mut self, agent: Id, sign: Doubt) -> bool {
        let left = self.doubted_keys.entry(agent).or_default();
        let before = std::mem::replace(left, sign.lasts().max(*left));
        self.has_unstored_keys |= before != *left;
        before == 0
    }

    /// The server vouches for forward auth, and does so again within each `interval` unless it is frozen.
    pub fn vouch_for_checks(&mut self, list: ListName, interval: Millis, now: Millis) {
        let from = self.forward_auth.get(&list).filter(|last| now <= last.overdue_at).map_or(now, |last| last.from);
        self.forward_auth.insert(list, Stretch::new(from, now, interval));
    }

    /// For every list. It also forgets revoked agents and removed lists.
    pub fn coverages(&mut self, state: &State, has_lost_use: bool, now: Millis) -> BTreeMap<ListName, Coverage> {
        let doubted_keys = self.doubted_keys.len();
        self.doubted_keys.retain(|id, _| state.agents.contains_key(id));
        self.has_unstored_keys |= self.doubted_keys.len() != doubted_keys;
        self.agents.retain(|id, _| state.agents.contains_key(id));
        self.forward_auth.retain(|name, _| state.lists.contains_key(name));

        let mut readers: BTreeMap<&ListName, Vec<Id>> = state.lists.keys().map(|name| (name, Vec::new())).collect();
        let default = ListName::default();
        // A member's network may be in use on any standing list.
        let counts_for = |read: &ListName, name: &ListName| {
            read == name || (*name == default && state.lists.get(read).is_some_and(List::is_standing))
        };
        for agent in state.agents.values() {
            let for_networks = agent.lists.iter().any(|read| counts_for(read, &default)).then_some(&default);
            let names = agent.lists.iter().filter(|name| **name != default).chain(for_networks);
            names.for_each(|name| readers.entry(name).or_default().push(agent.id));
        }
        let coverage = |name: &ListName, agents: Vec<Id>| {
            let checks = self.forward_auth.iter().filter(|(read, _)| counts_for(read, name)).map(|(_, it)| it);
            let of = |id: &Id| self.agents.get(id).filter(|it| it.is_trusted && !self.doubted_keys.contains_key(id));
            let silent: Vec<Id> =
                agents.iter().filter(|id| of(id).is_none_or(|it| now > it.overdue_at)).copied().collect();
            let all = agents.iter().filter_map(of).chain(checks).map(|it| (it.from, it.until));
            let stretch = all.reduce(|a, b| (a.0.max(b.0), a.1.min(b.1))).filter(|_| silent.is_empty());
            let reads = |id: &Id| state.agents.get(id).is_some_and(|agent| agent.lists.contains(name));
            let is_read = self.forward_auth.contains_key(name) || agents.iter().any(reads);
            Coverage { agents, silent, stretch, has_lost_use, is_read }
        };
        readers.into_iter().map(|(name, agents)| (name.clone(), coverage(name, agents))).collect()
    }

    /// All of them, if any changed since the last call.
    pub fn take_unstored(&mut self) -> Option<Vec<DoubtedKeyRow>> {
        let rows = self.doubted_keys.iter().map(|(&agent, &left_ms)| DoubtedKeyRow { agent, left_ms });
        std::mem::take(&mut self.has_unstored_keys).then(|| rows.collect())
    }

    pub fn note_unstored(&mut self) {
        self.has_unstored_keys = true;
    }
}
