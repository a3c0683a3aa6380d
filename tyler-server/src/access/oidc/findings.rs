//! What a member's tie and the group say to "Why can't they get in?".

use super::Provider;
use crate::access::diagnosis::{Finding, Inquiry, Verdict};
use crate::access::time::date_and_time;
use crate::access::{Email, Policy, Trust};

impl Inquiry<'_> {
    pub fn provider_findings(&self, policy: &Policy) -> Vec<Finding> {
        let (Some(provider), Some(email)) = (&policy.provider, self.email) else { return Vec::new() };
        self.tie(policy, provider, email).into_iter().chain(self.group(policy, provider, email)).collect()
    }

    fn tie(&self, policy: &Policy, Provider { name, .. }: &Provider, email: &Email) -> Option<Finding> {
        let has_a_role = self.state.is_admin_or_approver(policy, email);
        let remedy = format!("They must sign in by a link, and press Connect {name} under My networks.");
        let (verdict, heading, text) = match self.state.tie_of(policy, email) {
            None if has_a_role => (
                Verdict::Suspect,
                "Not connected",
                format!("{email} is an admin or an approver, so {name} does not sign them in by their email. {remedy}"),
            ),
            None => return None,
            Some(tie) if has_a_role && tie.trust < Trust::Ordinary => (
                Verdict::Suspect,
                "Connected as a member only",
                format!(
                    "Their account at {name} was connected {}, so it opens neither the panel nor approvals. {remedy}",
                    tie.how_made()
                ),
            ),
            Some(tie) => (
                Verdict::Fine,
                "Connected",
                format!(
                    "One account at {name} signs them in, and was last used at {}. Any other is refused.",
                    date_and_time(tie.used_at)
                ),
            ),
        };
        Some(Finding { verdict, heading, text })
    }

    fn group(&self, policy: &Policy, provider: &Provider, email: &Email) -> Option<Finding> {
        let (state, name, group) = (self.state, &provider.name, provider.member_group.as_ref()?);
        if !state.members.contains_key(email) && !state.is_admin_or_approver(policy, email) {
            let text = format!("If they are in the group {group}, they become a member by signing in with {name}.");
            return Some(Finding { verdict: Verdict::Suspect, heading: "Has not joined", text });
        }
        let word = date_and_time(state.last_in_group(policy, email)?);
        state.check_recently_in_group(policy, email, self.now).err()?;
        let (verdict, effect) = match state.check_still_in_group(policy, email, self.now) {
            Ok(()) => (Verdict::Suspect, "they can authorize, renew and request nothing"),
            Err(_) => (Verdict::Cause, "they hold nothing, and their devices and phones do not move"),
        };
        let text = format!(
            "{name} last said at {word} that they are in the group {group}. Until they sign in with {name} again, \
             {effect}. A link does not stand in for that."
        );
        Some(Finding { verdict, heading: "Not seen at the provider", text })
    }
}
