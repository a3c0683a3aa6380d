//! Members: the people who may authorize addresses.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::language::{Language, Preference};
use super::refusal::refusal;
use super::time::Seconds;
use super::{AdminSource, Change, Edit, Email, Record, Refusal, State};

const MAX_MEMBERS: usize = 100_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub email: Email,
    /// What the single sign-on proxy calls them, if not their email.
    pub sso_name: Option<String>,
    /// Whether the members file lists them, and so can remove them.
    pub from_file: bool,
    pub created_at: Seconds,
    /// The one that their mails are in.
    pub language: Option<Language>,
    /// Whether they chose it with the switch. A browser's settings then no longer change it.
    language_is_chosen: bool,
    pub was_offered_passkey: bool,
    /// The OpenID provider's group, for one who joined by it and has not been freed of it.
    pub in_group: Option<String>,
    /// When the provider last said that they are in it.
    pub in_group_at: Option<Seconds>,
}

impl Member {
    pub(super) fn new(email: &Email, created_at: Seconds) -> Self {
        let email = email.clone();
        Self {
            email,
            sso_name: None,
            from_file: false,
            created_at,
            language: None,
            language_is_chosen: false,
            was_offered_passkey: false,
            in_group: None,
            in_group_at: None,
        }
    }
}

impl State {
    pub fn member(&self, email: &Email) -> Result<&Member, Refusal> {
        let unknown = || refusal!(NotFound, "refusal-no-member", email = email.as_str());
        self.members.get(email).ok_or_else(unknown)
    }
}

impl Edit<'_> {
    /// Returns those who were not members already.
    pub fn add_members(&mut self, emails: impl IntoIterator<Item = Email>) -> Result<Vec<Email>, Refusal> {
        self.add_members_since(emails.into_iter().map(|email| (email, self.now)).collect())
    }

    /// Adds a member who can sign in and authorize a network within this edit.
    pub fn enrol(&mut self, email: &Email) -> Result<(), Refusal> {
        self.add_members([email.clone()])?;
        self.newcomer = Some(email.clone());
        Ok(())
    }

    /// For a member who has shown who they are, also one whom this edit has enrolled.
    pub fn note_language(&mut self, email: &Email, Preference { language, is_chosen }: Preference) {
        let in_this_edit = self.changes.iter().rev().find_map(|change| match change {
            Change::Put(Record::Member(member)) if member.email == *email => Some(member),
            _ => None,
        });
        let Some(old) = in_this_edit.or(self.state.members.get(email)) else { return };
        let new = Member { language: Some(language), language_is_chosen: is_chosen, ..old.clone() };
        if new != *old && (is_chosen || !old.language_is_chosen) {
            self.put(new);
        }
    }

    pub(super) fn check_member(&self, email: &Email) -> Result<(), Refusal> {
        if self.newcomer.as_ref() == Some(email) { Ok(()) } else { self.state.member(email).map(drop) }
    }

    pub(super) fn add_members_since(&mut self, mut new: BTreeMap<Email, Seconds>) -> Result<Vec<Email>, Refusal> {
        new.retain(|email, _| !self.state.members.contains_key(email));
        check_count(self.state.members.len() + new.len())?;
        for (email, &created_at) in &new {
            self.put(Member::new(email, created_at));
            self.audit("member.added", email, "");
        }
        self.announce_requests_to(|email| new.contains_key(email));
        Ok(new.into_keys().collect())
    }

    /// Ends everything the member holds. Returns the number of grants that ended.
    pub fn remove_member(&mut self, email: &Email) -> Result<usize, Refusal> {
        self.state.member(email)?;
        if self.policy.admins.contains(email) && self.policy.admin_source == AdminSource::Settings {
            return Err(Refusal::Conflict(format!(
                "{email} is an admin; take them out of ADMIN_EMAILS and restart first"
            )));
        }
        Ok(self.remove_members(&BTreeSet::from([email]), ""))
    }

    /// Makes the members agree with the file, which gives each one's name at the proxy.
    /// Returns how many were added and how many removed.
    pub fn follow_members_file(&mut self, listed: &BTreeMap<Email, Option<String>>) -> Result<(usize, usize), Refusal> {
        let members = &self.state.members;
        let (admins, gone): (BTreeSet<&Email>, BTreeSet<&Email>) = (members.values())
            .filter(|member| member.from_file && !listed.contains_key(&member.email))
            .map(|member| &member.email)
            .partition(|email| self.policy.admins.contains(email));
        let added = listed.keys().filter(|email| !members.contains_key(email)).count();
        check_count(members.len() + added - gone.len())?;
        // First, so that it does not bring back a request that goes with its member.
        let (state, policy, now) = (self.state, self.policy, self.now);
        self.announce_requests_to(|email| listed.contains_key(email) && !state.can_decide(policy, email, now));
        self.remove_members(&gone, "no longer in the members file");
        // An admin outlasts their line, but the name that it gave them does not.
        for (email, sso_name) in listed.iter().chain(admins.into_iter().map(|email| (email, &None))) {
            let old = members.get(email);
            let base =
                old.map_or_else(|| Member::new(email, now), |old| self.freed(old.clone(), "by the members file"));
            let member = Member { sso_name: sso_name.clone(), from_file: true, ..base };
            if old != Some(&member) {
                let known_as = member.sso_name.as_deref().unwrap_or(email.as_str());
                let action = if old.is_some() { "member.changed" } else { "member.added" };
                self.audit(action, email, format!("by the members file, known as {known_as}"));
                self.put(member);
            }
        }
        Ok((added, gone.len()))
    }

    /// All at once, because an edit does not see its own changes to a list that names several of them.
    pub(super) fn remove_members(&mut self, gone: &BTreeSet<&Email>, why: &str) -> usize {
        let state = self.state;
        let revoked = self.revoke_where(|grant| grant.member.as_ref().is_some_and(|member| gone.contains(member)));
        self.delete_all(state.links.values().filter(|link| gone.contains(&link.member)));
        self.delete_all(state.sessions.values().filter(|session| gone.contains(&session.member)));
        self.delete_all(state.devices.values().filter(|device| gone.contains(&device.member)));
        self.delete_all(state.recovery_codes.values().filter(|code| gone.contains(&code.member)));
        self.delete_all(state.passkeys.values().filter(|passkey| gone.contains(&passkey.member)));
        self.delete_all(gone.iter().filter_map(|&email| state.ties.get(email)));
        self.forget_phones(|phone| gone.contains(&phone.member));
        self.drop_from_lists(|named| gone.contains(named));
        for &email in gone {
            self.delete_all(state.members.get(email));
            self.audit("member.removed", email, why);
        }
        revoked
    }
}

fn check_count(members: usize) -> Result<(), Refusal> {
    if members > MAX_MEMBERS {
        return Err(Refusal::Conflict(format!("there can be at most {MAX_MEMBERS} members; remove some first")));
    }
    Ok(())
}
