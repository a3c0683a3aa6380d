//! Requests for time-boxed access, and approvers' decisions. A request is a grant that is still pending.

#[cfg(test)]
mod tests;

use std::net::IpAddr;

use tyler_spec::{ListName, Range};

use super::grants::Kind;
use super::language::Argument;
use super::lifecycle::Event;
use super::refusal::refusal;
use super::time::Seconds;
use super::{Edit, Email, Grant, GrantState, Id, List, Policy, Refusal, State, typed_text};

pub const MAX_REASON: usize = 200;

#[derive(Debug, Clone)]
pub struct RequestTerms {
    pub seconds: Seconds,
    pub reason: String,
}

impl State {
    /// Whether being named as an approver gives them a say.
    pub(super) fn can_decide(&self, policy: &Policy, approver: &Email, now: Seconds) -> bool {
        self.members.contains_key(approver)
            && !self.has_lapsed(policy, approver, now)
            && !self.is_of_another_group(policy, approver)
    }

    /// Those who may decide on a request now. Never the one who made it.
    pub fn deciders<'a>(
        &'a self,
        policy: &'a Policy,
        request: &'a Grant,
        now: Seconds,
    ) -> impl Iterator<Item = &'a Email> {
        let approvers = self.lists.get(&request.list).and_then(|list| list.approvers.as_ref()).into_iter().flatten();
        approvers
            .filter(move |approver| request.member.as_ref() != Some(approver) && self.can_decide(policy, approver, now))
    }

    pub fn requests(&self, now: Seconds) -> impl Iterator<Item = &Grant> {
        self.grants.of_kind(Kind::Pending).filter(move |grant| grant.ends_at > Some(now))
    }

    pub fn awaiting<'a>(
        &'a self,
        policy: &'a Policy,
        approver: &'a Email,
        now: Seconds,
    ) -> impl Iterator<Item = &'a Grant> {
        self.requests(now).filter(move |request| self.deciders(policy, request, now).any(|decider| decider == approver))
    }
}

