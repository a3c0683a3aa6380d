//! Passkeys: who may add and remove them, and the sessions that they begin. `crypto::passkey` checks the signatures.

pub mod findings;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::refusal::refusal;
use super::time::{HOUR, Seconds};
use super::wording::some_of;
use super::{Edit, Email, Id, MAX_LABEL, Means, Policy, Refusal, Session, State, TokenHash, Trust, typed_text};

/// For each host.
const MAX_PASSKEYS_PER_MEMBER: usize = 10;
/// After this, a session begun by a printed link adds only ordinary passkeys. Its cookie lasts for weeks.
const PRINTED_LINK_WINDOW: Seconds = HOUR;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Passkey {
    /// The authenticator's name for it, in base64url.
    pub credential_id: String,
    pub id: Id,
    pub member: Email,
    /// The authenticator's name for the member.
    pub user_handle: String,
    /// Browsers offer it to no other.
    pub host: String,
    pub label: String,
    /// That of the session which added it, and of those which it begins.
    pub trust: Trust,
    /// Likewise.
    pub by_provider: bool,
    /// The public key and the counter, as the code that checks signatures keeps them.
    pub credential: String,
    pub created_at: Seconds,
    pub used_at: Option<Seconds>,
}

/// One that an authenticator has just made.
pub struct NewPasskey {
    pub credential_id: String,
    pub user_handle: String,
    pub host: String,
    pub credential: String,
}

impl Passkey {
    /// Whether it satisfies `ADMIN_PASSKEY`.
    pub fn counts(&self) -> bool {
        self.trust == Trust::Server
    }
}

impl Session {
    /// The trust of a passkey that it adds now.
    pub fn trust_to_pass_on(&self, now: Seconds) -> Trust {
        let is_aged = self.passkey.is_none() && self.created_at + PRINTED_LINK_WINDOW <= now;
        if is_aged { self.trust.min(Trust::Ordinary) } else { self.trust }
    }
}

impl State {
    /// The oldest first.
    pub fn passkeys_of(&self, member: &Email) -> Vec<&Passkey> {
        let mut held: Vec<&Passkey> = self.passkeys.values().filter(|passkey| passkey.member == *member).collect();
        held.sort_by_key(|passkey| passkey.id);
        held
    }

    /// Whether `ADMIN_PASSKEY` binds them.
    pub fn needs_passkey(&self, policy: &Policy, member: &Email) -> bool {
        policy.needs_admin_passkey && self.is_admin_or_approver(policy, member)
    }

    pub fn has_passkey_that_counts(&self, member: &Email, host: &str) -> bool {
        self.passkeys.values().any(|passkey| passkey.member == *member && passkey.host == host && passkey.counts())
    }

    pub fn may_change_passkeys(&self, policy: &Policy, session: &Session, now: Seconds) -> bool {
        !self.needs_passkey(policy, &session.member) || session.trust_to_pass_on(now) == Trust::Server
    }

    pub fn may_remove_passkey(&self, policy: &Policy, session: &Session, passkey: &Passkey, now: Seconds) -> bool {
        self.may_change_passkeys(policy, session, now) && !self.is_beyond(policy, session, passkey.trust)
    }

    /// A session without its admin's or approver's rights can take away nothing that is trusted further.
    fn is_beyond(&self, policy: &Policy, session: &Session, trust: Trust) -> bool {
        session.trust < trust.min(Trust::Ordinary) && self.is_admin_or_approver(policy, &session.member)
    }

    pub fn check_may_add_passkey(
        &self,
        policy: &Policy,
        session: &Session,
        host: &str,
        now: Seconds,
    ) -> Result<(), Refusal> {
        if !self.may_change_passkeys(policy, session, now) {
            return Err(refusal!(Conflict, "refusal-passkey-sign-in"));
        }
        if self.passkeys_of(&session.member).iter().filter(|it| it.host == host).count() >= MAX_PASSKEYS_PER_MEMBER {
            return Err(refusal!(Conflict, "refusal-passkey-cap", most = MAX_PASSKEYS_PER_MEMBER));
        }
        Ok(())
    }

    /// A member is offered a passkey once. One who cannot do their work without is offered it whenever they can add it.
    pub fn is_passkey_to_be_offered(&self, policy: &Policy, session: &Session, host: &str, now: Seconds) -> bool {
        let Some(member) = self.members.get(&session.member) else { return false };
        let is_wanted = if self.needs_passkey(policy, &member.email) {
            !self.has_passkey_that_counts(&member.email, host)
        } else {
            let has_one = self.passkeys_of(&member.email).iter().any(|passkey| passkey.host == host);
            !member.was_offered_passkey && member.in_group_at.is_none() && !has_one
        };
        is_wanted && self.check_may_add_passkey(policy, session, host, now).is_ok()
    }
}

