//! Members: the people who may authorize addresses.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::time::Seconds;
use super::{Edit, Email, Refusal, State};

const MAX_MEMBERS: usize = 100_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub email: Email,
    pub created_at: Seconds,
}

impl State {
    pub fn member(&self, email: &Email) -> Result<&Member, Refusal> {
        let unknown = || Refusal::NotFound(format!("{email} is not a member; `member add` makes one"));
        self.members.get(email).ok_or_else(unknown)
    }
}

impl Edit<'_> {
    /// Returns those who were not members already.
    pub fn add_members(&mut self, emails: impl IntoIterator<Item = Email>) -> Result<Vec<Email>, Refusal> {
        self.add_members_since(emails.into_iter().map(|email| (email, self.now)).collect())
    }

    pub(super) fn add_members_since(&mut self, mut new: BTreeMap<Email, Seconds>) -> Result<Vec<Email>, Refusal> {
        new.retain(|email, _| !self.state.members.contains_key(email));
        if self.state.members.len() + new.len() > MAX_MEMBERS {
            return Err(Refusal::Conflict(format!("there can be at most {MAX_MEMBERS} members; remove some first")));
        }
        for (email, &created_at) in &new {
            self.put(Member { email: email.clone(), created_at });
            self.audit("member.added", email, "");
        }
        Ok(new.into_keys().collect())
    }

    /// Ends everything the member holds. Returns the number of grants that ended.
    pub fn remove_member(&mut self, email: &Email) -> Result<usize, Refusal> {
        let state = self.state;
        let member = state.member(email)?;
        if self.policy.admins.contains(email) {
            return Err(Refusal::Conflict(format!(
                "{email} is an admin; take them out of ADMIN_EMAILS and restart first"
            )));
        }
        let revoked = self.revoke_where(|grant| grant.member.as_ref() == Some(email));
        self.delete_all(state.links.values().filter(|link| link.member == *email));
        self.delete_all(state.sessions.values().filter(|session| session.member == *email));
        self.delete_all(state.devices_of(email));
        self.delete_all([member]);
        self.audit("member.removed", email, "");
        Ok(revoked)
    }
}
