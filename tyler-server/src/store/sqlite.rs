//! The SQLite driver.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, TransactionBehavior, params_from_iter};

use super::driver::{Driver, Rows, Statement, StoreError, Value};
use crate::data_dir::{create_private, give_to_folder_owner};

const BUSY_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Sqlite(Connection);

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let unusable = |error: &dyn std::fmt::Display| {
            StoreError::Unusable(format!("cannot open {}: {error}; check DATABASE_URL and its folder", path.display()))
        };
        // SQLite would make the file readable by all, and gives its journal the same mode and owner.
        if !path.exists() {
            let file = create_private(path).map_err(|error| unusable(&error))?;
            give_to_folder_owner(&file, path.parent().unwrap_or(path));
        }
        let connection = Connection::open(path).map_err(|error| unusable(&error))?;
        connection.busy_timeout(BUSY_TIMEOUT).map_err(failed)?;
        // Closing would fold a log that another program left into its file.
        let has_log = Path::new(&format!("{}-wal", path.display())).exists();
        connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log).map_err(failed)?;
        Ok(Self(connection))
    }
}

impl Driver for Sqlite {
    fn prepare(&mut self) -> Result<(), StoreError> {
        self.0.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map_err(failed)?;
        // FULL: in WAL mode anything less can lose an acknowledged change in a power cut.
        let pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;";
        self.0.execute_batch(pragmas).map_err(failed)
    }

    fn write(&mut self, batch: &[Statement]) -> Result<(), StoreError> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate).map_err(failed)?;
        for Statement { sql, arguments } in batch {
            transaction.prepare_cached(sql).and_then(|mut s| s.execute(bound(arguments))).map_err(failed)?;
        }
        transaction.commit().map_err(|error| StoreError::Unconfirmed(error.to_string()))
    }

    fn read(&mut self, query: &Statement) -> Result<Rows, StoreError> {
        let mut statement = self.0.prepare(&query.sql).map_err(failed)?;
        let columns: Vec<String> = statement.column_names().map(str::to_owned).collect();
        let cells = |row: &rusqlite::Row| (0..columns.len()).map(|index| row.get_ref(index).map(value)).collect();
        let rows = statement.query_map(bound(&query.arguments), cells).and_then(Iterator::collect).map_err(failed)?;
        Ok(Rows { columns, rows })
    }
}

fn failed(error: rusqlite::Error) -> StoreError {
    StoreError::Failed(error.to_string())
}

fn value(cell: ValueRef<'_>) -> Value {
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Real(number) => Value::Text(number.to_string()),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Value::Text(String::from_utf8_lossy(bytes).into_owned()),
    }
}

fn bound(arguments: &[Value]) -> impl rusqlite::Params {
    params_from_iter(arguments.iter().map(|argument| match argument {
        Value::Null => ValueRef::Null,
        Value::Integer(number) => ValueRef::Integer(*number),
        Value::Text(text) => ValueRef::Text(text.as_bytes()),
    }))
}
