//! Opening an install's data: to create it, to change it, or only to read it.

mod backup_file;
mod data_lock;
mod disk_wait;
mod identity;
mod restore;

use std::path::{self, Path};

use anyhow::{Context, bail, ensure};

pub use self::backup_file::{Draft, is_draft, remove_abandoned_drafts};
pub use self::data_lock::{Busy, DataLock};
pub use self::disk_wait::DiskWait;
use self::identity::Identity;
pub use self::restore::restore;
use crate::access::{Email, Refusal};
use crate::config::Settings;
use crate::crypto::token::{hex, random};
use crate::store::reserve::DiskReserve;
use crate::store::secrets::{self, KEYS_FILE, Missing, Secrets};
use crate::store::{Meta, SCHEMA, Store};

/// In `meta`: where the server's socket is.
const DATA_DIR: &str = "data_dir";
/// In `meta`: the admins of the last start, one on each line.
pub const ADMINS: &str = "admins";
/// In `meta`: the release that first served these data, or `UNRECORDED` for one before 0.4.0.
const FIRST_RELEASE: &str = "first_release";
const UNRECORDED: &str = "unrecorded";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The server itself, which makes what is missing.
    Serve,
    /// A command that adds something, and so may be the first.
    Create,
    Write,
    /// Writes nothing, and leaves an older schema as it is.
    Read,
}

