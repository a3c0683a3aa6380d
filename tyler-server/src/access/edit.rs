//! One operation in the making.

use std::fmt::Display;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::state::StoredValue;
use super::time::Seconds;
use super::{Change, Email, Id, Policy, Record, State};

/// Who acts, and from where.
#[derive(Debug, Clone, PartialEq)]
pub struct Actor {
    name: String,
    address: Option<IpAddr>,
}

impl Actor {
    pub fn server() -> Self {
        Self { name: "server".into(), address: None }
    }

    pub fn command_line() -> Self {
        Self { name: "command line".into(), address: None }
    }

    pub fn member(email: &Email, address: IpAddr) -> Self {
        Self { name: email.to_string(), address: Some(address) }
    }

    /// Someone not signed in. Spending a link puts a name to them.
    pub fn visitor(address: Option<IpAddr>) -> Self {
        Self { name: "visitor".into(), address }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AuditEntry {
    pub at: Seconds,
    pub actor: String,
    pub address: Option<IpAddr>,
    pub country: Option<String>,
    pub action: String,
    pub subject: String,
    pub detail: String,
}

/// Collects an operation's changes, which are stored all together or not at all.
///
/// `state` is the state before the operation: it does not show the changes collected so far.
pub struct Edit<'a> {
    pub state: &'a State,
    pub policy: &'a Policy,
    pub now: Seconds,
    actor: Actor,
    last_id: Id,
    pub(super) changes: Vec<Change>,
    /// A member whom this edit has added, and who goes on to act in it.
    pub(super) newcomer: Option<Email>,
    /// Whether a member signs in or authorizes a network in person, which counts once however many of these they do.
    pub is_a_sign_in: bool,
}

impl<'a> Edit<'a> {
    pub fn new(state: &'a State, policy: &'a Policy, now: Seconds, actor: Actor) -> Self {
        Self {
            state,
            policy,
            now,
            actor,
            last_id: state.last_id,
            changes: Vec::new(),
            newcomer: None,
            is_a_sign_in: false,
        }
    }

    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The changes, and the last id they use.
    pub fn finish(self) -> (Vec<Change>, Id) {
        (self.changes, self.last_id)
    }

    pub fn audit(&mut self, action: &str, subject: impl Display, detail: impl Display) {
        self.changes.push(Change::Audit(AuditEntry {
            at: self.now,
            actor: self.actor.name.clone(),
            address: self.actor.address,
            country: None,
            action: action.into(),
            subject: subject.to_string(),
            detail: detail.to_string(),
        }));
    }

    /// Sets one of the store's single values.
    pub fn store_value(&mut self, name: &str, value: impl Display) {
        self.put(StoredValue { name: name.into(), value: value.to_string() });
    }

    pub(super) fn act_as(&mut self, member: &Email) {
        self.actor.name = member.to_string();
    }

    pub(super) fn next_id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn put(&mut self, record: impl Into<Record>) {
        self.changes.push(Change::Put(record.into()));
    }

    pub(super) fn delete_all<'r, R: Clone + Into<Record> + 'r>(&mut self, records: impl IntoIterator<Item = &'r R>) {
        self.changes.extend(records.into_iter().map(|record| Change::Delete(record.clone().into())));
    }
}
