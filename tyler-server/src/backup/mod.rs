//! The `backup` and `restore` commands: the database and the secrets in one file.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use serde::Deserialize;

use crate::access::{Actor, Refusal};
use crate::data_dir::{DataDir, create_private, give_to_folder_owner};
use crate::key_ring::KeyRing;
use crate::secrets;
use crate::service::{Failure, Service, now};
use crate::settings::Settings;
use crate::store::{BackupFile, Database, Store};
use crate::token::random;

const FORMAT: &str = "1";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    pub path: PathBuf,
}

/// The file under its temporary name, removed unless it was put in place.
struct Draft(PathBuf);

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub async fn write(service: &Arc<Service>, Destination { path }: Destination) -> Result<String, Failure> {
    let Some(folder) = path.parent().filter(|_| path.is_absolute() && path.file_name().is_some()) else {
        return Err(Refusal::Invalid("give the whole path of a file, like /var/backups/tyler.backup".into()).into());
    };
    let unwritable = |error: io::Error| {
        let remedy = "choose a folder that exists and that the server may write to, such as DATA_DIR";
        Refusal::Invalid(format!("cannot write {}: {error}; {remedy}", path.display()))
    };
    if !may_write(&path, &service.settings.database).map_err(unwritable)? {
        let why = format!("{} exists and is not a backup; choose another name", path.display());
        return Err(Refusal::Conflict(why).into());
    }
    let draft = Draft(folder.join(format!(".tyler-backup-{:016x}", u64::from_le_bytes(random()))));
    let file = create_private(&draft.0).map_err(unwritable)?;
    if is_same_file(folder, service.data_dir().path()) {
        give_to_folder_owner(&file, folder);
    }
    drop(file);

    let (draft, unfinished) = service
        .while_unchanged(move |store, keys, link_secret| {
            let extras = [
                ("format", FORMAT.to_owned()),
                ("made_at", now().to_string()),
                ("SIGNING_KEY", keys.reveal().trim_end().replace('\n', ",")),
                ("MAGIC_LINK_SECRET", link_secret.to_owned()),
            ];
            store.begin_backup(&draft.0, &extras).map(|unfinished| (draft, unfinished))
        })
        .await?;
    let draft = service.query(move |store| store.finish_backup(unfinished).map(|()| draft)).await?;
    fs::rename(&draft.0, &path).and_then(|()| File::open(folder)?.sync_all()).map_err(unwritable)?;

    let subject = path.display().to_string();
    let record = service.change(Actor::command_line(), move |edit| {
        edit.audit("backup.written", subject, "");
        Ok(())
    });
    // A database that takes no more writes is a reason to want the backup. The failure is logged.
    let _ = record.await;
    Ok(format!("Wrote {}. It holds the signing key, so keep it private.", path.display()))
}

/// Whether the path is free or holds an earlier backup.
fn may_write(path: &Path, database: &Database) -> io::Result<bool> {
    // Opening and closing one of the database's own files would drop this process's locks on it.
    let is_in_use =
        |live: &Path| ["", "-shm"].iter().any(|end| is_same_file(path, format!("{}{end}", live.display()).as_ref()));
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
        Err(error) => Err(error),
        Ok(found) => Ok(found.is_file() && !database.file().is_some_and(is_in_use) && BackupFile::is_at(path)?),
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().map(|found| (found.dev(), found.ino())).ok();
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// Replaces nothing: the database must be empty, and a secret that is there already must be the backup's.
pub fn restore(settings: &Settings, path: &Path) -> anyhow::Result<String> {
    let (file, keys, link_secret) = read(path).with_context(|| format!("cannot restore {}", path.display()))?;
    let Some(data_dir) = DataDir::claim(&settings.data_dir)? else {
        bail!("a tyler-server is using {}; stop it first", settings.data_dir.display());
    };
    let database = &settings.database;
    if database.may_exist() && !Store::connect(database)?.tables()?.is_empty() {
        let remedy = match database {
            Database::Sqlite(_) => "move it and the rest of DATA_DIR aside, or set DATA_DIR to a new folder",
            Database::Turso(_) => "set TURSO_URL to a new database",
        };
        bail!("{database} already holds data, which a restore never replaces; {remedy}");
    }
    // The secrets go first: should the database fail, the same command can be run again.
    secrets::restore(&settings.secrets, &data_dir, &keys, &link_secret)?;
    Store::connect(database)?.restore(file)?;
    Ok(format!("Restored {} into {database}. The signing key is {}.", path.display(), keys.newest()))
}

fn read(path: &Path) -> anyhow::Result<(BackupFile, KeyRing, String)> {
    ensure!(BackupFile::is_at(path)?, "it is not a backup; give a file that `tyler-server backup` wrote");
    let (file, extras) = BackupFile::open(path)?;
    ensure!(extras.text("format") == Some(FORMAT), "a newer release wrote it; upgrade tyler-server");
    let keys = extras.text("SIGNING_KEY").and_then(|text| text.parse().ok());
    let (keys, link_secret) =
        keys.zip(extras.text("MAGIC_LINK_SECRET")).context("its secrets are damaged; use another backup")?;
    Ok((file, keys, link_secret.to_owned()))
}
