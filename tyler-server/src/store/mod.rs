//! The database: the truth that memory follows.

pub mod acme;
mod copy;
mod counts;
pub mod data_dir;
mod driver;
mod history;
mod hrana;
pub mod install;
pub mod legacy;
pub mod reserve;
mod row;
mod schema;
pub mod secrets;
mod sqlite;
#[cfg(test)]
pub mod tests;
mod turso;
mod usage;

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use self::copy::BackupFile;
pub use self::driver::StoreError;
use self::driver::{Driver, Rows, Statement, Value};
pub use self::history::{AuditSearch, Found, GrantSearch, MemberHistory, Window};
pub use self::schema::SCHEMA;
use crate::access::oidc::Tie;
use crate::access::passkey::Passkey;
use crate::access::{
    Agent, AgentKey, Block, Change, Device, Grant, Id, Link, List, Member, Name, Phone, Record, RecoveryCode, Session,
    State,
};
use crate::config::database::Database;
use crate::crypto::token::random;

/// How often a reading of several tables starts over because another process wrote meanwhile.
const READ_ATTEMPTS: usize = 3;
/// Bounds the memory that going through a table takes.
const ROWS_PER_SCAN: usize = 2_000;

pub struct Store {
    driver: Box<dyn Driver>,
    /// The `revision` in `meta` that was last loaded or committed here. Each commit needs it and replaces it, so
    /// none that was decided against other contents can land: neither another process's nor a late one of ours.
    revision: String,
}

/// The single values of the `meta` table.
#[derive(Default)]
pub struct Meta(BTreeMap<String, String>);

impl Meta {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn number(&self, name: &str) -> u64 {
        self.text(name).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    pub fn snapshot_version(&self) -> u64 {
        self.number("snapshot_version")
    }
}

impl Store {
    /// Makes the database if need be, and brings it up to this release's schema.
    #[cfg(test)]
    pub fn open(database: &Database) -> Result<Self, StoreError> {
        let mut store = Self::create(database)?;
        store.migrate()?;
        Ok(store)
    }

    /// Connects, and makes an empty file if there is none.
    pub fn create(database: &Database) -> Result<Self, StoreError> {
        sqlite::create_file(database)?;
        Self::connect(database, false)
    }

    /// Connects to a database that is there. This changes nothing.
    pub fn connect(database: &Database, is_read_only: bool) -> Result<Self, StoreError> {
        Ok(match database {
            Database::Sqlite(path) => Self::over(sqlite::Sqlite::open(path, is_read_only)?),
            Database::Turso(remote) => Self::over(turso::Turso::new(remote)?),
        })
    }

    /// An empty database that ends with this process.
    pub fn in_memory() -> Result<Self, StoreError> {
        sqlite::Sqlite::in_memory().map(Self::over)
    }

    /// A second connection, whose reads hold up no others.
    pub fn another(&self) -> Result<Self, StoreError> {
        Ok(Self { driver: self.driver.another()?, revision: String::new() })
    }

    /// From now on this connection sees an SQLite file as it is now, and cannot write.
    pub fn freeze(&mut self) -> Result<(), StoreError> {
        self.driver.freeze()?;
        self.tables().map(drop)
    }

    /// Gives back what disk space it can.
    pub fn shrink(&mut self) {
        self.driver.shrink();
    }

    /// Reads the whole of an SQLite file.
    pub fn check_integrity(&mut self) -> Result<(), StoreError> {
        let damaged = |why| Err(StoreError::Unusable(format!("the database is damaged ({why}); restore a backup")));
        self.driver.damage()?.map_or(Ok(()), damaged)
    }

    fn over(driver: impl Driver + 'static) -> Self {
        Self { driver: Box::new(driver), revision: String::new() }
    }

