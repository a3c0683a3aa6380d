//! Ties: which account at the provider is which member's. Each has at most one of the other.

use serde::{Deserialize, Serialize};
use tyler_spec::quoted;

use super::{Account, Cause, Denial, Provider};
use crate::access::passkey::Passkey;
use crate::access::refusal::refusal;
use crate::access::time::Seconds;
use crate::access::{Edit, Email, Policy, Refusal, Session, State, TokenHash, Trust};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tie {
    pub member: Email,
    pub issuer: String,
    pub subject: String,
    /// The account's, as the provider last gave it. It is only shown.
    pub email: Option<Email>,
    /// That of the sessions which it begins.
    pub trust: Trust,
    pub created_at: Seconds,
    pub used_at: Seconds,
}

impl Tie {
    /// What a person knows the account by.
    pub fn account_name(&self) -> &str {
        self.email.as_ref().map_or(&self.subject, Email::as_str)
    }

    /// With the subject, since an account may claim any email.
    fn for_audit(&self, provider: &Provider) -> String {
        let (subject, name) = (quoted(&self.subject), &provider.name);
        match &self.email {
            Some(email) => format!("{email} ({subject}) at {name}"),
            None => format!("{subject} at {name}"),
        }
    }

    pub(super) fn used_by(&self, account: &Account, now: Seconds) -> Self {
        Self { email: account.email.clone().or(self.email.clone()), used_at: now, ..self.clone() }
    }

    /// For an admin.
    pub fn how_made(&self) -> &'static str {
        match self.trust {
            Trust::Invitation => "from a sign-in by invitation",
            Trust::ProviderEmail => "by its verified email",
            Trust::Ordinary | Trust::Server => "from a sign-in",
        }
    }
}

impl Session {
    pub fn began_at_provider(&self) -> bool {
        self.by_provider && self.passkey.is_none()
    }

    /// The provider is never trusted as far as the server's own command line.
    pub fn trust_for_a_tie(&self) -> Trust {
        self.trust.min(Trust::Ordinary)
    }
}

impl State {
    /// A tie to another issuer than today's counts as none.
    pub fn tie_of(&self, policy: &Policy, member: &Email) -> Option<&Tie> {
        let provider = policy.provider.as_ref()?;
        self.ties.get(member).filter(|tie| tie.issuer == provider.issuer)
    }

    /// Those that end with the member's tie, oldest first.
    pub fn passkeys_resting_on_tie(&self, member: &Email) -> Vec<&Passkey> {
        self.passkeys_of(member).into_iter().filter(|passkey| passkey.by_provider).collect()
    }

    pub(super) fn tie_to(&self, provider: &Provider, subject: &str) -> Option<&Tie> {
        self.ties.values().find(|tie| tie.subject == subject && tie.issuer == provider.issuer)
    }

    /// Whether the provider's word lets this member connect the account.
    pub fn check_connectable(
        &self,
        policy: &Policy,
        provider: &Provider,
        member: &Email,
        account: &Account,
    ) -> Result<(), Denial> {
        if self.tie_to(provider, &account.subject).is_some_and(|tie| tie.member != *member) {
            return Err(Cause::Taken.of(member));
        }
        self.check_group_of(policy, provider, member, account)
    }
}

impl Edit<'_> {
    /// Ties the account to the member who has this session, whatever its email, or raises the tie that it has.
    /// If it replaces an account on which the session rests, the session ends like the others.
    pub fn connect(&mut self, provider: &Provider, session: &TokenHash, account: &Account) -> Result<(), Refusal> {
        let (state, policy) = (self.state, self.policy);
        let session = state.session(session, self.now).ok_or(refusal!(NotFound, "refusal-signed-out"))?;
        let (member, trust) = (&session.member, session.trust_for_a_tie());
        state.check_connectable(policy, provider, member, account).map_err(|denial| denial.refusal(provider))?;
        match state.tie_of(policy, member) {
            Some(old) if old.subject == account.subject => {
                let tie = Tie { trust: trust.max(old.trust), ..old.used_by(account, self.now) };
                if tie.trust > old.trust {
                    self.audit("oidc.raised", member, format_args!("{}, {}", tie.for_audit(provider), tie.how_made()));
                }
                self.put(tie);
            }
            Some(old) => {
                self.check_may_untie(session, old, provider)?;
                self.untie(provider, old);
                self.tie(provider, member, account, trust);
            }
            None => self.tie(provider, member, account, trust),
        }
        self.note_in_group(member);
        Ok(())
    }

    /// As a member does. A group member cannot, since only the tied account can say that they have left.
    pub fn disconnect_own(&mut self, provider: &Provider, session: &TokenHash) -> Result<(), Refusal> {
        let (state, policy) = (self.state, self.policy);
        let session = state.session(session, self.now).ok_or(refusal!(NotFound, "refusal-signed-out"))?;
        if state.last_in_group(policy, &session.member).is_some() {
            return Err(refusal!(Conflict, "oidc-stays-connected", name = &provider.name));
        }
        state.tie_of(policy, &session.member).map_or(Ok(()), |tie| self.check_may_untie(session, tie, provider))?;
        self.disconnect(provider, &session.member)
    }

    /// As an admin does. It ends the sessions and passkeys that rest on the tie.
    pub fn disconnect(&mut self, provider: &Provider, member: &Email) -> Result<(), Refusal> {
        let none = || refusal!(NotFound, "oidc-not-connected", name = &provider.name);
        let tie = self.state.tie_of(self.policy, member).ok_or_else(none)?;
        self.untie(provider, tie);
        Ok(())
    }

    /// A provider that the settings no longer name keeps nobody signed in. Its ties stay, in case it comes back, and
    /// so do passkeys, with their sessions.
    pub fn end_sessions_of_a_former_provider(&mut self) {
        let (state, policy) = (self.state, self.policy);
        let begun = state.sessions.values().filter(|session| session.began_at_provider());
        self.delete_all(begun.filter(|session| state.tie_of(policy, &session.member).is_none()));
    }

    pub(super) fn tie(&mut self, provider: &Provider, member: &Email, account: &Account, trust: Trust) {
        let tie = Tie {
            member: member.clone(),
            issuer: provider.issuer.clone(),
            subject: account.subject.clone(),
            email: account.email.clone(),
            trust,
            created_at: self.now,
            used_at: self.now,
        };
        let detail = format!("to {}, {}", tie.for_audit(provider), tie.how_made());
        self.put(tie);
        self.audit("oidc.tied", member, detail);
    }

    fn check_may_untie(&self, session: &Session, tie: &Tie, provider: &Provider) -> Result<(), Refusal> {
        if session.trust < tie.trust {
            return Err(refusal!(Conflict, "oidc-weaker-sign-in", name = &provider.name));
        }
        let removes_passkeys = !self.state.passkeys_resting_on_tie(&tie.member).is_empty();
        if removes_passkeys && !self.state.may_change_passkeys(self.policy, session, self.now) {
            return Err(refusal!(Conflict, "refusal-passkey-sign-in"));
        }
        Ok(())
    }

    fn untie(&mut self, provider: &Provider, tie: &Tie) {
        let state = self.state;
        self.delete_all(state.sessions.values().filter(|it| it.member == tie.member && it.by_provider));
        self.delete_all([tie]);
        self.audit("oidc.untied", &tie.member, format_args!("from {}", tie.for_audit(provider)));
        for passkey in state.passkeys_resting_on_tie(&tie.member) {
            self.delete_all([passkey]);
            let detail = format_args!("{}, with the account at {}", passkey.label, provider.name);
            self.audit("passkey.removed", &tie.member, detail);
        }
    }
}
