//! What memory does not hold: past grants and the audit log.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use tyler_spec::Range;

use super::driver::{Statement, Value};
use super::{Store, StoreError, records};
use crate::access::time::Seconds;
use crate::access::{AuditEntry, Email, Grant, Id};

/// Keeps each deletion short, because changes wait for it.
const PRUNED_AT_ONCE: u64 = 5_000;
/// How far back a member's history is looked for. The log has no index by member, which would make it half as large again.
const SEARCHED_FOR_A_MEMBER: u64 = 100_000;

/// Which grants are wanted. What is left out matches all.
#[derive(Debug, Clone, Default)]
pub struct GrantSearch {
    /// Part of the member's email, the label or the range, in ASCII lower case.
    text: String,
    overlapping: Option<Range>,
    member: Option<Email>,
    agent: Option<Id>,
}

impl GrantSearch {
    /// An address or range finds the grants that overlap it; anything else is looked for as text.
    pub fn typed(text: &str, agent: Option<Id>) -> Self {
        match text.parse() {
            Ok(range) => Self { agent, ..Self::overlapping(range) },
            Err(_) => Self { agent, text: text.trim().to_ascii_lowercase(), ..Self::default() },
        }
    }

    pub fn overlapping(range: Range) -> Self {
        Self { overlapping: Some(range), ..Self::default() }
    }

    pub fn held_by(member: Email) -> Self {
        Self { member: Some(member), ..Self::default() }
    }

    pub fn matches(&self, grant: &Grant) -> bool {
        self.overlapping.is_none_or(|range| grant.cidr.overlaps(range))
            && (self.member.is_none() || self.member == grant.member)
            && (self.agent.is_none() || self.agent == grant.agent)
            && (self.text.is_empty()
                || grant.member.as_ref().is_some_and(|member| member.as_str().contains(&self.text))
                || grant.label.to_ascii_lowercase().contains(&self.text)
                || grant.followed_name().is_some_and(|name| name.contains(&self.text))
                || grant.cidr.to_string().contains(&self.text))
    }
}

#[derive(Debug, Clone, Default)]
pub struct AuditSearch {
    /// Part of the actor, address, subject or detail.
    pub text: String,
    pub action: Option<String>,
    pub from: Option<Seconds>,
    pub before: Option<Seconds>,
}

/// A stretch of the rows that match.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub skip: usize,
    pub take: usize,
}

pub struct Found<T> {
    pub items: Vec<T>,
    /// How many match, in the window or not.
    pub total: usize,
}

pub struct MemberHistory {
    /// The latest first.
    pub entries: Vec<AuditEntry>,
    pub signed_in_at: Option<Seconds>,
    /// Whether the search stopped short of the start of the log with fewer entries than were wanted.
    pub is_cut: bool,
}

/// Conditions that must all hold. Their SQL comes from the code; what people typed is an argument.
#[derive(Default)]
struct Conditions {
    sql: String,
    arguments: Vec<Value>,
}

impl Conditions {
    fn and(&mut self, sql: &str, argument: Option<impl Into<Value>>) {
        if let Some(argument) = argument {
            self.sql += &format!(" AND {sql}");
            self.arguments.push(argument.into());
        }
    }

    /// `instr` and not `LIKE`, to which `%` and `_` mean something.
    fn and_text_in(&mut self, columns: &[&str], text: &str) {
        let columns: Vec<String> = columns.iter().map(|column| format!("coalesce({column}, '')")).collect();
        let sql = format!("instr(lower({}), lower(?)) > 0", columns.join(" || char(10) || "));
        self.and(&sql, Some(text).filter(|text| !text.is_empty()));
    }
}

impl Store {
    #[cfg(test)]
    pub fn past_grants(&mut self, limit: u64) -> Result<Vec<Grant>, StoreError> {
        let ids = self.past_grant_ids(limit)?;
        let grants = ids.chunks(1000).map(|ids| self.grants(ids)).collect::<Result<Vec<_>, _>>()?;
        Ok(grants.concat())
    }