pub struct Install {
    pub store: Store,
    pub secrets: Secrets,
    pub id: String,
    pub mode: Mode,
    /// What `meta` lacks or has outdated. It is stored with the first change.
    pub marks: Vec<(&'static str, String)>,
    pub disk_wait: Option<DiskWait>,
    /// Whether there are no data, and these end with the process.
    pub is_stand_in: bool,
    pub data_lock: DataLock,
}

/// A database that has tables, and belongs with the secrets.
pub struct Found {
    pub store: Store,
    pub schema: usize,
    pub secrets: Secrets,
    identity: Identity,
}

/// Changes nothing, unless it is told to make secrets. None if there are no data, and no sign that there should be.
fn find(settings: &Settings, mode: Mode, makes_secrets: Missing) -> anyhow::Result<Option<Found>> {
    let (database, folder) = (&settings.database, &settings.data_dir);
    let mut store = database.may_exist().then(|| Store::connect(database, mode == Mode::Read)).transpose()?;
    let schema = store.as_mut().map_or(Ok(0), Store::schema_version)?;
    let Some(mut store) = store.filter(|_| schema > 0) else {
        let signs: Vec<_> = [KEYS_FILE, identity::FILE].into_iter().filter(|name| folder.join(name).exists()).collect();
        ensure!(
            signs.is_empty(),
            "{} belongs to an install, but the database {database} is missing or empty; check DATABASE_URL, or run \
             `tyler-server restore FILE`. To start with no data, move {} out of that folder",
            folder.display(),
            signs.join(" and ")
        );
        return Ok(None);
    };
    let meta = store.meta()?;
    let was_used = secrets::are_marked_in(&meta) || store.has_agents()?;
    let for_keys = if was_used { Missing::Refuse } else { makes_secrets };
    let for_links = if mode == Mode::Serve { makes_secrets } else { for_keys };
    let secrets = Secrets::load(&settings.secrets, folder, &meta, [for_keys, for_links])?;
    let identity = Identity::of(&mut store, &secrets)?;
    let is_of_another = |id: String| id != identity.id && (identity.is_stored || secrets.has_other_keys_than(&meta));
    ensure!(
        !identity::of_folder(folder).is_some_and(is_of_another),
        "{database} and {} belong to different installs; check DATABASE_URL and DATA_DIR. To use them together all \
         the same, delete {} there",
        folder.display(),
        identity::FILE
    );
    Ok(Some(Found { store, schema, secrets, identity }))
}

/// Looks at the data without holding them, as a server may be running.
pub fn inspect(settings: &Settings) -> anyhow::Result<Option<Found>> {
    find(settings, Mode::Read, Missing::Invent)
}

/// The folder and the id of the server that last ran on the database.
pub fn last_server(settings: &Settings) -> Option<(path::PathBuf, String)> {
    let meta = Store::connect(&settings.database, true).and_then(|mut store| store.meta()).ok()?;
    Some((meta.text(DATA_DIR)?.into(), meta.text(identity::META)?.into()))
}

impl Install {
    /// With `may_be_empty`, missing data are not created: empty ones in memory stand in for them.
    pub fn open(settings: &Settings, mut data_lock: DataLock, mode: Mode, may_be_empty: bool) -> anyhow::Result<Self> {
        let (database, may_create) = (&settings.database, matches!(mode, Mode::Serve | Mode::Create));
        let file = database.file().filter(|_| mode != Mode::Read);
        data_lock.lent = file.map(DiskReserve::beside).filter(DiskReserve::release_spare_files_if_needed);
        let mut disk_wait = file.and_then(DiskWait::before_opening);
        if let Some(wait) = disk_wait.as_ref().filter(|_| mode != Mode::Serve) {
            bail!("nothing was changed, as {wait}");
        }
        let only_reads = mode == Mode::Read || disk_wait.is_some();
        let makes_secrets = if mode == Mode::Read { Missing::Invent } else { Missing::Generate(&data_lock.data_dir) };
        let found = if data_lock.found_nothing {
            None
        } else {
            find(settings, if only_reads { Mode::Read } else { mode }, makes_secrets)?
        };
        let found = match found {
            Some(found) => found,
            None if may_be_empty => {
                data_lock.data_dir.leave_alone();
                let Found { store, secrets, identity, .. } = begin(settings, Store::in_memory()?, Missing::Invent)?;
                return Ok(Self {
                    store,
                    secrets,
                    id: identity.id,
                    mode,
                    marks: Vec::new(),
                    disk_wait,
                    is_stand_in: true,
                    data_lock,
                });
            }
            None if may_create => {
                data_lock.create(database)?;
                begin(settings, Store::create(database)?, Missing::Generate(&data_lock.data_dir))?
            }
            None => bail!(
                "there are no data in {database}; run this in the server's folder, or give its DATA_DIR or --env-file"
            ),
        };
        // A release that stores no id does not lock the file either.
        ensure!(
            matches!(mode, Mode::Serve | Mode::Read) || found.identity.is_stored || !data_lock.is_open_elsewhere(),
            "another program has {database} open, and a server of an earlier release would miss this change; give \
             that server's DATA_DIR, or restart it"
        );
        let Found { mut store, schema, secrets, identity: Identity { id, .. } } = found;
        if !only_reads && let Err(error) = upgrade(&mut store, &secrets, schema, settings) {
            let wait = database.file().filter(|_| schema < SCHEMA).and_then(DiskWait::if_too_full).ok_or(error)?;
            ensure!(mode == Mode::Serve, "nothing was changed, as {wait}");
            disk_wait = Some(wait);
        }
        let mut new_marks = Vec::new();
        if disk_wait.is_some() || (only_reads && schema < SCHEMA) {
            store = store.upgraded_copy()?;
        } else if !only_reads {
            if database.file().is_some() && (mode == Mode::Serve || settings.data_dir.join(KEYS_FILE).exists()) {
                // On a full disk the next start makes up for it.
                _ = identity::give_to_folder(&data_lock.data_dir, &id);
            }
            new_marks = marks(settings, mode, &secrets, &id, &store.meta()?);
        }
        Ok(Self { store, secrets, id, mode, marks: new_marks, disk_wait, is_stand_in: false, data_lock })
    }
}

/// Readies the database for changes. On a full disk a small one may still fit in the reserve.
fn upgrade(store: &mut Store, secrets: &Secrets, schema: usize, settings: &Settings) -> anyhow::Result<()> {
    let mut has_copy = schema == SCHEMA;
    let mut attempt = || {
        if !has_copy {
            keep_copy(store, secrets, schema, settings)?;
            has_copy = true;
        }
        anyhow::Ok(store.migrate()?)
    };
    let Err(error) = attempt() else { return Ok(()) };
    let full = settings.database.file().filter(|file| schema < SCHEMA && DiskWait::if_too_full(file).is_some());
    full.and_then(|file| DiskReserve::beside(file).lending_half(attempt)).unwrap_or(Err(error))
}

/// The secrets come after the tables, so that a crash between them does not look like a lost database.
fn begin(settings: &Settings, mut store: Store, makes_secrets: Missing) -> anyhow::Result<Found> {
    store.migrate()?;
    let secrets = Secrets::load(&settings.secrets, &settings.data_dir, &Meta::default(), [makes_secrets; 2])?;
    let [keys, links] = secrets.marks();
    store.set_meta(&[keys, links, (identity::META, identity::new_id())])?;
    Ok(Found { identity: Identity::of(&mut store, &secrets)?, store, schema: SCHEMA, secrets })
}

fn marks(settings: &Settings, mode: Mode, secrets: &Secrets, id: &str, meta: &Meta) -> Vec<(&'static str, String)> {
    let mut marks = vec![(identity::META, id.to_owned())];
    if mode == Mode::Serve || !secrets::are_marked_in(meta) {
        marks.extend(secrets.marks());
    }
    if mode == Mode::Serve {
        marks.push((ADMINS, settings.policy.admins.iter().map(Email::as_str).collect::<Vec<_>>().join("\n")));
        marks.push((FIRST_RELEASE, first_release(meta).to_owned()));
        marks.push(("base_url", settings.base_url.to_string()));
        marks.push(("standing_lifetime", settings.policy.standing_lifetime.to_string()));
        marks.push(("ipv6_prefix", settings.policy.ipv6_prefix.to_string()));
        marks.extend(path::absolute(&settings.data_dir).map(|folder| (DATA_DIR, folder.display().to_string())));
    }
    marks.retain(|(name, value)| meta.text(name) != Some(value));
    marks
}

fn first_release(meta: &Meta) -> &str {
    let has_served = meta.text("base_url").is_some();
    meta.text(FIRST_RELEASE).unwrap_or(if has_served { UNRECORDED } else { env!("CARGO_PKG_VERSION") })
}

pub fn has_served_before_0_4(meta: &Meta) -> bool {
    first_release(meta) == UNRECORDED
}

/// The release that wrote the database can restore this.
fn keep_copy(store: &mut Store, secrets: &Secrets, schema: usize, settings: &Settings) -> anyhow::Result<()> {
    let folder = settings.database.file().and_then(Path::parent).unwrap_or(&settings.data_dir);
    let mut path = path::absolute(folder.join(format!("schema-{schema}.backup")))?;
    let mut write = || {
        crate::store::data_dir::create_folder(path.parent().unwrap_or(folder))?;
        let draft = match Draft::begin(&path, settings, store, secrets) {
            // What is there must be kept, and nobody is at hand to choose another name.
            Err(error) if matches!(error.downcast_ref(), Some(Refusal::Conflict(_))) => {
                path.add_extension(hex(&random::<4>()));
                Draft::begin(&path, settings, store, secrets)
            }
            draft => draft,
        };
        draft?.given_to_folder_owner().finish(store, secrets)
    };
    write().context("the database was not upgraded, since no copy of it could be kept")?;
    tracing::info!("upgrading the database from schema {schema}; {} holds it as it was", path.display());
    Ok(())
}
