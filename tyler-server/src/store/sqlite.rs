//! The SQLite driver.

use std::borrow::Borrow;
use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior, ffi, params_from_iter};
use url::Url;

use super::data_dir::{create_private, give_to_folder_owner};
use super::driver::{Driver, Rows, Statement, StoreError, Value};
use super::new_revision;
use crate::config::database::Database;
use crate::store::data_dir::is_on_read_only_disk;

const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
/// A log this short is written over in place, since another program may take any space that it gives back.
const KEPT_LOG_BYTES: u64 = 256 << 10;
const UNLOCKED: &str = "vfs=unix-none";

pub struct Sqlite {
    connection: Connection,
    uri: String,
    is_read_only: bool,
    is_prepared: bool,
}

impl Sqlite {
    /// The file must exist.
    pub fn open(path: &Path, is_read_only: bool) -> Result<Self, StoreError> {
        let unusable = |error: &dyn std::fmt::Display| {
            StoreError::Unusable(format!(
                "cannot open {}: {error}; check DATABASE_URL, its folder and the disk",
                path.display()
            ))
        };
        let whole = path.canonicalize().map_err(|error| unusable(&error))?;
        let uri = Url::from_file_path(&whole).map_err(|()| unusable(&"its path has no URL"))?;
        let has_log = Path::new(&format!("{}-wal", whole.display())).exists();
        if is_read_only && !has_log {
            // Nothing has it open, and this way no file is made beside it.
            return Self::at(format!("{uri}?mode=ro&immutable=1"), true).map_err(|error| unusable(&error));
        }
        let open = |uri: String| {
            let sqlite = Self::at(uri, is_read_only)?;
            // Closing would fold a log that another program left into its file.
            sqlite.connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
            sqlite.connection.query_row("PRAGMA schema_version", [], |_| Ok(())).map(|()| sqlite)
        };
        match open(uri.to_string()) {
            // A full disk has no room for the log's index. This keeps it in memory, and other processes out.
            Err(error) if is_full(&error) => open(format!("{uri}?vfs=unix-excl")),
            // Nor can a read-only one make that index. Nobody writes there, so no lock is needed.
            Err(_) if is_read_only && is_on_read_only_disk(&whole) => open(format!("{uri}?mode=ro&{UNLOCKED}")),
            outcome => outcome,
        }
        .map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => failed(error),
            Some(ErrorCode::DatabaseBusy) => StoreError::Unusable(format!(
                "another program has locked {}; a server that started on a full disk does so until it restarts",
                path.display()
            )),
            _ => unusable(&error),
        })
    }

    /// For an empty file that is thrown away if anything fails.
    pub fn draft(path: &Path) -> Result<Self, StoreError> {
        let sqlite = Self::open(path, false)?;
        sqlite.connection.execute_batch("PRAGMA journal_mode = MEMORY").map_err(failed)?;
        Ok(sqlite)
    }

    pub fn in_memory() -> Result<Self, StoreError> {
        Self::at(format!("file:{}?mode=memory&cache=shared", new_revision()), false).map_err(failed)
    }

    fn at(uri: String, is_read_only: bool) -> rusqlite::Result<Self> {
        let connection = Connection::open_with_flags(&uri, OpenFlags::default() - OpenFlags::SQLITE_OPEN_CREATE)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        if uri.ends_with(UNLOCKED) {
            connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        }
        connection.pragma_update(None, "query_only", is_read_only)?;
        Ok(Self { connection, uri, is_read_only, is_prepared: false })
    }

    fn transact<S: Borrow<Statement>>(
        &mut self,
        batch: impl Iterator<Item = Result<S, StoreError>>,
    ) -> Result<(), StoreError> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate).map_err(failed)?;
        for statement in batch {
            let statement = statement?;
            let Statement { sql, arguments } = statement.borrow();
            transaction.prepare_cached(sql).and_then(|mut s| s.execute(bound(arguments))).map_err(failed)?;
        }
        let in_doubt = |error: rusqlite::Error| StoreError::Unconfirmed(error.to_string());
        transaction.commit().map_err(|error| if is_full(&error) { StoreError::Full } else { in_doubt(error) })
    }
}

