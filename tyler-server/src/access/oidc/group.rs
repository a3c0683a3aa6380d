//! Group members: those who joined by the provider's group, and hold what they hold by its word.
//!
//! The provider speaks only when someone signs in there. So all that a group member has runs out unless they do.
//! Being one is stored with the member, so that no change of the settings frees or removes anyone.

use std::collections::BTreeSet;

use super::{Account, Cause, Denial, Provider};
use crate::access::language::Argument;
use crate::access::refusal::refusal;
use crate::access::time::{HOUR, Seconds};
use crate::access::wording::some_of;
use crate::access::{Change, Edit, Email, Link, Member, Policy, Record, Refusal, State};

/// How long after the provider's word a group member may get something new.
const WORD_LIFETIME: Seconds = 12 * HOUR;

impl Account {
    pub(super) fn check_is_in(&self, group: &str) -> Result<(), Cause> {
        let groups = self.groups.as_ref().ok_or(Cause::NoGroups)?;
        groups.iter().any(|name| name == group).then_some(()).ok_or(Cause::NotInGroup)
    }
}

/// The provider's last word that someone is in a group.
#[derive(Clone, Copy)]
pub struct Word<'a> {
    pub group: &'a str,
    pub at: Seconds,
}

impl Member {
    /// None for an ordinary member.
    fn word(&self) -> Option<Word<'_>> {
        Some(Word { at: self.in_group_at?, group: self.in_group.as_deref().unwrap_or_default() })
    }
}

impl Policy {
    pub fn member_group(&self) -> Option<&str> {
        self.provider.as_ref()?.member_group.as_deref()
    }
}

impl State {
    /// None for anyone whom no group binds. An admin is free even before the start that frees them is stored.
    pub fn word_on(&self, policy: &Policy, email: &Email) -> Option<Word<'_>> {
        self.members.get(email).filter(|_| !policy.admins.contains(email))?.word()
    }

    /// When the provider last said that they are in the group. None for anyone whom the group does not bind.
    pub fn last_in_group(&self, policy: &Policy, email: &Email) -> Option<Seconds> {
        Some(self.word_on(policy, email)?.at)
    }

    /// Nothing that a group member gets ends later.
    pub fn latest_end(&self, policy: &Policy, member: &Email) -> Option<Seconds> {
        Some(self.last_in_group(policy, member)? + policy.servers_lifetime.unwrap_or(policy.standing_lifetime))
    }

    /// Whether this is a group member whose time has run out.
    pub fn has_lapsed(&self, policy: &Policy, member: &Email, now: Seconds) -> bool {
        self.latest_end(policy, member).is_some_and(|end| end <= now)
    }

    /// Whether this is a group member whose group is not the one in the settings.
    pub fn is_of_another_group(&self, policy: &Policy, member: &Email) -> bool {
        self.word_on(policy, member).is_some_and(|word| Some(word.group) != policy.member_group())
    }

    /// When their last grant ends. It is past [`Self::latest_end`] if `IP_TTL_DAYS` was lowered since they got it.
    pub fn held_until(&self, member: &Email, now: Seconds) -> Option<Seconds> {
        self.grants_of(member).filter(|grant| grant.admits(now)).filter_map(|grant| grant.ends_at).max()
    }

    /// `end`, or as much of it as the member may have.
    pub fn allowed_end(&self, policy: &Policy, member: Option<&Email>, end: Seconds) -> Seconds {
        member.and_then(|member| self.latest_end(policy, member)).map_or(end, |latest| latest.min(end))
    }

    /// Refuses a group member who must go to the provider before they get anything new.
    pub fn check_recently_in_group(&self, policy: &Policy, member: &Email, now: Seconds) -> Result<(), Refusal> {
        // With a short IP_TTL_DAYS, what they got must still be worth having.
        let lifetime = WORD_LIFETIME.min(policy.standing_lifetime.div_ceil(2));
        let is_stale = self.last_in_group(policy, member).is_some_and(|word| word + lifetime <= now);
        self.refuse_if(policy, member, is_stale || self.is_of_another_group(policy, member))
    }

    /// Refuses a group member who has lapsed.
    pub fn check_still_in_group(&self, policy: &Policy, member: &Email, now: Seconds) -> Result<(), Refusal> {
        self.refuse_if(policy, member, self.has_lapsed(policy, member, now))
    }

    /// A group member's mailbox may outlast their place in the group.
    pub fn check_link_suffices(&self, policy: &Policy, link: &Link) -> Result<(), Refusal> {
        self.refuse_if(policy, &link.member, link.is_mailed() && self.word_on(policy, &link.member).is_some())
    }

    fn refuse_if(&self, policy: &Policy, member: &Email, is_due: bool) -> Result<(), Refusal> {
        if is_due { Err(self.want_of_a_word(policy, member)) } else { Ok(()) }
    }

    /// Tells a group member how to get the provider's word. It never sends them where they would be turned away.
    fn want_of_a_word(&self, policy: &Policy, member: &Email) -> Refusal {
        match &policy.provider {
            None | Some(Provider { member_group: None, .. }) => refusal!(Conflict, "oidc-group-is-off"),
            Some(Provider { name, .. }) if self.is_approver(member) && self.tie_of(policy, member).is_none() => {
                refusal!(Conflict, "oidc-connect-first", name = name)
            }
            Some(Provider { name, .. }) => refusal!(Conflict, "oidc-sign-in-first", name = name),
        }
    }

    pub(super) fn check_group_of(
        &self,
        policy: &Policy,
        provider: &Provider,
        member: &Email,
        account: &Account,
    ) -> Result<(), Denial> {
        let (Some(group), Some(word)) = (&provider.member_group, self.word_on(policy, member)) else { return Ok(()) };
        let is_tied = self.tie_of(policy, member).is_some_and(|tie| tie.subject == account.subject);
        match account.check_is_in(group) {
            // Nobody leaves a group that they were never in; the setting may be mistyped.
            Err(Cause::NotInGroup) if is_tied && word.group == group => Err(Cause::Left.of(member)),
            outcome => outcome.map_err(|cause| cause.of(member)),
        }
    }
}

