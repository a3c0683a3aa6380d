//! The tables of use. They are written outside the revision, since no operation is decided against them.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::copy::clear;
use super::driver::{Statement, StoreError};
use super::{Store, records, set_meta};
use crate::access::usage::{GrantRow, UseRows};
use crate::access::{Change, Id, Record};

const TABLES: [&str; 3] = ["grant_use", "list_watch", "doubted_keys"];
const MARK: &str = "idle_rule";

impl Store {
    pub fn load_use(&mut self) -> Result<UseRows, StoreError> {
        Ok(UseRows {
            grants: self.all("grant_use")?,
            lists: Some(self.all("list_watch")?),
            doubted_keys: Some(self.all("doubted_keys")?),
            mark: self.meta()?.text(MARK).map(str::to_owned),
        })
    }

    /// Leaves out grants that have ended meanwhile.
    pub fn store_grant_use(&mut self, rows: &[GrantRow]) -> Result<(), StoreError> {
        const PUT: &str = "INSERT OR REPLACE INTO grant_use \
                           SELECT grants.id, value ->> 'last_used', value ->> 'ends_at', value ->> 'idle_from_ms', \
                           value ->> 'reminded', value ->> 'lead_from_ms' \
                           FROM json_each(?) CROSS JOIN grants ON grants.id = value ->> 'grant_id' \
                           WHERE grants.state IN ('active', 'pending')";
        self.driver.write(&[with_json(PUT, rows)])
    }

    /// All but the grants' rows, which must be stored first: a counter that ran ahead of them would make them idle.
    pub fn store_watch(&mut self, rows: &UseRows) -> Result<(), StoreError> {
        const LISTS: &str = "INSERT INTO list_watch SELECT value ->> 'list', value ->> 'watched_ms' FROM json_each(?)";
        const KEYS: &str = "INSERT INTO doubted_keys SELECT value ->> 'agent', value ->> 'left_ms' FROM json_each(?)";
        let lists = rows.lists.iter().flat_map(|rows| [clear("list_watch"), with_json(LISTS, rows)]);
        let keys = rows.doubted_keys.iter().flat_map(|rows| [clear("doubted_keys"), with_json(KEYS, rows)]);
        let batch: Vec<Statement> = lists.chain(keys).chain(rows.mark.iter().map(|it| set_meta(MARK, it))).collect();
        if batch.is_empty() { Ok(()) } else { self.driver.write(&batch) }
    }

    /// Writes nothing if there is nothing.
    pub fn erase_use(&mut self) -> Result<(), StoreError> {
        let any = TABLES.map(|table| format!("SELECT 'yes' WHERE EXISTS (SELECT 1 FROM {table})")).join(" UNION ");
        if self.column(&any)?.is_empty() { Ok(()) } else { self.driver.write(&TABLES.map(clear)) }
    }

    pub(super) fn all<T: DeserializeOwned>(&mut self, table: &str) -> Result<Vec<T>, StoreError> {
        let mut all = Vec::new();
        self.scan(table, "TRUE", |rows| records(rows, table).map(|rows| all.extend(rows)))?;
        Ok(all)
    }
}

/// A grant's use goes in the transaction that ends it.
pub(super) fn forget_ended(changes: &[Change]) -> Option<Statement> {
    let ended = changes.iter().filter_map(|change| match change {
        Change::Put(Record::Grant(grant)) if grant.state.is_final() => Some(grant.id),
        _ => None,
    });
    let ended: Vec<Id> = ended.collect();
    (!ended.is_empty())
        .then(|| with_json("DELETE FROM grant_use WHERE grant_id IN (SELECT value FROM json_each(?))", &ended))
}

/// For a restore, after which nobody knows what was used since the backup.
pub(super) fn forget_idle_time() -> Statement {
    Statement::new("UPDATE grant_use SET idle_from_ms = NULL, reminded = 0, lead_from_ms = NULL", [])
}

pub(super) fn with_json(sql: &str, rows: &[impl Serialize]) -> Statement {
    Statement::new(sql, [serde_json::to_string(rows).unwrap_or_default().as_str().into()])
}