    pub fn load(&mut self) -> Result<State, StoreError> {
        let (state, revision) = self.unchanged_during(|store| {
            let mut state = State::default();
            state.last_id = store.meta()?.number("last_id");
            store.load_into::<Member>(&mut state, "members", "TRUE")?;
            store.load_into::<List>(&mut state, "lists", "TRUE")?;
            store.load_into::<Agent>(&mut state, "agents", "revoked_at IS NULL")?;
            store.load_into::<AgentKey>(&mut state, "agent_keys", "TRUE")?;
            store.load_into::<Block>(&mut state, "blocks", "TRUE")?;
            store.load_into::<Name>(&mut state, "names", "TRUE")?;
            store.load_into::<Grant>(&mut state, "grants", "state IN ('active', 'pending')")?;
            store.load_into::<Device>(&mut state, "devices", "TRUE")?;
            store.load_into::<Link>(&mut state, "links", "TRUE")?;
            store.load_into::<Session>(&mut state, "sessions", "TRUE")?;
            store.load_into::<Phone>(&mut state, "phones", "TRUE")?;
            store.load_into::<RecoveryCode>(&mut state, "recovery_codes", "TRUE")?;
            store.load_into::<Passkey>(&mut state, "passkeys", "TRUE")?;
            store.load_into::<Tie>(&mut state, "ties", "TRUE")?;
            Ok(state)
        })?;
        self.revision = revision;
        Ok(state)
    }

    /// Stores an operation's changes, with the snapshot version that will announce them, in one transaction.
    pub fn commit(&mut self, changes: &[Change], last_id: Id, snapshot_version: u64) -> Result<(), StoreError> {
        // Any other revision makes the value NULL, which fails the batch.
        const ADVANCE: &str = "INSERT INTO meta (name, value) VALUES ('revision', ?) \
                               ON CONFLICT (name) DO UPDATE SET value = CASE WHEN value = ? THEN excluded.value END";
        let revision = new_revision();
        let advance = Statement::new(ADVANCE, [revision.as_str().into(), self.revision.as_str().into()]);
        let last = [set_meta("last_id", last_id), set_meta("snapshot_version", snapshot_version)];
        let last = usage::forget_ended(changes).into_iter().chain(last);
        let mut batch = [Ok(advance)].into_iter().chain(changes.iter().map(statement)).chain(last.map(Ok));
        self.driver.write_each(&mut batch).map_err(|error| match error {
            StoreError::Failed(why) if why.contains("NOT NULL constraint failed: meta.value") => StoreError::Outdated,
            other => other,
        })?;
        self.revision = revision;
        Ok(())
    }

    /// Makes sure that a commit which is still on its way can no longer land. A load must follow.
    pub fn shut_out_late_commits(&mut self) -> Result<(), StoreError> {
        self.set_meta(&[("revision", new_revision())])
    }

    /// Whether something was committed that this store has not loaded.
    pub fn is_outdated(&mut self) -> Result<bool, StoreError> {
        Ok(self.stored_revision()? != self.revision)
    }

    pub fn meta(&mut self) -> Result<Meta, StoreError> {
        self.pairs("meta")
    }

    /// When the list `default` was made, which is when the database was.
    pub fn created_at(&mut self) -> Result<String, StoreError> {
        Ok(self.column("SELECT CAST(created_at AS TEXT) FROM lists WHERE name = 'default'")?.concat())
    }

    pub fn has_agents(&mut self) -> Result<bool, StoreError> {
        Ok(!self.column("SELECT name FROM agents LIMIT 1")?.is_empty())
    }

    pub fn set_meta(&mut self, values: &[(&str, String)]) -> Result<(), StoreError> {
        self.driver.write(&values.iter().map(|(name, value)| set_meta(name, value)).collect::<Vec<_>>())
    }

    fn pairs(&mut self, table: &str) -> Result<Meta, StoreError> {
        #[derive(Deserialize)]
        struct Pair {
            name: String,
            value: String,
        }
        let pairs: Vec<Pair> = self.select(&format!("SELECT * FROM {table}"), [])?;
        Ok(Meta(pairs.into_iter().map(|pair| (pair.name, pair.value)).collect()))
    }

    fn stored_revision(&mut self) -> Result<String, StoreError> {
        Ok(self.column("SELECT value FROM meta WHERE name = 'revision'")?.concat())
    }

