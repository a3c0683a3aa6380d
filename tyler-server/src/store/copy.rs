//! Copying the database into a backup file, and back.
//!
//! A backup is an SQLite file with the database's tables, and one more, `backup`, of names and values.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::driver::{Rows, Statement, StoreError, Value};
use super::schema::{MIGRATIONS, migration};
use super::sqlite::Sqlite;
use super::{Meta, Store, new_revision, set_meta};

/// Marks the file's header, where SQLite keeps it at this offset.
const APPLICATION_ID: [u8; 4] = *b"TYLB";
const APPLICATION_ID_OFFSET: u64 = 68;
const ROWS_PER_INSERT: usize = 100;

pub struct BackupFile(Store);

/// A backup that lacks only the audit log.
pub struct Unfinished {
    file: Store,
    last_entry: String,
}

impl Store {
    /// Fills an empty file. The audit log is large and only grows, so it can follow while changes go on.
    pub fn begin_backup(&mut self, path: &Path, extras: &[(&str, String)]) -> Result<Unfinished, StoreError> {
        let mut file = Self::over(Sqlite::open(path)?);
        let mut setup: Vec<Statement> = (0..MIGRATIONS.len()).flat_map(migration).collect();
        setup.push(Statement::new(format!("PRAGMA application_id = {}", i32::from_be_bytes(APPLICATION_ID)), []));
        setup.push(Statement::new("CREATE TABLE backup (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT", []));
        setup.extend(extras.iter().map(|(name, value)| {
            Statement::new("INSERT INTO backup VALUES (?, ?)", [(*name).into(), value.as_str().into()])
        }));
        file.driver.write(&setup)?;

        let tables = file.copied_tables()?;
        let last_entry = self.unchanged_during(|store| {
            file.driver.write(&tables.iter().rev().map(|table| clear(table)).collect::<Vec<_>>())?;
            for table in tables.iter().filter(|table| *table != "audit") {
                store.scan(table, "TRUE", |rows| file.driver.write(&inserts(table, &rows)))?;
            }
            Ok(store.column("SELECT CAST(coalesce(max(id), 0) AS TEXT) FROM audit")?.concat())
        })?;
        Ok(Unfinished { file, last_entry: last_entry.0 })
    }

    pub fn finish_backup(&mut self, Unfinished { mut file, last_entry }: Unfinished) -> Result<(), StoreError> {
        self.scan("audit", &format!("id <= {last_entry}"), |rows| file.driver.write(&inserts("audit", &rows)))
    }

    /// Fills an empty database, in one transaction, and brings it up to this release's schema.
    pub fn restore(&mut self, BackupFile(mut file): BackupFile) -> Result<(), StoreError> {
        let version = file.version_in_meta()?;
        let mut batch: Vec<Statement> = (0..version).flat_map(migration).collect();
        for table in file.copied_tables()? {
            batch.push(clear(&table));
            file.scan(&table, "TRUE", |rows| {
                batch.extend(inserts(&table, &rows));
                Ok(())
            })?;
        }
        batch.extend((version..MIGRATIONS.len()).flat_map(migration));
        batch.push(set_meta("revision", new_revision()));
        self.driver.prepare()?;
        self.driver.write(&batch)
    }

    /// In the order of their creation, so that a row comes after those it refers to.
    fn copied_tables(&mut self) -> Result<Vec<String>, StoreError> {
        Ok(self.tables()?.into_iter().filter(|table| table != "backup").collect())
    }
}

impl BackupFile {
    pub fn is_at(path: &Path) -> std::io::Result<bool> {
        let metadata = path.metadata()?;
        let mut id = [0; 4];
        if metadata.is_file() && metadata.len() >= APPLICATION_ID_OFFSET + 4 {
            File::open(path)?.read_exact_at(&mut id, APPLICATION_ID_OFFSET)?;
        }
        Ok(id == APPLICATION_ID)
    }

    /// Checks that the file is whole, and returns it with the values that were stored beside the database.
    pub fn open(path: &Path) -> Result<(Self, Meta), StoreError> {
        let mut file = Store::over(Sqlite::open(path)?);
        let verdict = file.column("PRAGMA integrity_check(1)")?.concat();
        if verdict != "ok" {
            return Err(StoreError::Unusable(format!("it is damaged ({verdict}); use another backup")));
        }
        let extras = file.pairs("backup")?;
        Ok((Self(file), extras))
    }
}

fn clear(table: &str) -> Statement {
    Statement::new(format!("DELETE FROM {table}"), [])
}

fn inserts(table: &str, Rows { columns, rows }: &Rows) -> Vec<Statement> {
    let row = format!("({})", vec!["?"; columns.len()].join(", "));
    let columns: Vec<String> = columns.iter().map(|column| format!("\"{}\"", column.replace('"', "\"\""))).collect();
    let insert = |rows: &[Vec<Value>]| {
        let values = vec![row.as_str(); rows.len()].join(", ");
        Statement::new(format!("INSERT INTO {table} ({}) VALUES {values}", columns.join(", ")), rows.concat())
    };
    rows.chunks(ROWS_PER_INSERT).map(insert).collect()
}
