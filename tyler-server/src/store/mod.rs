//! The database: the truth that memory follows.

mod driver;
mod history;
mod row;
mod schema;
mod sqlite;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use self::driver::StoreError;
use self::driver::{Driver, Statement, Value};
pub use self::history::{AuditSearch, Found, GrantSearch, Window};
use crate::access::{Agent, AgentKey, Change, Device, Grant, Id, Link, List, Member, Record, Session, State};

/// Where the database is.
#[derive(Debug, Clone)]
pub enum Database {
    Sqlite(PathBuf),
}

pub struct Store {
    driver: Box<dyn Driver>,
}

/// The single values of the `meta` table.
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
    /// Connects, and creates or upgrades the schema.
    pub fn open(database: &Database) -> Result<Self, StoreError> {
        let mut store = Self::connect(database)?;
        store.migrate()?;
        Ok(store)
    }

    /// Connects only, for reading.
    pub fn connect(database: &Database) -> Result<Self, StoreError> {
        let Database::Sqlite(path) = database;
        Ok(Self { driver: Box::new(sqlite::Sqlite::open(path)?) })
    }

    pub fn load(&mut self) -> Result<State, StoreError> {
        let mut state = State::default();
        state.last_id = self.meta()?.number("last_id");
        self.load_into::<Member>(&mut state, "members")?;
        self.load_into::<List>(&mut state, "lists")?;
        self.load_into::<Agent>(&mut state, "agents WHERE revoked_at IS NULL")?;
        self.load_into::<AgentKey>(&mut state, "agent_keys")?;
        self.load_into::<Grant>(&mut state, "grants WHERE state = 'active'")?;
        self.load_into::<Device>(&mut state, "devices")?;
        self.load_into::<Link>(&mut state, "links")?;
        self.load_into::<Session>(&mut state, "sessions")?;
        Ok(state)
    }

    /// Stores an operation's changes, with the snapshot version that will announce them, in one transaction.
    pub fn commit(&mut self, changes: &[Change], last_id: Id, snapshot_version: u64) -> Result<(), StoreError> {
        let mut batch = changes.iter().map(statement).collect::<Result<Vec<_>, _>>()?;
        batch.extend([set_meta("last_id", last_id), set_meta("snapshot_version", snapshot_version)]);
        self.driver.write(&batch)
    }

    pub fn meta(&mut self) -> Result<Meta, StoreError> {
        #[derive(Deserialize)]
        struct Pair {
            name: String,
            value: String,
        }
        let pairs: Vec<Pair> = self.select("SELECT * FROM meta", [])?;
        Ok(Meta(pairs.into_iter().map(|pair| (pair.name, pair.value)).collect()))
    }

    pub fn set_meta(&mut self, values: &[(&str, String)]) -> Result<(), StoreError> {
        self.driver.write(&values.iter().map(|(name, value)| set_meta(name, value)).collect::<Vec<_>>())
    }

    fn load_into<T: DeserializeOwned + Into<Record>>(
        &mut self,
        state: &mut State,
        from: &str,
    ) -> Result<(), StoreError> {
        let records: Vec<T> = self.select(&format!("SELECT * FROM {from}"), [])?;
        records.into_iter().for_each(|record| state.apply(Change::Put(record.into())));
        Ok(())
    }

    fn select<T: DeserializeOwned>(
        &mut self,
        sql: &str,
        arguments: impl IntoIterator<Item = Value>,
    ) -> Result<Vec<T>, StoreError> {
        row::records(self.driver.read(&Statement::new(sql, arguments))?).map_err(|error| {
            StoreError::Unusable(format!("a row from `{sql}` is damaged: {error}; mend it or restore a backup"))
        })
    }

    /// The text in a query's first column.
    fn column(&mut self, sql: &str) -> Result<Vec<String>, StoreError> {
        let rows = self.driver.read(&Statement::new(sql, []))?.rows;
        Ok(rows.into_iter().filter_map(|row| String::deserialize(row.into_iter().next()?).ok()).collect())
    }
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