    /// Makes several reads see one revision, which is returned too.
    fn unchanged_during<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, StoreError>,
    ) -> Result<(T, String), StoreError> {
        for _ in 0..READ_ATTEMPTS {
            let revision = self.stored_revision()?;
            let found = read(self)?;
            if self.stored_revision()? == revision {
                return Ok((found, revision));
            }
        }
        Err(StoreError::Outdated)
    }

    fn load_into<T: DeserializeOwned + Into<Record>>(
        &mut self,
        state: &mut State,
        table: &str,
        condition: &str,
    ) -> Result<(), StoreError> {
        self.scan(table, condition, |rows| {
            records::<T>(rows, table)?.into_iter().for_each(|record| state.apply(Change::Put(record.into())));
            Ok(())
        })
    }

    /// Hands over the rows that meet a condition, a reply's worth at a time.
    fn scan(
        &mut self,
        table: &str,
        condition: &str,
        mut take: impl FnMut(Rows) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        // Through an index, every page would sort all the rows.
        let sql =
            format!("SELECT *, rowid FROM {table} NOT INDEXED WHERE {condition} AND rowid > ? ORDER BY rowid LIMIT ?");
        let (mut after, most) = (Value::Integer(i64::MIN), self.driver.rows_per_reply().min(ROWS_PER_SCAN));
        loop {
            let mut page = self.driver.read(&Statement::new(&sql, [after.clone(), (most as u64).into()]))?;
            page.columns.pop();
            for row in &mut page.rows {
                after = row.pop().unwrap_or(Value::Null);
            }
            let is_last = page.rows.len() < most;
            take(page)?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn select<T: DeserializeOwned>(
        &mut self,
        sql: &str,
        arguments: impl IntoIterator<Item = Value>,
    ) -> Result<Vec<T>, StoreError> {
        records(self.driver.read(&Statement::new(sql, arguments))?, sql)
    }

    fn column(&mut self, sql: &str) -> Result<Vec<String>, StoreError> {
        self.first_column(&Statement::new(sql, []))
    }

    /// The text in a query's first column.
    fn first_column(&mut self, query: &Statement) -> Result<Vec<String>, StoreError> {
        let rows = self.driver.read(query)?.rows;
        Ok(rows.into_iter().filter_map(|row| String::deserialize(row.into_iter().next()?).ok()).collect())
    }
}

fn records<T: DeserializeOwned>(rows: Rows, source: &str) -> Result<Vec<T>, StoreError> {
    row::records(rows).map_err(|error| {
        StoreError::Unusable(format!("a row from `{source}` is damaged: {error}; mend it or restore a backup"))
    })
}

/// Random, so that a restored database never repeats one.
fn new_revision() -> String {
    format!("{:016x}", u64::from_le_bytes(random()))
}

fn set_meta(name: &str, value: impl Display) -> Statement {
    let sql = "INSERT INTO meta (name, value) VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
    Statement::new(sql, [name.into(), Value::Text(value.to_string())])
}

/// Table and column names come from the code; everything else is an argument.
fn statement(change: &Change) -> Result<Statement, StoreError> {
    let insert = |table: &str, columns: &[String]| {
        format!("INSERT INTO {table} ({}) VALUES ({})", columns.join(", "), vec!["?"; columns.len()].join(", "))
    };
    Ok(match change {
        Change::Put(record) => {
            let (table, key) = record.collection_and_key();
            let (columns, values): (Vec<String>, Vec<Value>) = row::cells(record)?.into_iter().unzip();
            let updates: Vec<String> = columns
                .iter()
                .filter(|column| *column != key)
                .map(|column| format!("{column} = excluded.{column}"))
                .collect();
            Statement::new(
                format!("{} ON CONFLICT ({key}) DO UPDATE SET {}", insert(table, &columns), updates.join(", ")),
                values,
            )
        }
        Change::Delete(record) => {
            let (table, key) = record.collection_and_key();
            let value = row::cells(record)?.into_iter().find(|(column, _)| column == key).map(|(_, value)| value);
            Statement::new(format!("DELETE FROM {table} WHERE {key} = ?"), value)
        }
        Change::Audit(entry) => {
            let (columns, values): (Vec<String>, Vec<Value>) = row::cells(entry)?.into_iter().unzip();
            Statement::new(insert("audit", &columns), values)
        }
    })
}
