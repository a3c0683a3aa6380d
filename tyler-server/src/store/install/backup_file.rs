//! A backup's file, which appears whole or not at all, and replaces only an earlier backup of the same install.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};

use super::identity::Identity;
use crate::access::Refusal;
use crate::clock::now;
use crate::config::Settings;
use crate::crypto::token::{hex, random};
use crate::store::data_dir::{create_private, give_to_folder_owner};
use crate::store::secrets::Secrets;
use crate::store::{BackupFile, Store, StoreError, acme};

const FORMAT: &str = "1";
const DRAFT_PREFIX: &str = ".tyler-backup-";

/// The file under its temporary name, removed unless it was put in place.
pub struct Draft {
    path: PathBuf,
    destination: PathBuf,
    /// If the backup at the destination is to be renamed: a word for its new name, and why.
    aside: Option<(&'static str, &'static str)>,
    /// Locked, which tells it from one that a killed process left.
    file: File,
    acme: Option<String>,
}

impl Draft {
    /// An error that the admin can mend is a [`Refusal`].
    pub fn begin(
        destination: &Path,
        settings: &Settings,
        store: &mut Store,
        secrets: &Secrets,
    ) -> anyhow::Result<Self> {
        let folder = destination.parent().filter(|_| destination.is_absolute() && destination.file_name().is_some());
        let folder =
            folder.ok_or(Refusal::Invalid("give the whole path of a file, like /var/backups/tyler.backup".into()))?;
        let refuse = |why: &str| Refusal::Conflict(format!("{} {why}; choose another name", destination.display()));
        ensure!(!is_draft(destination), refuse("is named like an unfinished backup"));
        let aside = match destination.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            // As mktemp leaves it.
            Ok(found) if found.is_file() && found.len() == 0 && !is_the_servers(destination, settings) => None,
            found => {
                let failed = |error| unwritable(destination, &error);
                let is_file = found.map_err(failed)?.is_file() && !is_the_servers(destination, settings);
                ensure!(
                    is_file && BackupFile::is_at(destination).map_err(failed)?,
                    refuse("exists and is not a backup")
                );
                match read(destination) {
                    Ok(theirs) => match disposition(theirs, store, secrets, settings)? {
                        Disposition::Kept(why) => bail!(refuse(&format!("{why}, and was kept"))),
                        Disposition::SetAside => Some(("other-key", "holds a signing key that was never retired")),
                        Disposition::Replaced => None,
                    },
                    // Nobody can tell whose it is, but it must not hold up a timer for good.
                    Err(_) => Some(("unreadable", "is damaged or of a newer release")),
                }
            }
        };
        remove_abandoned_drafts(folder);
        let path = folder.join(format!("{DRAFT_PREFIX}{}", hex(&random::<8>())));
        let file = create_private(&path).map_err(|error| unwritable(destination, &error))?;
        _ = file.try_lock();
        let draft =
            Self { path, destination: destination.into(), aside, file, acme: acme::for_backup(&settings.data_dir) };
        Ok(if is_same_file(folder, &settings.data_dir) { draft.given_to_folder_owner() } else { draft })
    }

    pub fn given_to_folder_owner(self) -> Self {
        self.path.parent().into_iter().for_each(|folder| give_to_folder_owner(&self.file, folder));
        self
    }

    /// Returns a sentence on the earlier backup, if that was set aside.
    pub fn finish(self, store: &mut Store, secrets: &Secrets) -> anyhow::Result<Option<String>> {
        let mut extras = vec![
            ("format", FORMAT.to_owned()),
            ("made_at", now().to_string()),
            ("SIGNING_KEY", secrets.keys.reveal().trim_end().replace('\n', ",")),
            ("MAGIC_LINK_SECRET", secrets.link_secret.clone()),
        ];
        extras.extend(self.acme.clone().map(|credentials| (acme::CREDENTIALS_FILE, credentials)));
        store.back_up(&self.path, &extras).map_err(|error| match error {
            StoreError::Full => {
                let shown = self.destination.display();
                anyhow!(Refusal::Conflict(format!("there is no room for {shown}; free some on that disk")))
            }
            other => other.into(),
        })?;
        let put_in_place = || {
            let mut remark = None;
            if let Some((word, why)) = self.aside {
                let path = self.destination.with_added_extension(format!("{word}-{}", hex(&random::<4>())));
                fs::rename(&self.destination, &path)?;
                remark = Some(format!("The earlier backup {why}, so it is kept as {}.", path.display()));
            }
            fs::rename(&self.path, &self.destination)?;
            self.destination.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all()).map(|()| remark)
        };
        Ok(put_in_place().map_err(|error| unwritable(&self.destination, &error))?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// What becomes of the backup at the destination.
enum Disposition {
    Replaced,
    SetAside,
    Kept(String),
}

fn disposition(
    (mut theirs, their_secrets): (BackupFile, Secrets),
    store: &mut Store,
    secrets: &Secrets,
    settings: &Settings,
) -> anyhow::Result<Disposition> {
    let (database, shares_a_key) = (&settings.database, secrets.keys.shares_a_key_with(&their_secrets.keys));
    let their_identity = Identity::of(&mut theirs.store, &their_secrets)?;
    // One from the future was made under a wrong clock.
    let their_change = theirs.store.changed_at().ok().filter(|at| *at <= now());
    Ok(if !Identity::of(store, secrets)?.is_same_as(&their_identity, shares_a_key) {
        Disposition::Kept(format!("is a backup of another install than {database}"))
    } else if secrets.has_other_keys_than(&store.meta()?) {
        Disposition::Kept("may hold the only copy of the right signing key".into())
    } else if their_change > Some(store.changed_at()?) {
        Disposition::Kept(format!("holds later changes than {database}"))
    } else if !shares_a_key
        && !store.has_retired(&their_secrets.keys.newest().to_string(), their_change.unwrap_or(0))?
    {
        Disposition::SetAside
    } else {
        Disposition::Replaced
    })
}

/// A backup and its secrets. This does not look for damage beyond what it reads.
pub fn read(path: &Path) -> anyhow::Result<(BackupFile, Secrets)> {
    ensure!(!is_draft(path), "it was left by a backup that never finished; use another, and delete this one");
    ensure!(BackupFile::is_at(path)?, "it is not a backup; give a file that `tyler-server backup` wrote");
    let file = BackupFile::open(path).map_err(|_| anyhow!("it is damaged; use another backup"))?;
    ensure!(file.extras.text("format") == Some(FORMAT), "a newer release wrote it; upgrade tyler-server");
    let keys = file.extras.text("SIGNING_KEY").and_then(|text| text.parse().ok());
    let (keys, link_secret) =
        keys.zip(file.extras.text("MAGIC_LINK_SECRET")).context("its secrets are damaged; use another backup")?;
    let secrets = Secrets::new(keys, link_secret.to_owned());
    Ok((file, secrets))
}

pub fn is_draft(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(DRAFT_PREFIX))
}

pub fn remove_abandoned_drafts(folder: &Path) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file())).map(|entry| entry.path());
    for path in files.filter(|path| is_draft(path) && File::open(path).is_ok_and(|file| file.try_lock().is_ok())) {
        _ = fs::remove_file(path);
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Refusal {
    let remedy = "choose a folder that exists and that the server may write to, such as DATA_DIR; \
                  for one that only you see or may write to, stop the server first";
    Refusal::Invalid(format!("cannot write {}: {error}; {remedy}", path.display()))
}

/// Some of these may be empty, and opening and closing one would drop this process's locks on the database.
fn is_the_servers(path: &Path, settings: &Settings) -> bool {
    let is_at = |live: &Path| {
        ["", "-shm", "-wal", "-reserve"]
            .iter()
            .any(|end| is_same_file(path, format!("{}{end}", live.display()).as_ref()))
    };
    settings.database.file().and_then(|file| file.canonicalize().ok()).is_some_and(|file| is_at(&file))
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().map(|found| (found.dev(), found.ino())).ok();
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