    /// Of grants that are over, the latest first.
    pub fn past_grant_ids(&mut self, limit: u64) -> Result<Vec<Id>, StoreError> {
        const IDS: &str = "SELECT json_group_array(id) FROM (SELECT id FROM grants \
                           WHERE state NOT IN ('active', 'pending') ORDER BY ends_at DESC, id DESC LIMIT ?)";
        let ids = self.first_column(&Statement::new(IDS, [limit.into()]))?.concat();
        serde_json::from_str(&ids).map_err(|error| StoreError::Failed(error.to_string()))
    }

    /// In the order of `ids`, which must be few enough for one reply.
    pub fn grants(&mut self, ids: &[Id]) -> Result<Vec<Grant>, StoreError> {
        const GRANTS: &str =
            "SELECT grants.* FROM json_each(?) AS wanted JOIN grants ON grants.id = wanted.value ORDER BY wanted.key";
        self.select(GRANTS, [serde_json::Value::from(ids).to_string().as_str().into()])
    }

    pub fn grant(&mut self, id: Id) -> Result<Option<Grant>, StoreError> {
        Ok(self.select("SELECT * FROM grants WHERE id = ?", [id.into()])?.pop())
    }

    pub fn find_past_grants(&mut self, search: &GrantSearch, window: Window) -> Result<Found<Grant>, StoreError> {
        let mut conditions = Conditions::default();
        conditions.and("state NOT IN (?, 'pending')", Some("active"));
        conditions.and("member = ?", search.member.as_ref().map(Email::as_str));
        conditions.and("agent = ?", search.agent);
        conditions.and_text_in(&["member", "label", "cidr", "iif(follows, reason, NULL)"], &search.text);
        if let Some(wanted) = search.overlapping {
            // SQL cannot compare ranges, so it is told which of the stored ones overlap.
            let mut ranges = self.past_ranges()?;
            ranges.retain(|text| text.parse().is_ok_and(|range| wanted.overlaps(range)));
            let ranges = serde_json::Value::from(ranges).to_string();
            conditions.and("cidr IN (SELECT value FROM json_each(?))", Some(ranges.as_str()));
        }
        self.find("grants", conditions, "ends_at DESC, id DESC", window)
    }

    /// The latest first.
    pub fn find_audit(&mut self, search: &AuditSearch, window: Window) -> Result<Found<AuditEntry>, StoreError> {
        let mut conditions = Conditions::default();
        conditions.and("action = ?", search.action.as_deref());
        conditions.and("at >= ?", search.from);
        conditions.and("at < ?", search.before);
        conditions.and_text_in(&["actor", "address", "subject", "detail"], &search.text);
        self.find("audit", conditions, "id DESC", window)
    }

    /// What the member did, and what was done to them or their grants.
    pub fn history_of(&mut self, member: &Email, most: usize) -> Result<MemberHistory, StoreError> {
        const RECENT: &str = "id > (SELECT max(id) FROM audit) - ?";
        // An agent may be named like an email. A grant's detail is `on LISTS for MEMBER until …`, and then typed text.
        const THEIRS: &str = "(actor = ? OR (subject = ? AND action NOT GLOB 'agent.*') OR (instr(detail, ?) > 0 \
                              AND (action GLOB 'grant.*' OR action GLOB 'request.*') \
                              AND instr(detail, ?) = 3 + instr(substr(detail, 4), ' ')))";
        let (email, owner) = (member.as_str(), format!(" for {member} until "));
        let recent = || Value::from(SEARCHED_FOR_A_MEMBER);
        let sql = format!("SELECT * FROM audit WHERE {RECENT} AND {THEIRS} ORDER BY id DESC LIMIT ?");
        let texts = [email, email, &owner, &owner].map(Value::from);
        let entries: Vec<AuditEntry> =
            self.select(&sql, [recent()].into_iter().chain(texts).chain([(most as u64).into()]))?;
        let sql = format!(
            "SELECT * FROM audit WHERE {RECENT} AND subject = ? \
             AND action IN ('member.signed-in', 'link.used', 'recovery.used') ORDER BY id DESC LIMIT 1"
        );
        let sign_in: Option<AuditEntry> = self.select(&sql, [recent(), email.into()])?.pop();
        let older =
            Statement::new("SELECT action FROM audit WHERE id <= (SELECT max(id) FROM audit) - ? LIMIT 1", [recent()]);
        let is_cut = entries.len() < most && !self.first_column(&older)?.is_empty();
        Ok(MemberHistory { entries, signed_in_at: sign_in.map(|entry| entry.at), is_cut })
    }