impl Edit<'_> {
    /// Removes the account's member, with all that they hold, if it says that they have left the group. Returns them.
    pub fn remove_leaver(&mut self, provider: &Provider, account: &Account) -> Option<Email> {
        let denial = self.state.member_behind(self.policy, provider, account).err()?;
        let member = denial.email.filter(|_| denial.cause == Cause::Left)?;
        self.audit("oidc.left", &member, denial.cause.reason(provider));
        self.remove_members(&[&member].into(), "no longer in the provider's group");
        Some(member)
    }

    pub(super) fn join_by_group(&mut self, provider: &Provider, email: &Email) -> Result<(), Refusal> {
        self.enrol(email)?;
        let mut member = Member::new(email, self.now);
        (member.in_group, member.in_group_at) = (provider.member_group.clone(), Some(self.now));
        self.put(member);
        let group = provider.member_group.as_deref().unwrap_or_default();
        self.audit("oidc.joined", email, format_args!("by the group {group} at {}", provider.name));
        Ok(())
    }

    /// For a member whose account has passed [`State::check_group_of`], which asks nothing while no group is set.
    pub(super) fn note_in_group(&mut self, email: &Email) {
        let (state, policy) = (self.state, self.policy);
        let (Some(group), Some(word)) = (policy.member_group(), state.word_on(policy, email)) else { return };
        let Some(mut member) = state.members.get(email).cloned() else { return };
        (member.in_group, member.in_group_at) = (Some(group.into()), Some(self.now));
        self.put(member);
        if word.group != group {
            self.audit("oidc.regrouped", email, format_args!("from the group {} to {group}", word.group));
        }
        if !state.can_decide(policy, email, self.now) {
            self.announce_requests_to(|approver| approver == email);
        }
    }

    /// As an admin does. Returns what to tell them.
    pub fn keep_members(&mut self, emails: &[Email]) -> Result<String, Refusal> {
        emails.iter().try_for_each(|email| self.state.member(email).map(drop))?;
        let freed = self.free_from_group(emails, "by an admin");
        let lapsed = Vec::from_iter(freed.iter().filter(|it| self.state.has_lapsed(self.policy, it, self.now)));
        let text = freed_in_words(&freed).unwrap_or("No group binds them, so nothing changes.".into());
        if lapsed.is_empty() {
            return Ok(text);
        }
        Ok(format!("{text} The devices and phones of {}, who had lapsed, get in again.", some_of(&lapsed)))
    }

    /// Makes those of them who are group members ordinary ones, for good, and returns those. `how` is for the audit log.
    pub fn free_from_group<'e>(&mut self, emails: impl IntoIterator<Item = &'e Email>, how: &str) -> Vec<Email> {
        let state = self.state;
        let members = emails.into_iter().filter_map(|email| state.members.get(email));
        let mut freed = BTreeSet::new();
        for member in members.filter(|member| member.word().is_some() && freed.insert(&member.email)) {
            let member = self.freed(member.clone(), how);
            self.put(member);
        }
        self.announce_requests_to(|email| freed.contains(email));
        freed.into_iter().cloned().collect()
    }

    /// For a caller who saves the member.
    pub(in crate::access) fn freed(&mut self, mut member: Member, how: &str) -> Member {
        if let Some(Word { group, .. }) = member.word() {
            self.audit("oidc.freed", &member.email, format_args!("from the group {group}, {how}"));
        }
        (member.in_group, member.in_group_at) = (None, None);
        member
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

/// What an admin is told of those whom they have freed. None if there are none.
pub fn freed_in_words(freed: &[Email]) -> Option<String> {
    let what = match freed {
        [] => return None,
        [_] => "was a member by the group, and is now an ordinary member",
        _ => "were members by the group, and are now ordinary members",
    };
    Some(format!("{} {what} for good: leaving the group no longer removes them.", some_of(freed)))
}

/// The provider's name, if signing in there is the remedy for this refusal.
pub fn provider_wanted_by(refusal: &Refusal) -> Option<&str> {
    let Refusal::Message { id: "oidc-sign-in-first", arguments, .. } = refusal else { return None };
    let [(_, Argument::Text(name))] = &arguments[..] else { return None };
    Some(name)
}
