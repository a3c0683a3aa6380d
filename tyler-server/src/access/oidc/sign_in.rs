//! Whom an account at the provider signs in.

use super::{Account, Cause, Denial, Provider};
use crate::access::{Edit, Email, Means, Policy, Refusal, Session, State, TokenHash, Trust};

impl State {
    /// The member whom the account signs in, who may be yet to join by the group.
    pub fn member_behind(&self, policy: &Policy, provider: &Provider, account: &Account) -> Result<Email, Denial> {
        if let Some(tie) = self.tie_to(provider, &account.subject) {
            return self.check_group_of(policy, provider, &tie.member, account).map(|()| tie.member.clone());
        }
        let email = account.email.as_ref().ok_or(Denial { cause: Cause::NoEmail, email: None })?;
        if !account.is_email_verified {
            return Err(Cause::Unverified.of(email));
        }
        if self.tie_of(policy, email).is_some() {
            return Err(Cause::TiedToAnother.of(email));
        }
        // Also one who is named but no member yet: whoever joined under that name would have the role.
        if self.is_admin_or_approver(policy, email) {
            return Err(Cause::NeedsTie.of(email));
        }
        match &provider.member_group {
            _ if self.members.contains_key(email) => self.check_group_of(policy, provider, email, account)?,
            Some(group) => account.check_is_in(group).map_err(|cause| cause.of(email))?,
            None => return Err(Cause::Stranger.of(email)),
        }
        Ok(email.clone())
    }

    /// Whether nothing more that the provider could say of the account would change whom it signs in.
    pub fn knows_enough_of(&self, policy: &Policy, provider: &Provider, account: &Account) -> bool {
        self.tie_to(provider, &account.subject)
            .is_some_and(|tie| account.groups.is_some() || self.last_in_group(policy, &tie.member).is_none())
    }
}

impl Edit<'_> {
    /// Ties the account by its email if it has no member yet. Grants nothing.
    pub fn sign_in_by_provider(
        &mut self,
        provider: &Provider,
        account: &Account,
        token_hash: TokenHash,
    ) -> Result<Session, Refusal> {
        let (state, policy) = (self.state, self.policy);
        let member = state.member_behind(policy, provider, account).map_err(|denial| denial.refusal(provider))?;
        self.act_as(&member);
        if state.members.contains_key(&member) {
            self.note_in_group(&member);
        } else {
            self.join_by_group(provider, &member)?;
        }
        let trust = match state.tie_of(policy, &member) {
            Some(tie) => {
                self.put(tie.used_by(account, self.now));
                tie.trust
            }
            None => {
                self.tie(provider, &member, account, Trust::ProviderEmail);
                Trust::ProviderEmail
            }
        };
        Ok(self.start_session(&member, token_hash, trust, Means::Provider, &format!("by {}", provider.name)))
    }

    pub fn note_denial(&mut self, provider: &Provider, member: &Email, cause: Cause) {
        self.audit("oidc.refused", member, cause.reason(provider));
    }
}
