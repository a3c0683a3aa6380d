//! Ending a member's standing grant that sees no traffic.

use std::collections::{BTreeMap, HashMap};

use super::{Ledger, Millis, Moment, Notice, Start};
use crate::access::lifecycle::Event;
use crate::access::time::{DAY, Seconds, duration_in_words};
use crate::access::{Edit, Email, Grant, GrantState, Id, Policy, State};

/// Begins the `reason` of a grant that ended so. A standing grant has no other.
const REASON: &str = "no traffic for ";

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct IdleRule {
    /// The idle time at which a grant ends.
    pub limit: Seconds,
    /// Without mail, the member's page gives the only notice.
    pub has_mail: bool,
}

impl IdleRule {
    /// The time that is counted between the notice and the end.
    pub fn lead(self) -> Millis {
        (self.limit * 1000 / 4).min(7 * DAY * 1000)
    }
}

pub fn has_ended_idle(grant: &Grant) -> bool {
    grant.state == GrantState::Ended && !grant.time_boxed && grant.reason.starts_with(REASON)
}

fn may_end_idle(grant: &Grant, policy: &Policy) -> bool {
    let is_members = grant.member.as_ref().is_some_and(|member| !policy.admins.contains(member));
    is_members && !grant.time_boxed && grant.device.is_none()
}

/// The grant of the other address family that was authorized along with this one, among all of its member's.
fn twin_of<'a>(grant: &Grant, held: &[&'a Grant]) -> Option<&'a Grant> {
    let pairs = |a: &Grant, b: &Grant| a.list == b.list && a.cidr.is_ipv4() != b.cidr.is_ipv4();
    let renewed_with = |one: &Grant| held.iter().copied().find(|it| pairs(one, it) && it.ends_at == one.ends_at);
    // One that has since been authorized along with another address has left this one behind.
    let made_with = |it: &&Grant| pairs(grant, it) && it.created_at == grant.created_at && renewed_with(it).is_none();
    renewed_with(grant).or_else(|| held.iter().copied().find(made_with))
}

impl Ledger {
    /// Gives and withdraws notices. Returns the grants whose time is up, each with its idle time.
    pub fn review(&mut self, state: &State, policy: &Policy, now: Moment) -> Vec<(Id, Seconds)> {
        let Some(rule) = self.rule else { return Vec::new() };
        let (limit, lead) = (rule.limit * 1000, rule.lead());
        let mut held: HashMap<&Email, Vec<&Grant>> = HashMap::new();
        let mut long_idle = Vec::new();
        for grant in state.grants.values().filter(|grant| grant.admits(now.wall)) {
            let member = grant.member.as_ref().filter(|_| !grant.time_boxed);
            member.into_iter().for_each(|member| held.entry(member).or_default().push(grant));
            match member.filter(|_| may_end_idle(grant, policy) && self.could_be_used(state, grant)) {
                Some(member) if self.idle_time(grant) + lead >= limit => long_idle.push((member, grant)),
                _ => self.set_notice(grant.id, None),
            }
        }
        let mut over = Vec::new();
        for (member, grant) in long_idle {
            // A household's devices may all prefer one family, until the day on which one needs the other.
            let twin = twin_of(grant, &held[member]);
            let twin = twin.filter(|twin| self.last_used(grant.id).is_none() && self.last_used(twin.id).is_some());
            let idle = self.idle_time(grant).min(twin.map_or(Millis::MAX, |twin| self.idle_time(twin)));
            let Some((record, watch)) = self.counting(grant) else { continue };
            let ends_first = grant.ends_at.is_some_and(|end| end <= now.wall + lead / 1000);
            match record.notice() {
                _ if idle + lead < limit => self.set_notice(grant.id, None),
                _ if !watch.is_on() => {}
                None if ends_first => {}
                None if rule.has_mail => self.set_notice(grant.id, Some(Notice::Due)),
                None => self.set_notice(grant.id, Some(Notice::Given(Start::Ahead(now.steady)))),
                Some(Notice::Given(start)) if idle >= limit && watch.since(start) >= lead => {
                    over.push((grant.id, idle / 1000))
                }
                Some(_) => {}
            }
        }
        over
    }

    pub fn due_a_reminder(&self, state: &State) -> BTreeMap<Email, Vec<Id>> {
        let mut due: BTreeMap<Email, Vec<Id>> = BTreeMap::new();
        let grants = self.grants.iter().filter(|(_, record)| record.notice() == Some(Notice::Due));
        for grant in grants.filter_map(|(id, _)| state.grants.get(id)).filter(|grant| self.counting(grant).is_some()) {
            grant.member.iter().for_each(|member| due.entry(member.clone()).or_default().push(grant.id));
        }
        due
    }

    /// The lead begins now, for those that were not used while the mail went out.
    pub fn note_reminded(&mut self, grants: &[Id], now: Millis) {
        for &id in grants {
            if self.grants.get(&id).is_some_and(|record| record.notice() == Some(Notice::Due)) {
                self.set_notice(id, Some(Notice::Given(Start::Ahead(now))));
            }
        }
    }

    /// The least time that a grant has left, once its member has been given notice.
    pub(super) fn time_left(&self, grant: &Grant) -> Option<Seconds> {
        let (rule, (record, watch)) = (self.rule?, self.counting(grant)?);
        let of_lead = match record.notice() {
            None => return None,
            Some(Notice::Due) => rule.lead(),
            Some(Notice::Given(start)) => rule.lead().saturating_sub(watch.since(start)),
        };
        Some(of_lead.max((rule.limit * 1000).saturating_sub(watch.since(record.idle))).div_ceil(1000))
    }

    /// Not if other lists have readers and none of its own has.
    fn could_be_used(&self, state: &State, grant: &Grant) -> bool {
        let coverage = |name| self.lists.get(name)?.coverage.as_ref();
        let is_paused = coverage(&grant.list).is_none_or(|it| it.stretch.is_none());
        state.lists_of(grant).any(|name| is_paused || coverage(name).is_some_and(|it| it.is_read))
    }

    fn set_notice(&mut self, grant: Id, notice: Option<Notice>) {
        if let Some(record) = self.grants.get_mut(&grant).filter(|record| record.notice() != notice) {
            (record.notice, record.is_unstored, self.is_urgent) = (notice.map(Box::new), true, true);
        }
    }
}

impl Edit<'_> {
    /// Takes what [`Ledger::review`] returned for this state.
    pub fn end_idle(&mut self, over: &[(Id, Seconds)]) {
        let state = self.state;
        for (grant, idle) in over.iter().filter_map(|(id, idle)| Some((state.grants.get(id)?, *idle))) {
            let reason = format!("{REASON}{}", duration_in_words(idle));
            self.advance(&Grant { reason: reason.into(), ..grant.clone() }, Event::Idle);
        }
    }
}
