//! Everything that access depends on, in memory, and the changes that move it on.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use tyler_spec::{Fingerprint, ListName};

use super::grants::Grants;
use super::oidc::Tie;
use super::passkey::Passkey;
use super::{
    Agent, AgentKey, AuditEntry, Block, BlockTarget, Device, Email, Grant, Link, List, Member, Name, Phone,
    RecoveryCode, Session, TokenHash,
};

/// Records of every kind draw their ids from one sequence.
pub type Id = u64;

/// How many of the newest grants are searched for a label to share. An import's labels repeat, and so does "Home".
const RECENT_LABELS: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub enum Change {
    /// Adds the record, or replaces the one with its key.
    Put(Record),
    Delete(Record),
    Audit(AuditEntry),
}

/// One of the store's single values, written along with an operation. Memory does not keep it.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct StoredValue {
    pub name: String,
    pub value: String,
}

/// A map, unless another type is named.
macro_rules! collection {
    ($key:ty, $kind:ty) => { BTreeMap<$key, $kind> };
    ($key:ty, $kind:ty, $own:ty) => { $own };
}

/// Declares each kind of record with its collection and its key. The store's tables and columns have the same names.
macro_rules! records {
    ($($kind:ident in $collection:ident by $key:ident: $key_type:ty $(as $own:ty)?,)*) => {
        /// Past grants and revoked agents are left to the store.
        #[derive(Debug, Clone, Default, PartialEq)]
        pub struct State {
            $(pub $collection: collection!($key_type, $kind $(, $own)?),)*
            pub last_id: Id,
            agent_ids: HashMap<Fingerprint, Id>,
        }

        #[derive(Debug, Clone, PartialEq, Serialize)]
        #[serde(untagged)]
        pub enum Record {
            $($kind($kind),)*
        }

        $(impl From<$kind> for Record {
            fn from(record: $kind) -> Self {
                Self::$kind(record)
            }
        })*

        impl Record {
            pub fn collection_and_key(&self) -> (&'static str, &'static str) {
                match self {
                    $(Self::$kind(_) => (stringify!($collection), stringify!($key)),)*
                }
            }
        }

        impl State {
            fn insert(&mut self, record: Record) {
                match record {
                    $(Record::$kind(record) => drop(self.$collection.insert(record.$key.to_owned(), record)),)*
                }
            }

            fn remove(&mut self, record: &Record) {
                match record {
                    $(Record::$kind(record) => drop(self.$collection.remove(&record.$key)),)*
                }
            }
        }
    };
}

records! {
    Member in members by email: Email,
    List in lists by name: ListName,
    Agent in agents by id: Id,
    AgentKey in agent_keys by agent: Id,
    Name in names by id: Id,
    Grant in grants by id: Id as Grants,
    Device in devices by id: Id,
    Block in blocks by target: BlockTarget,
    Link in links by token_hash: TokenHash,
    Session in sessions by token_hash: TokenHash,
    Phone in phones by token_hash: TokenHash,
    RecoveryCode in recovery_codes by code_hash: TokenHash,
    Passkey in passkeys by credential_id: String,
    Tie in ties by member: Email,
    StoredValue in meta by name: String,
}

impl Record {
    fn is_left_to_the_store(&self) -> bool {
        match self {
            Self::Grant(grant) => grant.state.is_final(),
            Self::Agent(agent) => agent.revoked_at.is_some(),
            Self::StoredValue(_) => true,
            _ => false,
        }
    }
}

impl Change {
    /// Whether, made to `state`, it may change what an agent is told, or when.
    pub fn calls_for_a_snapshot(&self, state: &State) -> bool {
        let terms = |grant: &Grant| (grant.entry(), grant.state, grant.ends_at, grant.agent);
        match self {
            Self::Put(Record::Grant(new)) => state.grants.get(&new.id).is_none_or(|old| terms(old) != terms(new)),
            Self::Put(record) | Self::Delete(record) => {
                matches!(record, Record::Grant(_) | Record::Agent(_) | Record::List(_) | Record::Block(_))
            }
            Self::Audit(_) => false,
        }
    }
}

impl State {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Put(mut record) if !record.is_left_to_the_store() => {
                if let Record::Grant(grant) = &mut record {
                    self.share_text_with(grant);
                }
                if let Record::Agent(Agent { id, fingerprint: Some(fingerprint), .. }) = record {
                    if let Some(former) = self.agents.get(&id).and_then(|agent| agent.fingerprint) {
                        self.agent_ids.remove(&former);
                    }
                    self.agent_ids.insert(fingerprint, id);
                }
                self.insert(record);
            }
            Change::Put(record) | Change::Delete(record) => {
                if let Record::Agent(Agent { fingerprint: Some(fingerprint), .. }) = &record {
                    self.agent_ids.remove(fingerprint);
                }
                self.remove(&record);
            }
            Change::Audit(_) => {}
        }
    }

    /// A grant that was read from the store or from a request comes with its own copies.
    fn share_text_with(&self, grant: &mut Grant) {
        if let Some((list, _)) = self.lists.get_key_value(&grant.list) {
            grant.list = list.clone();
        }
        if let Some(recent) = self.grants.values().rev().take(RECENT_LABELS).find(|it| it.label == grant.label) {
            grant.label = recent.label.clone();
        }
        for email in [&mut grant.member, &mut grant.decided_by].into_iter().flatten() {
            if let Some((known, _)) = self.members.get_key_value(email) {
                *email = known.clone();
            }
        }
    }

    pub fn agent_with(&self, fingerprint: Fingerprint) -> Option<&Agent> {
        self.agents.get(self.agent_ids.get(&fingerprint)?)
    }
}
