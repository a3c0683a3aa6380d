//! What an admin is told about passkeys that do not work, or are missing.

use std::collections::BTreeSet;

use super::Passkey;
use crate::access::diagnosis::{Finding, Verdict};
use crate::access::time::{Seconds, date_and_time};
use crate::access::wording::{counted, some_of};
use crate::access::{Email, Id, Policy, State};

/// The passkeys, as a server with these settings would see them.
pub struct Survey<'a> {
    pub state: &'a State,
    pub policy: &'a Policy,
    /// None if passkeys cannot work at `BASE_URL`.
    pub host: Option<&'a str>,
}

impl Survey<'_> {
    /// For `check` and the log, without full stops.
    pub fn warnings(&self) -> Vec<String> {
        let orphans = self.orphans(self.state.passkeys.values()).map(|orphans| {
            format!(
                "{orphans}; put BASE_URL back, or have their members sign in another way, add new ones and remove these"
            )
        });
        let lacking = self.lacking().map(|who| format!("{who}; run `tyler-server login-link EMAIL` for each"));
        orphans.into_iter().chain(lacking).collect()
    }

    /// Admins and approvers whom `ADMIN_PASSKEY` keeps from their work.
    pub fn lacking(&self) -> Option<String> {
        let approvers = self.state.lists.values().flat_map(|list| list.approvers.iter().flatten());
        let bound = self.policy.admins.iter().chain(approvers.filter(|it| self.state.members.contains_key(it)));
        let lacking = Vec::from_iter(bound.filter(|member| self.lacks_one(member)).collect::<BTreeSet<_>>());
        (!lacking.is_empty()).then(|| {
            format!("ADMIN_PASSKEY is required, and there is no passkey that counts for {}", some_of(&lacking))
        })
    }

    /// `last_refusal` gives the time and the reason, for a passkey whose latest try failed.
    pub fn findings(&self, member: &Email, last_refusal: impl Fn(Id) -> Option<(Seconds, String)>) -> Vec<Finding> {
        let held = self.state.passkeys_of(member);
        let suspect = |heading, text| Finding { verdict: Verdict::Suspect, heading, text };
        let working: Vec<&Passkey> = held.iter().copied().filter(|it| Some(it.host.as_str()) == self.host).collect();
        let mut findings = Vec::new();
        if let Some(orphans) = self.orphans(held.iter().copied()).filter(|_| working.is_empty()) {
            findings.push(suspect("Passkey for another host", format!("{orphans}. They must sign in another way.")));
        }
        if self.state.members.contains_key(member) && self.lacks_one(member) {
            let text = format!(
                "The panel and approvals need a passkey, and {member} has none that counts. Give them a link from \
                 `tyler-server login-link`, with which to add one. They can authorize networks without."
            );
            findings.push(suspect("No passkey that counts", text));
        }
        for passkey in &working {
            findings.extend(last_refusal(passkey.id).map(|(at, why)| {
                let (label, at) = (&passkey.label, date_and_time(at));
                suspect("Passkey refused", format!("Their passkey {label} was refused at {at}: {why}."))
            }));
        }
        if !working.is_empty() {
            let used = match working.iter().filter_map(|passkey| passkey.used_at).max() {
                Some(at) => format!("last signed in with one at {}", date_and_time(at)),
                None => "have not signed in with one yet".into(),
            };
            let text = format!(
                "They have {}, and {used}. After signing in they must still press Authorize.",
                counted(working.len(), "passkey")
            );
            findings.push(Finding { verdict: Verdict::Fine, heading: "Passkeys", text });
        }
        findings
    }

    fn lacks_one(&self, member: &Email) -> bool {
        self.state.needs_passkey(self.policy, member)
            && !self.host.is_some_and(|host| self.state.has_passkey_that_counts(member, host))
    }

    fn orphans<'p>(&self, passkeys: impl Iterator<Item = &'p Passkey>) -> Option<String> {
        let orphans: Vec<&Passkey> = passkeys.filter(|passkey| Some(passkey.host.as_str()) != self.host).collect();
        let hosts = Vec::from_iter(orphans.iter().map(|passkey| &passkey.host).collect::<BTreeSet<_>>());
        let place = match self.host {
            Some(host) => format!("at {host}, the host of BASE_URL"),
            None => "unless BASE_URL is https and has that name".into(),
        };
        (!orphans.is_empty()).then(|| {
            format!("{} made for {} cannot be used {place}", counted(orphans.len(), "passkey"), some_of(&hosts))
        })
    }
}
