//! What ACME keeps in the data folder.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::outbound::acme::{Account, Certificate};
use crate::store::data_dir::DataDir;

/// Holds the [`Credentials`], and goes into backups.
pub const CREDENTIALS_FILE: &str = "acme.json";
/// Holds the waits. It stays out of backups, since a restored server should try at once.
pub const SCHEDULE_FILE: &str = "acme-schedule.json";
const FORMAT: u32 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Credentials {
    pub account: Option<Account>,
    pub certificate: Option<Certificate>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

/// A file that is not there reads as empty.
pub fn read<T: DeserializeOwned + Default>(folder: &Path, name: &str) -> Result<T> {
    let read = || {
        let Some(text) = text_of(folder, name)? else { return Ok(T::default()) };
        let Versioned::<serde_json::Value> { format, contents } = serde_json::from_str(&text)?;
        ensure!(format == FORMAT, "a newer release wrote it");
        Ok(serde_json::from_value(contents)?)
    };
    read().with_context(|| format!("cannot use {}", folder.join(name).display()))
}

pub fn write(data_dir: &DataDir, name: &str, contents: &impl Serialize) -> Result<()> {
    data_dir.write_secret(name, &(serde_json::to_string_pretty(&Versioned { format: FORMAT, contents })? + "\n"))
}

/// A file that cannot be read is moved aside first, since its keys may still be of use to someone.
pub fn write_credentials(data_dir: &DataDir, credentials: &Credentials) -> Result<()> {
    if read::<Credentials>(data_dir.path(), CREDENTIALS_FILE).is_err() {
        let path = data_dir.path().join(CREDENTIALS_FILE);
        fs::rename(&path, path.with_added_extension("unreadable")).with_context(|| {
            format!("cannot move {} aside; check the disk and the folder's permissions", path.display())
        })?;
    }
    write(data_dir, CREDENTIALS_FILE, credentials)
}

/// The credentials as a backup holds them. They can be had again, so they hold up no backup.
pub fn for_backup(folder: &Path) -> Option<String> {
    let warn = |error: &io::Error| tracing::warn!("the backup lacks {CREDENTIALS_FILE}, which cannot be read: {error}");
    text_of(folder, CREDENTIALS_FILE).inspect_err(warn).ok().flatten()
}

/// Credentials that are there already are kept.
pub fn restore(data_dir: &DataDir, from_backup: &str) -> Result<()> {
    if data_dir.path().join(CREDENTIALS_FILE).exists() {
        return Ok(());
    }
    data_dir.write_secret(CREDENTIALS_FILE, from_backup)
}

fn text_of(folder: &Path, name: &str) -> io::Result<Option<String>> {
    match File::open(folder.join(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        file => io::read_to_string(file?.take(MAX_FILE_BYTES)).map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("../../tests/fixtures/acme-1/acme.json");

    fn folder_with(text: &str) -> (tempfile::TempDir, DataDir) {
        let folder = tempfile::tempdir().unwrap();
        let data_dir = DataDir::unheld(folder.path());
        restore(&data_dir, text).unwrap();
        (folder, data_dir)
    }

    #[test]
    fn credentials_of_format_1_open_and_are_written_the_same() {
        let (folder, data_dir) = folder_with(FIXTURE);
        let credentials: Credentials = read(folder.path(), CREDENTIALS_FILE).unwrap();
        let certificate = credentials.certificate.as_ref().unwrap();
        assert_eq!(certificate.issued.names, ["door.example.com"]);
        assert_eq!(certificate.expires_at - certificate.starts_at, 90 * 86_400 - 1);
        assert!(certificate.id.is_some() && credentials.account.is_some());
        write_credentials(&data_dir, &credentials).unwrap();
        assert_eq!(for_backup(folder.path()).unwrap(), FIXTURE);
    }

    #[test]
    fn credentials_that_cannot_be_used_are_never_overwritten() {
        let other_name = FIXTURE.replace("door.example.com", "other.example.com");
        for text in ["", "[]", &FIXTURE[..900], &FIXTURE.replace("\"format\": 1", "\"format\": 2"), &other_name] {
            let (folder, data_dir) = folder_with(text);
            assert!(read::<Credentials>(folder.path(), CREDENTIALS_FILE).is_err(), "{text}");
            restore(&data_dir, FIXTURE).unwrap();
            write_credentials(&data_dir, &Credentials::default()).unwrap();
            assert_eq!(fs::read_to_string(folder.path().join("acme.json.unreadable")).unwrap(), text);
        }
    }
}
