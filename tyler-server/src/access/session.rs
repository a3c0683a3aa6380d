//! Sessions, and how far each is trusted.

use serde::{Deserialize, Serialize};

use super::passkey::Passkey;
use super::time::{DAY, Seconds};
use super::{Edit, Email, INVITED_SESSION_LIFETIME, Id, Policy, Refusal, State, TokenHash};

pub const SESSION_LIFETIME: Seconds = 30 * DAY;
/// Of each trust, so that a weaker way in cannot push out the sessions of a stronger.
const MAX_SESSIONS_PER_MEMBER: usize = 20;

/// What a sign-in rests on, weakest first. A passkey or a tie inherits it from the session that makes it, so that no
/// chain of sign-ins ends higher than it began.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trust {
    /// It lies in a chat for days.
    Invitation,
    /// An email address that the OpenID provider calls verified. Some let their users edit it.
    ProviderEmail,
    /// A mailed link, or a sign-on proxy's word.
    Ordinary,
    /// A link that was printed on the server.
    Server,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Means<'a> {
    /// A link of any kind, or a sign-on proxy.
    Direct,
    Passkey(&'a Passkey),
    Provider,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub token_hash: TokenHash,
    pub member: Email,
    pub trust: Trust,
    /// The passkey that began it.
    pub passkey: Option<Id>,
    /// Whether it rests on the member's tie: the OpenID provider began it, or a passkey that rests on the tie.
    pub by_provider: bool,
    pub created_at: Seconds,
    pub expires_at: Seconds,
}

/// Why a session has a member's rights and no more, even if it is an admin's or an approver's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shortfall {
    Invited,
    TiedByEmail,
    NoPasskey,
}

impl Session {
    /// Such a session lasts while it is used.
    pub fn is_invited(&self) -> bool {
        self.trust == Trust::Invitation
    }

    pub fn shortfall(&self, policy: &Policy) -> Option<Shortfall> {
        match (self.trust, self.passkey) {
            (Trust::Server, Some(_)) => None,
            _ if policy.needs_admin_passkey => Some(Shortfall::NoPasskey),
            (Trust::Invitation, _) => Some(Shortfall::Invited),
            (Trust::ProviderEmail, _) => Some(Shortfall::TiedByEmail),
            (Trust::Ordinary | Trust::Server, _) => None,
        }
    }

    pub fn opens_panel(&self, policy: &Policy) -> bool {
        policy.admins.contains(&self.member) && self.shortfall(policy).is_none()
    }
}

impl State {
    pub fn signed_in(&self, token: &TokenHash, now: Seconds) -> Option<&Email> {
        self.session(token, now).map(|session| &session.member)
    }

    pub fn session(&self, token: &TokenHash, now: Seconds) -> Option<&Session> {
        self.sessions.get(token).filter(|session| session.expires_at > now)
    }

    pub fn is_approver(&self, member: &Email) -> bool {
        self.lists.values().any(|list| list.is_approved_by(member))
    }

    pub fn is_admin_or_approver(&self, policy: &Policy, member: &Email) -> bool {
        policy.admins.contains(member) || self.is_approver(member)
    }
}

impl Edit<'_> {
    /// Admits someone whom single sign-on names, unless they were removed meanwhile. Starts a session if given one.
    pub fn sign_on(&mut self, member: &Email, session: Option<TokenHash>) -> Result<(), Refusal> {
        self.check_member(member)?;
        if let Some(session) = session {
            self.sign_in(member, session);
        }
        Ok(())
    }

    pub fn sign_in(&mut self, member: &Email, token_hash: TokenHash) {
        self.start_session(member, token_hash, Trust::Ordinary, Means::Direct, "");
    }

    /// `how` is for the audit log.
    pub(super) fn start_session(
        &mut self,
        member: &Email,
        token_hash: TokenHash,
        trust: Trust,
        means: Means,
        how: &str,
    ) -> Session {
        let mut held: Vec<&Session> = self
            .state
            .sessions
            .values()
            .filter(|session| session.member == *member && session.trust == trust)
            .collect();
        held.sort_by_key(|session| std::cmp::Reverse(session.expires_at));
        self.delete_all(held.into_iter().skip(MAX_SESSIONS_PER_MEMBER - 1));
        let lifetime = if trust == Trust::Invitation { INVITED_SESSION_LIFETIME } else { SESSION_LIFETIME };
        let (passkey, by_provider) = match means {
            Means::Direct => (None, false),
            Means::Passkey(passkey) => (Some(passkey.id), passkey.by_provider),
            Means::Provider => (None, true),
        };
        let session = Session {
            token_hash,
            member: member.clone(),
            trust,
            passkey,
            by_provider,
            created_at: self.now,
            expires_at: self.now + lifetime,
        };
        self.put(session.clone());
        self.is_a_sign_in = true;
        self.audit("member.signed-in", member, how);
        session
    }

    /// For a browser that is given another cookie, and so could no longer sign this session out. Not for a
    /// link: the answer with that cookie may be lost, as by a double tap, and a link cannot be used again.
    pub fn drop_session(&mut self, token: Option<&TokenHash>) {
        self.delete_all(token.and_then(|token| self.state.sessions.get(token)));
    }

    pub fn sign_out(&mut self, token: &TokenHash) {
        if let Some(session) = self.state.sessions.get(token) {
            self.delete_all([session]);
            self.audit("member.signed-out", &session.member, "");
        }
    }
}