impl Edit<'_> {
    /// Of the changes so far: new approvers who cannot decide yet.
    pub(super) fn approvers_without_a_passkey(&self) -> Option<String> {
        let state = self.state;
        let lists = self.changed_lists().filter(|_| self.policy.needs_admin_passkey);
        let named = lists.flat_map(|list| list.approvers.iter().flatten());
        let lacks_one = |it: &&Email| !state.is_approver(it) && !state.passkeys_of(it).iter().any(|it| it.counts());
        let lacking = Vec::from_iter(named.filter(lacks_one).collect::<BTreeSet<_>>());
        (!lacking.is_empty()).then(|| {
            format!("To approve, {} must first add a passkey through `tyler-server login-link`.", some_of(&lacking))
        })
    }

    pub fn note_passkey_offer(&mut self, email: &Email) {
        if let Some(mut member) = self.state.members.get(email).filter(|it| !it.was_offered_passkey).cloned() {
            member.was_offered_passkey = true;
            self.put(member);
        }
    }

    pub fn add_passkey(&mut self, session: &TokenHash, new: NewPasskey, label: &str) -> Result<Passkey, Refusal> {
        let (state, now) = (self.state, self.now);
        let session = state.session(session, now).ok_or(refusal!(NotFound, "refusal-signed-out"))?;
        state.check_may_add_passkey(self.policy, session, &new.host, now)?;
        // An authenticator chooses the id, so a member could choose that of someone else's passkey.
        if state.passkeys.contains_key(&new.credential_id) {
            return Err(refusal!(Conflict, "refusal-passkey-known"));
        }
        let NewPasskey { credential_id, user_handle, host, credential } = new;
        let passkey = Passkey {
            label: checked_label(label)?,
            id: self.next_id(),
            member: session.member.clone(),
            trust: session.trust_to_pass_on(now),
            by_provider: session.by_provider,
            created_at: now,
            used_at: None,
            credential_id,
            user_handle,
            host,
            credential,
        };
        // Making it has verified the user as a sign-in with it would.
        if passkey.counts() && session.passkey.is_none() {
            self.put(Session { passkey: Some(passkey.id), ..session.clone() });
        }
        self.note_passkey_offer(&passkey.member);
        self.put(passkey.clone());
        self.audit("passkey.added", &passkey.member, &passkey.label);
        Ok(passkey)
    }

    /// `credential` has the new counter. What follows in this edit is done in the member's name.
    pub fn sign_in_by_passkey(
        &mut self,
        checked: &Passkey,
        credential: String,
        session: TokenHash,
    ) -> Result<Session, Refusal> {
        // If it has changed since the check, it was removed, or its counter has moved on.
        let is_as_checked = |held: &&Passkey| (held.id, &held.credential) == (checked.id, &checked.credential);
        let passkey = self.state.passkeys.get(&checked.credential_id).filter(is_as_checked).ok_or_else(gone)?;
        self.act_as(&passkey.member);
        self.put(Passkey { credential, used_at: Some(self.now), ..passkey.clone() });
        let how = format!("by the passkey {}", passkey.label);
        Ok(self.start_session(&passkey.member, session, passkey.trust, Means::Passkey(passkey), &how))
    }

    pub fn remove_own_passkey(&mut self, session: &TokenHash, id: Id, host: &str) -> Result<Passkey, Refusal> {
        let (state, now) = (self.state, self.now);
        let held = state.session(session, now).ok_or(refusal!(NotFound, "refusal-signed-out"))?;
        let passkey = state.passkeys_of(&held.member).into_iter().find(|it| it.id == id).ok_or_else(gone)?;
        if !state.may_remove_passkey(self.policy, held, passkey, now) {
            return Err(refusal!(Conflict, "refusal-passkey-sign-in"));
        }
        self.remove_passkey(id, session, Some(host))
    }

    /// Signs its member out everywhere, since a lost device may have signed in any way. A passkey that is not for
    /// `host` is only being tidied away, and ends just the sessions that it began. `own` goes on, without what the
    /// passkey gave it.
    pub fn remove_passkey(&mut self, id: Id, own: &TokenHash, host: Option<&str>) -> Result<Passkey, Refusal> {
        let state = self.state;
        let passkey = state.passkeys.values().find(|passkey| passkey.id == id).ok_or_else(gone)?;
        let is_out_of_reach = |session: &Session| {
            state.sessions.get(own).is_some_and(|own| state.is_beyond(self.policy, own, session.trust))
        };
        let ended = state.sessions.values().filter(|session| {
            let may_be_lost = session.member == passkey.member && host == Some(&passkey.host);
            session.token_hash != *own && (session.passkey == Some(id) || (may_be_lost && !is_out_of_reach(session)))
        });
        let ended: Vec<&Session> = ended.collect();
        self.delete_all(ended);
        if let Some(own) = state.sessions.get(own).filter(|own| own.passkey == Some(id)) {
            self.put(Session { passkey: None, trust: own.trust.min(Trust::Ordinary), ..own.clone() });
        }
        self.delete_all([passkey]);
        self.audit("passkey.removed", &passkey.member, &passkey.label);
        Ok(passkey.clone())
    }
}

pub fn checked_label(typed: &str) -> Result<String, Refusal> {
    typed_text("name", typed, MAX_LABEL)
}

fn gone() -> Refusal {
    refusal!(NotFound, "refusal-passkey-gone")
}
