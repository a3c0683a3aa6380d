//! The locks by which one process at a time holds the data folder and an SQLite database.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;

use anyhow::{Context, ensure};
use rustix::process::{Flock, FlockType, fcntl_getlk};

use crate::config::Settings;
use crate::config::database::Database;
use crate::store::data_dir::DataDir;
use crate::store::reserve::DiskReserve;
use crate::store::sqlite;

/// Must outlive every connection: closing a file drops the locks that SQLite holds on it in this process.
pub struct DataLock {
    pub data_dir: DataDir,
    database: Option<File>,
    /// There was nothing to lock, so whatever appears later is another process's.
    pub(super) found_nothing: bool,
    /// Its spare files have made way, and are held again once the database's own are gone.
    pub(super) lent: Option<DiskReserve>,
}

/// What another process holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Busy {
    Folder,
    Database,
}

impl DataLock {
    pub fn take(settings: &Settings, makes_folder: bool) -> anyhow::Result<Result<Self, Busy>> {
        let Some(data_dir) = DataDir::lock(&settings.data_dir, makes_folder)? else { return Ok(Err(Busy::Folder)) };
        let mut data_lock = Self::of(data_dir);
        if !data_lock.lock(&settings.database)? {
            return Ok(Err(Busy::Database));
        }
        data_lock.found_nothing =
            settings.database.file().is_some() && data_lock.database.is_none() && !data_lock.data_dir.exists();
        Ok(Ok(data_lock))
    }

    fn of(data_dir: DataDir) -> Self {
        Self { data_dir, database: None, found_nothing: false, lent: None }
    }

    /// For reading a database that another process holds.
    pub fn of_folder(settings: &Settings) -> anyhow::Result<Option<Self>> {
        Ok(DataDir::lock(&settings.data_dir, false)?.map(Self::of))
    }

    /// For reading data that nobody can change.
    pub fn of_nothing(settings: &Settings) -> Self {
        Self::of(DataDir::unheld(&settings.data_dir))
    }

    /// Whether another process has the database open through SQLite.
    pub fn is_open_elsewhere(&self) -> bool {
        let is_locked = |file| fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).is_ok_and(|lock| lock.is_some());
        self.database.as_ref().is_some_and(is_locked)
    }

    /// Makes an empty file for a database that has none, and locks it.
    pub fn create(&mut self, database: &Database) -> anyhow::Result<()> {
        if database.file().is_some() && self.database.is_none() {
            crate::store::data_dir::create_folder(self.data_dir.path())?;
            sqlite::create_file(database)?;
            ensure!(self.lock(database)?, "another tyler-server has just made {database}; try again");
        }
        Ok(())
    }

    /// Returns whether nobody else holds it.
    fn lock(&mut self, database: &Database) -> anyhow::Result<bool> {
        let remedy = || format!("cannot use {database}; check DATABASE_URL, and run this as the server's user");
        let file = match database.file().map(File::open) {
            None => return Ok(true),
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => return Ok(true),
            Some(file) => file.with_context(remedy)?,
        };
        match file.try_lock() {
            Ok(()) => self.database = Some(file),
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => return Err(error).with_context(remedy),
        }
        Ok(true)
    }
}

impl Drop for DataLock {
    fn drop(&mut self) {
        self.lent.iter().for_each(DiskReserve::hold_spare_files);
    }
}

impl Busy {
    pub fn what(self, settings: &Settings) -> String {
        match self {
            Self::Folder => settings.data_dir.display().to_string(),
            Self::Database => settings.database.to_string(),
        }
    }
}
