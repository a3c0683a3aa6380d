//! What a member's tie and the group say to "Why can't they get in?".

use super::stranded::{IF_CHANGED, IF_UNSET};
use super::{Provider, Word};
use crate::access::diagnosis::{Finding, Inquiry, Verdict};
use crate::access::time::date_and_time;
use crate::access::{Email, Policy, State, Trust};

impl Inquiry<'_> {
    pub fn provider_findings(&self, policy: &Policy) -> Vec<Finding> {
        let Some(email) = self.email else { return Vec::new() };
        let tie = policy.provider.as_ref().and_then(|provider| self.tie(policy, provider, email));
        let group = match self.state.word_on(policy, email) {
            Some(word) => self.group(policy, word, email),
            None => self.not_joined(policy, email),
        };
        tie.into_iter().chain(group).collect()
    }

    fn tie(&self, policy: &Policy, Provider { name, .. }: &Provider, email: &Email) -> Option<Finding> {
        let has_a_role = self.state.is_admin_or_approver(policy, email);
        let remedy = self.state.how_to_connect(policy, name, email);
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

    fn not_joined(&self, policy: &Policy, email: &Email) -> Option<Finding> {
        let (name, group) = (&policy.provider.as_ref()?.name, policy.member_group()?);
        (!self.state.members.contains_key(email) && !self.state.is_admin_or_approver(policy, email)).then(|| {
            let text = format!("If they are in the group {group}, they become a member by signing in with {name}.");
            Finding { verdict: Verdict::Suspect, heading: "Has not joined", text }
        })
    }

    fn group(&self, policy: &Policy, Word { group, at }: Word, email: &Email) -> Option<Finding> {
        let state = self.state;
        let (verdict, effect) = match (state.has_lapsed(policy, email, self.now), state.held_until(email, self.now)) {
            (false, _) => (Verdict::Suspect, "they can authorize, renew and request nothing"),
            (true, Some(_)) => (Verdict::Cause, "they can renew nothing, and their devices and phones do not move"),
            (true, None) => (Verdict::Cause, "they hold nothing, and their devices and phones do not move"),
        };
        let (heading, text) = match &policy.provider {
            None | Some(Provider { member_group: None, .. }) => (
                "The group is not set",
                format!("They joined by the group {group}, but OIDC_MEMBER_GROUP is not set, so {effect}. {IF_UNSET}"),
            ),
            Some(Provider { member_group: Some(set), .. }) if set != group => (
                "Joined by another group",
                format!(
                    "They joined by the group {group}, but OIDC_MEMBER_GROUP is {set}, so the provider signs them in \
                     only if they are in that. {IF_CHANGED}"
                ),
            ),
            Some(Provider { name, .. }) => {
                state.check_recently_in_group(policy, email, self.now).err()?;
                let text = format!(
                    "{name} last said at {} that they are in the group {group}. Until they sign in with {name} again, \
                     {effect}. A link does not stand in for that.",
                    date_and_time(at)
                );
                ("Not seen at the provider", text)
            }
        };
        Some(Finding { verdict, heading, text })
    }
}

impl State {
    /// For an admin: the steps by which an admin or an approver gets their rights through the provider `name`.
    pub fn how_to_connect(&self, policy: &Policy, name: &str, email: &Email) -> String {
        let first = if !self.members.contains_key(email) {
            "Add them as a member. They must then sign in by a link"
        } else if self.word_on(policy, email).is_some() {
            "No mailed link signs in a member by the group, so they must sign in with a link from tyler-server login-link"
        } else {
            "They must sign in by a link"
        };
        format!("{first}, and press Connect {name} under My networks.")
    }
}
