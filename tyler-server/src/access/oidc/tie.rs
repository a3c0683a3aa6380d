//! Ties: which account at the provider is which member's. Each has at most one of the other.

use serde::{Deserialize, Serialize};
use tyler_spec::quoted;

use super::{Account, Cause, Denial, Provider};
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
    pub fn connect(&mut self, provider: &Provider, session: &TokenHash, account: &Account) -> Result<(), Refusal> {
        let (state, policy) = (self.state, self.policy);
        let session = state.session(session, self.now).ok_or(refusal!(NotFound, "refusal-signed-out"))?;
        let (member, trust) = (&session.member, session.trust_for_a_tie());
        state.check_connectable(policy, provider, member, account).map_err(|denial| denial.refusal(provider))?;
        match state.tie_of(policy, member) {
            Some(old) if old.subject == account.subject => {
                let tie = Tie { trust: trust.max(old.trust), used_at: self.now, ..old.clone() };
                if tie.trust > old.trust {
                    self.audit("oidc.raised", member, format_args!("at {}, {}", provider.name, tie.how_made()));
                }
                self.put(tie);
            }
            Some(old) => {
                check_outranks(session, old, provider)?;
                self.untie(provider, old, Some(&session.token_hash));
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
        state.tie_of(policy, &session.member).map_or(Ok(()), |tie| check_outranks(session, tie, provider))?;
        self.disconnect(provider, &session.member)
    }

    /// As an admin does. It ends the sessions that the provider began.
    pub fn disconnect(&mut self, provider: &Provider, member: &Email) -> Result<(), Refusal> {
        let none = || refusal!(NotFound, "oidc-not-connected", name = &provider.name);
        let tie = self.state.tie_of(self.policy, member).ok_or_else(none)?;
        self.untie(provider, tie, None);
        Ok(())
    }

    /// A provider that the settings no longer name keeps nobody signed in. Its ties stay, in case it comes back.
    pub fn end_sessions_of_a_former_provider(&mut self) {
        let (state, policy) = (self.state, self.policy);
        let begun = state.sessions.values().filter(|session| session.by_provider);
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
        let detail = format!("to {} at {}, {}", quoted(&tie.subject), provider.name, tie.how_made());
        self.put(tie);
        self.audit("oidc.tied", member, detail);
    }

    fn untie(&mut self, provider: &Provider, tie: &Tie, spared: Option<&TokenHash>) {
        let begun = self.state.sessions.values().filter(|it| it.member == tie.member && it.by_provider);
        self.delete_all(begun.filter(|session| Some(&session.token_hash) != spared));
        self.delete_all([tie]);
        self.audit("oidc.untied", &tie.member, format_args!("from {} at {}", quoted(&tie.subject), provider.name));
    }
}

fn check_outranks(session: &Session, tie: &Tie, provider: &Provider) -> Result<(), Refusal> {
    if session.trust < tie.trust {
        return Err(refusal!(Conflict, "oidc-weaker-sign-in", name = &provider.name));
    }
    Ok(())
}