impl Edit<'_> {
    /// Opens at once on a list with no approvers.
    pub fn request(
        &mut self,
        member: &Email,
        list: &ListName,
        address: IpAddr,
        terms: RequestTerms,
    ) -> Result<Grant, Refusal> {
        let list = self.state.list_for(member, list)?;
        if self.state.grants_of(member).filter(|grant| grant.was_requested()).count() >= self.policy.max_networks {
            return Err(refusal!(Conflict, "refusal-request-cap", most = self.policy.max_networks));
        }
        self.ask(member, list, self.policy.network_of(address), None, terms)
    }

    /// Asks for more time. The grant runs on unchanged until that is approved, and if it never is.
    pub fn extend(&mut self, member: &Email, id: Id, terms: RequestTerms) -> Result<Grant, Refusal> {
        let held = self
            .state
            .grants_of(member)
            .find(|grant| grant.id == id && grant.was_requested() && grant.admits(self.now));
        let held = held.ok_or(refusal!(NotFound, "refusal-request-over"))?;
        self.ask(member, self.state.list_for(member, &held.list)?, held.cidr, Some(held), terms)
    }

    /// The first decision stands: a second finds the request no longer pending.
    pub fn decide(&mut self, approver: &Email, id: Id, approve: bool) -> Result<Grant, Refusal> {
        let state = self.state;
        state.check_recently_in_group(self.policy, approver, self.now)?;
        let settled = || refusal!(Conflict, "refusal-request-settled");
        let request = state.requests(self.now).find(|request| request.id == id).ok_or_else(settled)?;
        if !state.deciders(self.policy, request, self.now).any(|decider| decider == approver) {
            return Err(refusal!(Conflict, "refusal-not-approver"));
        }
        if let Some(member) = self.lapsed_asker(request).filter(|_| approve) {
            return Err(refusal!(Conflict, "oidc-asker-lapsed", member = member.as_str()));
        }
        let request = Grant { decided_by: Some(approver.clone()), ..request.clone() };
        if approve { self.open(&request, state.list(&request.list)?) } else { self.advance(&request, Event::Deny) }
            .ok_or_else(settled)
    }

    /// After a change of the list's approvers, its waiting requests open if it has none, and are announced again if not.
    pub(super) fn follow_approvers(&mut self, list: &List) {
        let stays = |request: &&Grant| request.list == list.name && request.member.iter().all(|it| list.is_open_to(it));
        for request in self.state.requests(self.now).filter(stays) {
            if list.approvers.is_none() && self.lapsed_asker(request).is_some() {
                self.advance(request, Event::Revoke);
            } else if list.approvers.is_none() {
                self.open(request, list);
            } else if request.warned {
                self.put(Grant { warned: false, ..request.clone() });
            }
        }
    }

    /// The group member who made the request, if they have no time left for it.
    fn lapsed_asker<'r>(&self, request: &'r Grant) -> Option<&'r Email> {
        request.member.as_ref().filter(|member| self.state.has_lapsed(self.policy, member, self.now))
    }

    /// An approver who was no member yet, or had lapsed, has not been told of what waits.
    pub(super) fn announce_requests_to(&mut self, is_new: impl Fn(&Email) -> bool) {
        let state = self.state;
        for list in state.lists.values().filter(|list| list.approvers.iter().flatten().any(&is_new)) {
            for request in state.requests(self.now).filter(|request| request.list == list.name && request.warned) {
                self.put(Grant { warned: false, ..request.clone() });
            }
        }
    }

    fn ask(
        &mut self,
        member: &Email,
        list: &List,
        cidr: Range,
        held: Option<&Grant>,
        terms: RequestTerms,
    ) -> Result<Grant, Refusal> {
        let (state, now) = (self.state, self.now);
        state.check_recently_in_group(self.policy, member, now)?;
        let reason = typed_text("reason", &terms.reason, MAX_REASON)?;
        let room = list.max_seconds.saturating_sub(time_left(held, now));
        if list.is_standing() {
            return Err(refusal!(Invalid, "refusal-not-by-request"));
        }
        let name = list.shown_name().unwrap_or_default();
        if !(1..=room).contains(&terms.seconds) {
            let [most, room] = [list.max_seconds, room].map(Argument::Duration);
            return Err(refusal!(Invalid, "refusal-too-long", list = name, most = most, room = room));
        }
        if list.needs_reason && reason.is_empty() {
            return Err(refusal!(Invalid, "refusal-needs-reason", list = name));
        }
        if state
            .requests(now)
            .any(|other| other.member.as_ref() == Some(member) && other.list == list.name && other.cidr == cidr)
        {
            return Err(refusal!(Conflict, "refusal-already-waiting"));
        }
        let request = Grant {
            state: GrantState::Pending,
            time_boxed: true,
            ends_at: Some(now + self.policy.request_lifetime),
            seconds: Some(terms.seconds),
            extends: held.map(|held| held.id),
            reason: reason.into(),
            ..self.members_grant(member, list.name.clone(), cidr)?
        };
        if list.approvers.is_none() {
            return self.open(&request, list).ok_or(refusal!(Conflict, "refusal-lapsed-at-once"));
        }
        if state.deciders(self.policy, &request, now).next().is_none() {
            let has_another = list.approvers.iter().flatten().any(|it| it != member && state.members.contains_key(it));
            return Err(if has_another {
                refusal!(Conflict, "oidc-approver-away", list = name)
            } else {
                refusal!(Conflict, "refusal-no-approver", list = name)
            });
        }
        Ok(self.save_grant("request.made", request))
    }

    /// The time counts from now, and obeys the list's maximum as it is now.
    fn open(&mut self, request: &Grant, list: &List) -> Option<Grant> {
        let held = request.extends.and_then(|id| self.state.grants.get(&id));
        let left = time_left(held, self.now);
        let until = self.now + (left + request.seconds?).min(list.max_seconds).max(left);
        let until = self.state.allowed_end(self.policy, request.member.as_ref(), until);
        let grant = self.advance(request, Event::Approve { until })?;
        held.and_then(|held| self.advance(held, Event::Supersede));
        Some(grant)
    }
}

fn time_left(grant: Option<&Grant>, now: Seconds) -> Seconds {
    grant.and_then(|grant| grant.ends_at).map_or(0, |end| end.saturating_sub(now))
}
