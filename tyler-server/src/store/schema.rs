//! Bringing a database up to this release's schema.

use super::driver::{Statement, StoreError};
use super::{Store, set_meta};

/// Append only: a released migration is never edited. Statements end with `;` at the end of a line.
pub(super) const MIGRATIONS: &[&str] =
    &[include_str!("migrations/001.sql"), include_str!("migrations/002.sql"), include_str!("migrations/003.sql")];

impl Store {
    /// Changes nothing in a database that is newer than this release or is not Tyler's.
    pub(super) fn migrate(&mut self) -> Result<(), StoreError> {
        let version = self.schema_version()?;
        self.driver.prepare()?;
        for (number, script) in (1..).zip(MIGRATIONS).skip(version) {
            let mut batch = statements(script);
            batch.push(set_meta("schema_version", number));
            self.driver.write(&batch)?;
        }
        Ok(())
    }

    /// 0 for an empty database. An error if this release cannot use it.
    pub fn schema_version(&mut self) -> Result<usize, StoreError> {
        let tables = self.column("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite_%'")?;
        if tables.is_empty() {
            return Ok(0);
        }
        let version = if tables.iter().any(|name| name == "meta") { self.meta()?.number("schema_version") } else { 0 };
        match usize::try_from(version).unwrap_or(usize::MAX) {
            0 => Err(StoreError::Unusable(
                "the database holds another program's tables; point DATABASE_URL at a new file".into(),
            )),
            version if version > MIGRATIONS.len() => Err(StoreError::Unusable(format!(
                "the database has schema {version}, and this release knows only up to {}; upgrade tyler-server or restore a backup",
                MIGRATIONS.len()
            ))),
            version => Ok(version),
        }
    }
}

pub(super) fn statements(script: &str) -> Vec<Statement> {
    script.split_terminator(";\n").map(|sql| Statement::new(sql, [])).collect()
}
