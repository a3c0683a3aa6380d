//! Group members: those who joined by the provider's group, and hold what they hold by its word.
//!
//! The provider speaks only when someone signs in there. So all that a group member has runs out unless they do.

use super::{Account, Cause, Denial, Provider};
use crate::access::language::Argument;
use crate::access::refusal::refusal;
use crate::access::time::{HOUR, Seconds};
use crate::access::{Change, Edit, Email, Link, Member, Policy, Record, Refusal, State};

/// How long after the provider's word a group member may get something new.
const WORD_LIFETIME: Seconds = 12 * HOUR;

impl Account {
    pub(super) fn check_is_in(&self, group: &str) -> Result<(), Cause> {
        let groups = self.groups.as_ref().ok_or(Cause::NoGroups)?;
        groups.iter().any(|name| name == group).then_some(()).ok_or(Cause::NotInGroup)
    }
}

impl State {
    /// When the provider last said that they are in the group. None for anyone whom the group does not bind.
    pub fn last_in_group(&self, policy: &Policy, email: &Email) -> Option<Seconds> {
        policy.provider.as_ref()?.member_group.as_ref()?;
        self.members.get(email).filter(|member| !member.from_file && !policy.admins.contains(email))?.in_group_at
    }

    /// Nothing that a group member holds ends later.
    pub fn latest_end(&self, policy: &Policy, member: &Email) -> Option<Seconds> {
        Some(self.last_in_group(policy, member)? + policy.standing_lifetime)
    }

    /// `end`, or as much of it as the member may have.
    pub fn allowed_end(&self, policy: &Policy, member: Option<&Email>, end: Seconds) -> Seconds {
        member.and_then(|member| self.latest_end(policy, member)).map_or(end, |latest| latest.min(end))
    }

    /// Refuses a group member who must go to the provider before they get anything new.
    pub fn check_recently_in_group(&self, policy: &Policy, member: &Email, now: Seconds) -> Result<(), Refusal> {
        // With a short IP_TTL_DAYS, what they got must still be worth having.
        let lifetime = WORD_LIFETIME.min(policy.standing_lifetime.div_ceil(2));
        send_to_provider_if(policy, self.last_in_group(policy, member).is_some_and(|word| word + lifetime <= now))
    }

    /// Refuses a group member whose devices and phones have stopped moving.
    pub fn check_still_in_group(&self, policy: &Policy, member: &Email, now: Seconds) -> Result<(), Refusal> {
        send_to_provider_if(policy, self.latest_end(policy, member).is_some_and(|end| end <= now))
    }

    /// A group member's mailbox may outlast their place in the group.
    pub fn check_link_suffices(&self, policy: &Policy, link: &Link) -> Result<(), Refusal> {
        send_to_provider_if(policy, link.is_mailed() && self.last_in_group(policy, &link.member).is_some())
    }

    pub(super) fn check_group_of(
        &self,
        policy: &Policy,
        provider: &Provider,
        member: &Email,
        account: &Account,
    ) -> Result<(), Denial> {
        let group = provider.member_group.as_ref().filter(|_| self.last_in_group(policy, member).is_some());
        let is_tied = self.tie_of(policy, member).is_some_and(|tie| tie.subject == account.subject);
        match group.map_or(Ok(()), |group| account.check_is_in(group)) {
            Err(Cause::NotInGroup) if is_tied => Err(Cause::Left.of(member)),
            outcome => outcome.map_err(|cause| cause.of(member)),
        }
    }
}

impl Edit<'_> {
    /// Removes the account's member, with all that they hold, if it says that they have left the group.
    pub fn remove_leaver(&mut self, provider: &Provider, account: &Account) {
        if let Err(Denial { cause: cause @ Cause::Left, email: Some(member) }) =
            self.state.member_behind(self.policy, provider, account)
        {
            self.audit("oidc.left", &member, cause.reason(provider));
            self.remove_members(&[&member].into(), "no longer in the provider's group");
        }
    }

    pub(super) fn join_by_group(&mut self, provider: &Provider, email: &Email) -> Result<(), Refusal> {
        self.enrol(email)?;
        let mut member = Member::new(email, self.now);
        member.in_group_at = Some(self.now);
        self.put(member);
        let group = provider.member_group.as_deref().unwrap_or_default();
        self.audit("oidc.joined", email, format_args!("by the group {group} at {}", provider.name));
        Ok(())
    }

    /// For a member whose account has passed [`State::check_group_of`].
    pub(super) fn note_in_group(&mut self, email: &Email) {
        let is_bound = self.state.last_in_group(self.policy, email).is_some();
        if let Some(mut member) = self.state.members.get(email).filter(|_| is_bound).cloned() {
            member.in_group_at = Some(self.now);
            self.put(member);
        }
    }

    /// Of the changes so far: a removal does not keep out someone whom the group lets in.
    pub(in crate::access) fn may_join_again(&self) -> Option<String> {
        let Provider { name, member_group, .. } = self.policy.provider.as_ref()?;
        let group = member_group.as_ref()?;
        self.changes.iter().any(|change| matches!(change, Change::Delete(Record::Member(_)))).then(|| {
            format!("Whoever is in the group {group} at {name} can join again by signing in; take them out of it too.")
        })
    }
}

fn send_to_provider_if(policy: &Policy, is_due: bool) -> Result<(), Refusal> {
    match &policy.provider {
        Some(provider) if is_due => Err(refusal!(Conflict, "oidc-sign-in-first", name = &provider.name)),
        _ => Ok(()),
    }
}

/// The provider's name, if signing in there is the remedy for this refusal.
pub fn provider_wanted_by(refusal: &Refusal) -> Option<&str> {
    let Refusal::Message { id: "oidc-sign-in-first", arguments, .. } = refusal else { return None };
    let [(_, Argument::Text(name))] = &arguments[..] else { return None };
    Some(name)
}
