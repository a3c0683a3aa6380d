//! Reading the Go server's database.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row};
use tyler_spec::{Range, quoted};

use crate::access::legacy::{Contents, OldKey, OldMember, OldRange, OldRecord, bad_row};
use crate::access::time::Seconds;
use crate::crypto::token::random;

const MAX_FILE_BYTES: u64 = 256 << 20;
const MAX_ROWS: usize = 100_000;
/// The database, and the files beside it that may hold its latest changes.
const SUFFIXES: [&str; 3] = ["", "-wal", "-journal"];

pub fn read(file: &Path) -> Result<Contents> {
    let contents = || {
        let copy = PrivateCopy::of(file)?;
        contents(&Connection::open(copy.database())?)
    };
    contents().with_context(|| format!("cannot import {}", file.display()))
}

/// Even to read, SQLite writes beside a database in WAL mode, so it never gets to see the original.
struct PrivateCopy {
    folder: PathBuf,
}

impl PrivateCopy {
    fn of(file: &Path) -> Result<Self> {
        let file = file.canonicalize()?;
        let folder = std::env::temp_dir().join(format!("tyler-import-{:x}", u128::from_le_bytes(random())));
        let no_room = || format!("cannot make a copy in {}; set TMPDIR to a folder with room", folder.display());
        DirBuilder::new().mode(0o700).create(&folder).with_context(no_room)?;
        let copy = Self { folder: folder.clone() };

        let stamp = |suffix| fs::metadata(suffixed(&file, suffix)).ok().map(|it| (it.len(), it.modified().ok()));
        let before = SUFFIXES.map(stamp);
        for suffix in SUFFIXES {
            let part = suffixed(&file, suffix);
            let Ok(metadata) = fs::metadata(&part) else { continue };
            ensure!(
                metadata.is_file() && metadata.len() <= MAX_FILE_BYTES,
                "{} is not a file of at most 256 MiB; name the Go server's database, usually data/app.db",
                part.display()
            );
            let original = File::open(&part).with_context(|| format!("{} must be readable", part.display()))?;
            let target = File::create(suffixed(&copy.database(), suffix));
            target.and_then(|mut to| io::copy(&mut original.take(MAX_FILE_BYTES), &mut to)).with_context(no_room)?;
        }
        ensure!(before == SUFFIXES.map(stamp), "it changed while it was read; stop the Go server first");
        Ok(copy)
    }

    fn database(&self) -> PathBuf {
        self.folder.join("old.db")
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.folder) {
            tracing::warn!("cannot remove {}: {error}", self.folder.display());
        }
    }
}

fn suffixed(file: &Path, suffix: &str) -> PathBuf {
    let mut name = file.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn contents(database: &Connection) -> Result<Contents> {
    let has = |table: &str| {
        let sql = "SELECT count(*) FROM sqlite_master WHERE type = 'table' AND name = ?";
        database.query_row(sql, [table], |row| row.get::<_, bool>(0)).context("it is not a sound SQLite database")
    };
    for table in ["authorized_emails", "ip_records", "api_keys"] {
        ensure!(has(table)?, "it has no table {table}; name the Go server's database, usually data/app.db");
    }
    let members = rows(database, "authorized_emails", |_, row| {
        Ok(OldMember { email: text(row, "email")?.parse()?, created_at: time(row, "created_at")? })
    })?;
    let records = rows(database, "ip_records", |id, row| {
        let (cidr, authed_at) = (range(&text(row, "ip")?)?, time(row, "authed_at")?);
        Ok(OldRecord {
            id,
            email: text(row, "email")?.parse()?,
            cidr: if cidr.is_one_address() { Range::around(cidr.first(), 64) } else { cidr },
            authed_at,
            warned: optional_time(row, "expiry_notified_at")?.is_some_and(|told| told >= authed_at),
        })
    })?;
    let mut keys = rows(database, "api_keys", |id, row| {
        Ok(OldKey {
            id,
            name: optional_text(row, "name")?.unwrap_or_default(),
            key_hash: text(row, "key_hash")?,
            created_at: time(row, "created_at")?,
            disabled_at: optional_time(row, "disabled_at")?.or(optional_time(row, "revoked_at")?),
            ranges: Vec::new(),
        })
    })?;
    if has("api_key_cidrs")? {
        rows(database, "api_key_cidrs", |id, row| {
            let owner: i64 = row.get("api_key_id").map_err(|_| "api_key_id is not a number")?;
            // A deleted key may have left its ranges behind; they were sent to nobody.
            if let Ok(index) = keys.binary_search_by_key(&owner, |key| key.id) {
                let (cidr, created_at) = (range(&text(row, "cidr")?)?, time(row, "created_at")?);
                keys[index].ranges.push(OldRange { id, cidr, created_at });
            }
            Ok(())
        })?;
    }
    Ok(Contents { members, records, keys })
}

/// In the order of their ids.
fn rows<T>(database: &Connection, table: &str, mut read: impl FnMut(i64, &Row) -> Result<T, String>) -> Result<Vec<T>> {
    let mut statement = database.prepare(&format!("SELECT * FROM {table} ORDER BY id"))?;
    let (mut rows, mut all) = (statement.query([])?, Vec::new());
    while let Some(row) = rows.next()? {
        ensure!(all.len() < MAX_ROWS, "{table} has over {MAX_ROWS} rows; delete the oldest in a copy, and import that");
        let id = row.get("id")?;
        all.push(read(id, row).map_err(|fault| anyhow!(bad_row(table, id, fault)))?);
    }
    Ok(all)
}

/// None also for a column that this generation of the schema lacks.
fn optional_text(row: &Row, column: &str) -> Result<Option<String>, String> {
    match row.get_ref(column) {
        Err(_) | Ok(ValueRef::Null | ValueRef::Text(b"")) => Ok(None),
        Ok(ValueRef::Text(bytes) | ValueRef::Blob(bytes)) => Ok(Some(String::from_utf8_lossy(bytes).into_owned())),
        Ok(_) => Err(format!("{column} is not text")),
    }
}

fn text(row: &Row, column: &str) -> Result<String, String> {
    optional_text(row, column)?.ok_or_else(|| format!("{column} is empty"))
}

fn optional_time(row: &Row, column: &str) -> Result<Option<Seconds>, String> {
    let Some(text) = optional_text(row, column)? else { return Ok(None) };
    // SQLite's own times have no zone, and are in UTC.
    let time = text.parse().or_else(|_| format!("{text}Z").parse::<jiff::Timestamp>()).ok();
    let seconds = time.and_then(|time| Seconds::try_from(time.as_second()).ok());
    seconds.map(Some).ok_or_else(|| format!("{column} is {}, not a time like 2026-08-04T10:00:00Z", quoted(&text)))
}

fn time(row: &Row, column: &str) -> Result<Seconds, String> {
    optional_time(row, column)?.ok_or_else(|| format!("{column} is empty"))
}

/// Like Go, ignores the bits below the prefix.
fn range(text: &str) -> Result<Range, String> {
    let masked = || {
        let (address, prefix) = text.split_once('/')?;
        let (address, prefix): (IpAddr, u8) = (address.parse().ok()?, prefix.parse().ok()?);
        let fits = address == address.to_canonical() && prefix <= if address.is_ipv4() { 32 } else { 128 };
        fits.then(|| Range::around(address, prefix))
    };
    text.parse().ok().or_else(masked).ok_or_else(|| format!("{} is not an address or a range", quoted(text)))
}