    pub fn audit_actions(&mut self) -> Result<Vec<String>, StoreError> {
        self.column("SELECT DISTINCT action FROM audit ORDER BY action")
    }

    /// When something was last stored.
    pub fn changed_at(&mut self) -> Result<Seconds, StoreError> {
        let last_entry = self.column("SELECT CAST(at AS TEXT) FROM audit ORDER BY id DESC LIMIT 1")?.concat();
        Ok(last_entry.parse().unwrap_or(0).max(self.meta()?.snapshot_version() / 1000))
    }

    /// Whether `key retire` has ended this key. Entries of earlier releases name only the key that was left.
    pub fn has_retired(&mut self, key: &str, since: Seconds) -> Result<bool, StoreError> {
        let sql = "SELECT action FROM audit WHERE at >= ? AND action = 'key.retired' \
                   AND (instr(detail, ?) > 0 OR (detail = '' AND subject != ?)) LIMIT 1";
        Ok(!self.first_column(&Statement::new(sql, [since.into(), key.into(), key.into()]))?.is_empty())
    }

    /// By agent, the key that was newest when it was added. Those added before any rotation are left out.
    pub fn keys_at_enrolment(&mut self) -> Result<BTreeMap<String, String>, StoreError> {
        let (mut keys, mut newest) = (BTreeMap::new(), None);
        self.scan("audit", "action IN ('key.rotated', 'agent.added')", |rows| {
            for AuditEntry { action, subject, .. } in records(rows, "audit")? {
                match (action.as_str(), &newest) {
                    ("key.rotated", _) => newest = Some(subject),
                    (_, Some(key)) => _ = keys.insert(subject, key.clone()),
                    (_, None) => {}
                }
            }
            Ok(())
        })?;
        Ok(keys)
    }

    /// Deletes some of the entries older than `before`. Returns whether there were any.
    pub fn prune_audit(&mut self, before: Seconds) -> Result<bool, StoreError> {
        const OLD: &str = "SELECT id FROM audit WHERE at < ? LIMIT ?";
        let any = !self.driver.read(&Statement::new(OLD, [before.into(), 1.into()]))?.rows.is_empty();
        if any {
            let delete = format!("DELETE FROM audit WHERE id IN ({OLD})");
            self.driver.write(&[Statement::new(delete, [before.into(), PRUNED_AT_ONCE.into()])])?;
        }
        Ok(any)
    }

    fn past_ranges(&mut self) -> Result<Vec<String>, StoreError> {
        const NEXT: &str =
            "SELECT DISTINCT cidr FROM grants WHERE state <> 'active' AND cidr > ? ORDER BY cidr LIMIT ?";
        let (mut ranges, most) = (Vec::<String>::new(), self.driver.rows_per_reply());
        loop {
            let after = ranges.last().map_or("", String::as_str);
            let page = self.first_column(&Statement::new(NEXT, [after.into(), (most as u64).into()]))?;
            let is_last = page.len() < most;
            ranges.extend(page);
            if is_last {
                return Ok(ranges);
            }
        }
    }

    fn find<T: DeserializeOwned>(
        &mut self,
        table: &str,
        Conditions { sql, arguments }: Conditions,
        order: &str,
        window: Window,
    ) -> Result<Found<T>, StoreError> {
        #[derive(Deserialize)]
        struct Count {
            total: usize,
        }
        // With no condition at all, SQLite counts without reading the rows.
        let from = if sql.is_empty() { format!("FROM {table}") } else { format!("FROM {table} WHERE TRUE{sql}") };
        let counts: Vec<Count> = self.select(&format!("SELECT count(*) AS total {from}"), arguments.clone())?;
        let total = counts.first().map_or(0, |count| count.total);
        let (end, most) = (total.min(window.skip.saturating_add(window.take)), self.driver.rows_per_reply());
        let page = format!("SELECT * {from} ORDER BY {order} LIMIT ? OFFSET ?");
        let mut items = Vec::new();
        for skip in (window.skip..end).step_by(most) {
            let bounds = [most.min(end - skip), skip].map(|bound| Value::from(bound as u64));
            items.extend(self.select::<T>(&page, arguments.iter().cloned().chain(bounds))?);
        }
        Ok(Found { items, total })
    }
}
