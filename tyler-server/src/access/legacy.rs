//! Taking over what the Go server knew.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fmt::Display;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tyler_spec::{ListName, Range};

use super::time::Seconds;
use super::{Agent, Credential, Edit, Email, Grant, GrantState, Id, Refusal, State};

/// Leaves room, within the limit on names, for a number that tells namesakes apart.
const LONGEST_NAME: usize = 56;

/// The rows of an old database. An `id` is the row's own, and serves to name it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Contents {
    pub members: Vec<OldMember>,
    pub records: Vec<OldRecord>,
    pub keys: Vec<OldKey>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OldMember {
    pub email: Email,
    pub created_at: Seconds,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OldRecord {
    pub id: i64,
    pub email: Email,
    pub cidr: Range,
    pub authed_at: Seconds,
    pub warned: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OldKey {
    pub id: i64,
    pub name: String,
    pub key_hash: String,
    pub created_at: Seconds,
    pub disabled_at: Option<Seconds>,
    pub ranges: Vec<OldRange>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OldRange {
    pub id: i64,
    pub cidr: Range,
    pub created_at: Seconds,
}

/// What one import did.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub members: usize,
    pub grants: usize,
    pub past_grants: usize,
    pub agents: usize,
    pub revoked_agents: usize,
    /// What the operator should look at.
    pub notes: Vec<String>,
}

/// A digest of everything ever imported, so that what an admin ends afterwards stays ended. A key's mark leads to
/// its agent.
#[derive(Default, Serialize, Deserialize)]
pub struct Marks {
    rows: BTreeSet<String>,
    keys: BTreeMap<String, Id>,
}

impl Marks {
    /// The name of the stored value that holds them.
    pub const NAME: &str = "legacy_marks";

    fn is_new(&mut self, row: impl Display) -> bool {
        self.rows.insert(mark(row))
    }

    fn count(&self) -> usize {
        self.rows.len() + self.keys.len()
    }
}

fn mark(row: impl Display) -> String {
    URL_SAFE_NO_PAD.encode(&Sha256::digest(row.to_string())[..12])
}

pub fn bad_row(table: &str, id: i64, fault: impl Display) -> Refusal {
    Refusal::Invalid(format!(
        "{table}, id {id}: {fault}. Nothing was imported; mend or delete that row in a copy of the file, and import the copy"
    ))
}

impl State {
    /// Imported agents whose key has not been seen yet, oldest first.
    pub fn agents_with_old_keys(&self) -> impl DoubleEndedIterator<Item = &Agent> {
        self.agents.values().filter(|agent| agent.fingerprint.is_none())
    }
}

impl Edit<'_> {
    pub fn import_legacy(&mut self, contents: Contents, mut marks: Marks) -> Result<Summary, Refusal> {
        let (mut summary, marked) = (Summary::default(), marks.count());
        let authorized = self.import_members(contents.members, &mut marks, &mut summary)?;
        self.import_records(contents.records, &authorized, &mut marks, &mut summary)?;
        self.import_keys(contents.keys, &mut marks, &mut summary)?;
        self.check_room_for(summary.grants)?;
        self.check_room_for_agents(summary.agents)?;
        if marks.count() > marked {
            let value = serde_json::to_string(&marks).map_err(|error| Refusal::Invalid(error.to_string()))?;
            self.store_value(Marks::NAME, value);
        }
        Ok(summary)
    }

    /// Gives an imported agent the usual hash of its key.
    pub fn rehash_key(&mut self, agent: Id, key: Credential) {
        if let Some(agent) = self.state.agents.get(&agent).filter(|agent| agent.fingerprint.is_none()) {
            self.put(Agent { fingerprint: Some(key.fingerprint), key_hash: key.key_hash, ..agent.clone() });
            self.audit("agent.rehashed", &agent.name, "");
        }
    }

    /// Returns those whose records may admit: authorized there, and not since removed here.
    fn import_members(
        &mut self,
        mut members: Vec<OldMember>,
        marks: &mut Marks,
        summary: &mut Summary,
    ) -> Result<BTreeSet<Email>, Refusal> {
        let mut authorized = self.policy.admins.clone();
        let mut new = BTreeMap::new();
        members.sort_by_key(|member| member.created_at);
        for OldMember { email, created_at } in members {
            if marks.is_new(format_args!("member {email}")) {
                new.insert(email.clone(), created_at.min(self.now));
            }
            if new.contains_key(&email) || self.state.members.contains_key(&email) {
                authorized.insert(email);
            }
        }
        summary.members = self.add_members_since(new)?.len();
        Ok(authorized)
    }

    fn import_records(
        &mut self,
        mut records: Vec<OldRecord>,
        authorized: &BTreeSet<Email>,
        marks: &mut Marks,
        summary: &mut Summary,
    ) -> Result<(), Refusal> {
        let state = self.state;
        let held: HashMap<_, _> = (state.grants.values())
            .filter(|grant| !grant.time_boxed && grant.device.is_none() && grant.list == ListName::default())
            .filter_map(|grant| Some(((grant.member.as_ref()?, grant.cidr), grant)))
            .collect();
        // Rows for one person and network are one grant, made by the first and renewed by the last.
        records.sort_by_key(|record| (record.authed_at, record.warned));
        let mut spans = BTreeMap::new();
        for record in &records {
            if record.cidr.prefix() < if record.cidr.first().is_ipv4() { 32 } else { 64 } {
                return Err(bad_row("ip_records", record.id, format!("{} is more than one network", record.cidr)));
            }
            spans.entry((&record.email, record.cidr)).or_insert((record, record)).1 = record;
        }
        let mut shut_out = 0;
        for ((email, cidr), (first, last)) in spans {
            if !marks.is_new(format_args!("record {email} {cidr} {}", last.authed_at)) {
                continue;
            }
            let end = last.authed_at.min(self.now) + self.policy.standing_lifetime;
            let (standing, end) = match (end > self.now, authorized.contains(email) && state.may_hold_networks(email)) {
                (false, _) => (GrantState::Ended, end),
                (true, false) => (GrantState::Revoked, self.now),
                (true, true) => (GrantState::Active, end),
            };
            shut_out += usize::from(standing == GrantState::Revoked);
            let base = match held.get(&(email, cidr)).filter(|_| standing == GrantState::Active) {
                Some(held) if held.ends_at.is_none_or(|held| held >= end) => continue,
                Some(&held) => held.clone(),
                None => Grant { member: Some(email.clone()), ..self.grant_since(cidr, first.authed_at) },
            };
            self.import_grant(Grant { state: standing, ends_at: Some(end), warned: last.warned, ..base }, summary);
        }
        if shut_out > 0 {
            summary.notes.push(format!("Unexpired records of people no longer authorized admit nobody: {shut_out}."));
        }
        Ok(())
    }

    fn import_keys(&mut self, mut keys: Vec<OldKey>, marks: &mut Marks, summary: &mut Summary) -> Result<(), Refusal> {
        let state = self.state;
        let mut names = state.agents.values().map(|agent| agent.name.to_ascii_lowercase()).collect();
        // Of two rows with one hash the first counts, so a disabled one goes first.
        keys.sort_by_key(|key| (key.disabled_at.is_none(), key.id));
        let mut hashes = HashSet::new();
        for key in keys.iter().filter(|key| hashes.insert(&key.key_hash)) {
            let key_mark = mark(&key.key_hash);
            let (id, revoked_at) = match marks.keys.get(&key_mark).map(|id| state.agents.get(id)) {
                None => self.import_agent(key, &mut names, summary),
                Some(Some(agent)) if key.disabled_at.is_none() => (agent.id, None),
                Some(Some(agent)) => {
                    self.revoke_agent(&agent.name)?;
                    summary.revoked_agents += 1;
                    continue;
                }
                Some(None) => continue,
            };
            marks.keys.insert(key_mark, id);
            for range in key.ranges.iter().filter(|range| marks.is_new(format_args!("range {id} {}", range.cidr))) {
                if range.cidr.prefix() == 0 && revoked_at.is_none() {
                    let fault = format!("{} would admit the whole internet", range.cidr);
                    return Err(bad_row("api_key_cidrs", range.id, fault));
                }
                let state = if revoked_at.is_some() { GrantState::Revoked } else { GrantState::Active };
                let base = self.grant_since(range.cidr, range.created_at);
                self.import_grant(Grant { agent: Some(id), state, ends_at: revoked_at, ..base }, summary);
            }
        }
        Ok(())
    }

    /// Returns the agent's id, and when it was revoked.
    fn import_agent(
        &mut self,
        key: &OldKey,
        names: &mut HashSet<String>,
        summary: &mut Summary,
    ) -> (Id, Option<Seconds>) {
        let revoked_at = key.disabled_at.map(|time| time.min(self.now));
        let plain = plain_name(&key.name);
        let mut name = plain.clone();
        if revoked_at.is_none() {
            let mut number = 1;
            while !names.insert(name.to_ascii_lowercase()) {
                number += 1;
                name = format!("{plain}-{number}");
            }
            if name != key.name {
                summary.notes.push(format!("The key with id {} is now the agent {name}.", key.id));
            }
        }
        *if revoked_at.is_some() { &mut summary.revoked_agents } else { &mut summary.agents } += 1;
        self.audit("agent.imported", &name, if revoked_at.is_some() { "revoked" } else { "" });
        let id = self.next_id();
        self.put(Agent {
            id,
            name,
            fingerprint: None,
            key_hash: key.key_hash.clone(),
            lists: [ListName::default()].into(),
            created_at: key.created_at.min(self.now),
            revoked_at,
        });
        (id, revoked_at)
    }

    fn grant_since(&mut self, cidr: Range, created_at: Seconds) -> Grant {
        let id = self.next_id();
        Grant { created_at: created_at.min(self.now), ..self.blank_grant(id, ListName::default(), cidr) }
    }

    fn import_grant(&mut self, grant: Grant, summary: &mut Summary) {
        *if grant.state.is_final() { &mut summary.past_grants } else { &mut summary.grants } += 1;
        self.save_grant("grant.imported", grant);
    }
}

/// The Go server took any text as a name.
fn plain_name(name: &str) -> String {
    let start = name.chars().skip_while(|c| !c.is_alphanumeric());
    let name: String = start.map(|c| if c.is_control() { ' ' } else { c }).take(LONGEST_NAME).collect();
    if name.is_empty() { "agent".into() } else { name.trim_end().into() }
}
