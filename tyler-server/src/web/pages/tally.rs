//! How far a change has got among those who enforce its lists.

use tyler_spec::ListName;

use crate::access::{Grant, State};
use crate::service::Service;

/// What can truthfully be said of someone's access.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    Open,
    /// Some have confirmed it, and the rest will not do so soon.
    PartlyOpen,
    Waiting,
    /// All who could confirm it are offline or failing.
    Stuck,
    /// Nothing is known to enforce the lists, though a proxy may.
    Unknown,
    Ended,
}

/// Each agent counts once, however many of the lists it reads.
#[derive(Debug, Default)]
pub struct Tally {
    pub total: usize,
    pub open: usize,
    pub waiting: usize,
    pub offline: usize,
    pub failing: usize,
    /// Firewalls that fetch a list from time to time, and have not done so since the change.
    pub fetching: usize,
    /// The lists that no agent enforces and no proxy is known to ask about.
    pub unwatched: Vec<ListName>,
    /// Forward auth follows a change at once.
    is_checked: bool,
    has_lists: bool,
}

impl Tally {
    /// Of the changes up to `version`. An agent is sent no version that leaves its lists as they were.
    ///
    /// For a member's grant, any version that has it will do.
    pub fn of(service: &Service, state: &State, lists: &[&ListName], version: u64, grant: Option<&Grant>) -> Self {
        let snapshots = service.snapshots();
        let wanted = |list: &&ListName| {
            let since = grant.and_then(|grant| snapshots.carried_since(list, grant));
            since.unwrap_or_else(|| snapshots.stamp_of_list(list).version.min(version))
        };
        let wanted: Vec<u64> = lists.iter().map(wanted).collect();
        let mut is_watched: Vec<bool> = lists.iter().map(|list| service.is_checked_by_a_proxy(list)).collect();
        let mut tally =
            Self { is_checked: is_watched.contains(&true), has_lists: !lists.is_empty(), ..Self::default() };
        for agent in state.agents.values().filter(|agent| !agent.is_waiting()) {
            let (health, mut has_all) = (service.presence.health(agent.id), None);
            let enforces = |list| agent.lists.contains(list) && health.may_guard(list);
            for index in (0..lists.len()).filter(|&index| enforces(lists[index])) {
                is_watched[index] = true;
                has_all = Some(has_all != Some(false) && health.has_applied(lists[index], wanted[index]));
            }
            let Some(has_all) = has_all else { continue };
            tally.total += 1;
            *match has_all {
                true => &mut tally.open,
                _ if health.fetches_by_url() && health.is_in_touch() => &mut tally.fetching,
                _ if !health.online => &mut tally.offline,
                _ if health.error.is_some() => &mut tally.failing,
                _ => &mut tally.waiting,
            } += 1;
        }
        tally.unwatched = lists.iter().zip(is_watched).filter(|it| !it.1).map(|it| (*it.0).clone()).collect();
        tally
    }

    pub fn verdict(&self) -> Verdict {
        let is_open_somewhere = self.open > 0 || self.is_checked;
        match is_open_somewhere {
            _ if !self.has_lists => Verdict::Ended,
            true if self.open == self.total => Verdict::Open,
            _ if self.waiting > 0 => Verdict::Waiting,
            true => Verdict::PartlyOpen,
            false if self.total == 0 => Verdict::Unknown,
            false if self.fetching > 0 => Verdict::Waiting,
            false => Verdict::Stuck,
        }
    }
}
