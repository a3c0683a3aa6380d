//! Bringing a database up to this release's schema.

use super::driver::{Statement, StoreError};
use super::{Store, set_meta};

/// Append only: a released migration is never edited. Statements end with `;` at the end of a line.
pub(super) const MIGRATIONS: &[&str] = &[
    include_str!("migrations/001.sql"),
    include_str!("migrations/002.sql"),
    include_str!("migrations/003.sql"),
    include_str!("migrations/004.sql"),
    include_str!("migrations/005.sql"),
    include_str!("migrations/006.sql"),
    include_str!("migrations/007.sql"),
    include_str!("migrations/008.sql"),
];

/// This release's schema.
pub const SCHEMA: usize = MIGRATIONS.len();
/// A table that is there while a restore is not finished.
pub(super) const RESTORING: &str = "restoring";

const FOREIGN: &str = "the database holds another program's tables; point DATABASE_URL or TURSO_URL at a new one";

impl Store {
    /// Changes nothing in a database that is newer than this release or is not Tyler's.
    pub fn migrate(&mut self) -> Result<(), StoreError> {
        let version = self.schema_version()?;
        self.driver.prepare()?;
        let steps: Vec<Statement> = (version..SCHEMA).flat_map(migration).collect();
        if steps.is_empty() { Ok(()) } else { self.driver.write(&steps) }
    }

    /// 0 for an empty database. An error if this release cannot use it.
    pub fn schema_version(&mut self) -> Result<usize, StoreError> {
        let tables = self.tables()?;
        let has = |table: &str| tables.iter().any(|name| name == table);
        let refuse = |why: &str| Err(StoreError::Unusable(why.into()));
        if tables.is_empty() {
            Ok(0)
        } else if has("authorized_emails") {
            refuse(
                "the database is the Go version's, and was left as it is; point DATABASE_URL or TURSO_URL at a new \
                 one, then run `tyler-server import-legacy FILE` with the old one's file",
            )
        } else if has(RESTORING) {
            refuse("a restore into this database was cut short; run `tyler-server restore FILE` again")
        } else if !has("meta") {
            refuse(FOREIGN)
        } else if has("backup") {
            refuse("the database is a backup; point DATABASE_URL at a new file, then run `tyler-server restore FILE`")
        } else {
            self.version_in_meta()
        }
    }

    /// The oldest first, without those of the database engine.
    pub fn tables(&mut self) -> Result<Vec<String>, StoreError> {
        self.column(
            "SELECT name FROM sqlite_master \
             WHERE type = 'table' AND name NOT LIKE 'sqlite_%' AND name NOT LIKE 'libsql_%' \
             AND name NOT GLOB '__turso_internal_*' ORDER BY rowid",
        )
    }

    pub(super) fn version_in_meta(&mut self) -> Result<usize, StoreError> {
        match usize::try_from(self.meta()?.number("schema_version")).unwrap_or(usize::MAX) {
            0 => Err(StoreError::Unusable(FOREIGN.into())),
            version if version > MIGRATIONS.len() => Err(StoreError::Unusable(format!(
                "the database has schema {version}, and this release knows only up to {}; upgrade tyler-server or restore a backup",
                MIGRATIONS.len()
            ))),
            version => Ok(version),
        }
    }
}

/// What takes a database from schema `from` to the next.
pub(super) fn migration(from: usize) -> Vec<Statement> {
    let mut batch = statements(MIGRATIONS[from]);
    batch.push(set_meta("schema_version", from + 1));
    batch
}

pub(super) fn statements(script: &str) -> Vec<Statement> {
    script.split_terminator(";\n").map(|sql| Statement::new(sql, [])).collect()
}
