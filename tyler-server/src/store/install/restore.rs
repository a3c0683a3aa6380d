//! The `restore` command.

use std::path::Path;

use anyhow::{Context, anyhow, bail};

use super::identity::{self, Identity};
use super::{DataLock, backup_file};
use crate::access::time::date_and_time;
use crate::config::Settings;
use crate::config::database::Database;
use crate::store::secrets::{self, Secrets};
use crate::store::{Store, acme};

/// Replaces nothing: the database must be empty, and a secret that is there already must be the backup's.
pub fn restore(settings: &Settings, path: &Path, is_dry_run: bool) -> anyhow::Result<String> {
    let read = || {
        let (mut file, secrets) = backup_file::read(path)?;
        file.store.check_integrity().map_err(|_| anyhow!("it is damaged; use another backup"))?;
        anyhow::Ok((Identity::of(&mut file.store, &secrets)?.id, file, secrets))
    };
    let (id, mut file, secrets) = read().with_context(|| format!("cannot restore {}", path.display()))?;
    let mut data_lock = match DataLock::take(settings, !is_dry_run)? {
        Ok(data_lock) => data_lock,
        Err(busy) => bail!("a tyler-server is using {}; stop it first", busy.what(settings)),
    };
    let database = &settings.database;
    if database.may_exist() && !Store::connect(database, true)?.takes_a_restore()? {
        let remedy = match database {
            Database::Sqlite(_) => "move it and the rest of DATA_DIR aside, or set DATA_DIR to a new folder",
            Database::Turso(_) => "set TURSO_URL to a new database",
        };
        bail!("{database} already holds data, which a restore never replaces; {remedy}");
    }
    let missing = secrets::to_restore(&settings.secrets, &data_lock.data_dir, &secrets)?;
    let made_at = file.extras.text("made_at").and_then(|text| text.parse().ok());
    let advice = advice(made_at.map_or("an unknown time".into(), date_and_time), &secrets);
    if is_dry_run {
        return Ok(format!("Nothing was changed. {} can be restored into {database}.\n{advice}", path.display()));
    }
    // The secrets go first: should the database fail, the same command can be run again.
    missing.iter().try_for_each(|(name, secret)| data_lock.data_dir.write_secret(name, secret))?;
    if let Some(credentials) = file.extras.text(acme::CREDENTIALS_FILE) {
        acme::restore(&data_lock.data_dir, credentials)?;
    }
    if database.file().is_some() {
        identity::give_to_folder(&data_lock.data_dir, &id)?;
    }
    data_lock.create(database)?;
    let restored = Store::create(database)?.restore(&mut file.store, &[(identity::META, id)]);
    restored.context("the restore was cut short; mend the cause, and run it again")?;
    Ok(format!("Restored {} into {database}. The signing key is {}.\n{advice}", path.display(), secrets.keys.newest()))
}

fn advice(made_at: String, secrets: &Secrets) -> String {
    let mut old_keys: Vec<String> = secrets.keys.public().iter().map(ToString::to_string).collect();
    old_keys.pop();
    let mut keys = String::new();
    if !old_keys.is_empty() {
        keys = format!(
            "It was made during a key rotation, so the old key {} signs again. If you had retired it, run \
             `tyler-server key retire` before you start the server.\n",
            old_keys.join(" and ")
        );
    }
    keys += &format!(
        "If you have retired the key {} since, agents refuse it until you run `tyler-agent reset-trust` on each.",
        secrets.keys.newest()
    );
    format!(
        "The backup is of {made_at}, and everything since is undone. Repeat each removal of a member, device, phone, \
         passkey, connected account, grant or agent, each block, and each change of a list's policy, or \
         those people get in again.\n{keys}"
    )
}