impl Driver for Sqlite {
    fn prepare(&mut self) -> Result<(), StoreError> {
        self.is_prepared = true;
        self.connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map_err(failed)?;
        // FULL: in WAL mode anything less can lose an acknowledged change in a power cut.
        let pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;";
        self.connection.execute_batch(pragmas).map_err(failed)
    }

    fn write(&mut self, batch: &[Statement]) -> Result<(), StoreError> {
        self.transact(batch.iter().map(Ok))
    }

    fn write_each(&mut self, batch: &mut dyn Iterator<Item = Result<Statement, StoreError>>) -> Result<(), StoreError> {
        self.transact(batch)
    }

    fn another(&self) -> Result<Box<dyn Driver>, StoreError> {
        let other = Self::at(self.uri.clone(), self.is_read_only).map_err(failed)?;
        other.connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, !self.is_prepared).map_err(failed)?;
        Ok(Box::new(other))
    }

    fn freeze(&mut self) -> Result<(), StoreError> {
        self.connection.execute_batch("BEGIN").map_err(failed)
    }

    /// Does not wait for a reader, which may be a backup.
    fn shrink(&mut self) {
        let log = self.connection.path().and_then(|path| std::fs::metadata(format!("{path}-wal")).ok());
        let mode = if log.is_some_and(|log| log.len() > KEPT_LOG_BYTES) { "TRUNCATE" } else { "RESTART" };
        _ = self.connection.busy_timeout(Duration::ZERO);
        _ = self.connection.execute_batch(&format!("PRAGMA wal_checkpoint({mode})"));
        _ = self.connection.busy_timeout(BUSY_TIMEOUT);
    }

    fn damage(&mut self) -> Result<Option<String>, StoreError> {
        let verdict: String =
            self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0)).map_err(failed)?;
        Ok(Some(verdict.replace('\n', " ")).filter(|verdict| verdict != "ok"))
    }

    fn read(&mut self, query: &Statement) -> Result<Rows, StoreError> {
        let mut statement = self.connection.prepare(&query.sql).map_err(failed)?;
        let columns: Vec<String> = statement.column_names().map(str::to_owned).collect();
        let cells = |row: &rusqlite::Row| (0..columns.len()).map(|index| row.get_ref(index).map(value)).collect();
        let rows = statement.query_map(bound(&query.arguments), cells).and_then(Iterator::collect).map_err(failed)?;
        Ok(Rows { columns, rows })
    }
}

/// SQLite would make the file readable by all, and gives its journal the same mode and owner.
pub fn create_file(database: &Database) -> Result<(), StoreError> {
    let Some(path) = database.file().filter(|path| !path.exists()) else { return Ok(()) };
    let file = create_private(path).map_err(|error| {
        StoreError::Unusable(format!("cannot make {}: {error}; check DATABASE_URL and its folder", path.display()))
    })?;
    give_to_folder_owner(&file, path.parent().unwrap_or(path));
    Ok(())
}

fn failed(error: rusqlite::Error) -> StoreError {
    match error.sqlite_error_code() {
        _ if is_full(&error) => StoreError::Full,
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            StoreError::Unusable(format!("the database is damaged ({error}); restore a backup"))
        }
        _ => StoreError::Failed(error.to_string()),
    }
}

/// A quota that is used up shows as a failed write.
fn is_full(error: &rusqlite::Error) -> bool {
    let codes = [ffi::SQLITE_FULL, ffi::SQLITE_IOERR_WRITE, ffi::SQLITE_IOERR_SHMSIZE, ffi::SQLITE_IOERR_SHMOPEN];
    error.sqlite_error().is_some_and(|error| codes.contains(&error.extended_code.get()))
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
