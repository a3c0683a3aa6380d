//! The signing keys and the link secret: given as settings, or made at first start and kept in the data folder.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::config::GivenSecrets;
use crate::crypto::key_ring::KeyRing;
use crate::crypto::token::{TokenMint, random};
use crate::store::Meta;
use crate::store::data_dir::DataDir;

pub const KEYS_FILE: &str = "signing.key";
const LINK_SECRET_FILE: &str = "link.secret";
const KEYS_MARK: &str = "signing_public_key";
const LINK_SECRET_MARK: &str = "link_secret_check";

pub struct Secrets {
    pub keys: KeyRing,
    pub tokens: TokenMint,
    pub link_secret: String,
}

/// What to do about a secret that is neither given nor stored.
#[derive(Clone, Copy)]
pub enum Missing<'a> {
    Generate(&'a DataDir),
    /// Make one up for this process alone.
    Invent,
    Refuse,
}

impl Secrets {
    pub fn new(keys: KeyRing, link_secret: String) -> Self {
        Self { keys, tokens: TokenMint::new(link_secret.clone()), link_secret }
    }

    pub fn load(
        given: &GivenSecrets,
        folder: &Path,
        meta: &Meta,
        [missing_keys, missing_link_secret]: [Missing; 2],
    ) -> anyhow::Result<Self> {
        let known_keys = if given.keys.is_some() { given.keys.clone() } else { stored_keys(folder)? };
        let keys = match known_keys {
            Some(keys) => keys,
            None => make(missing_keys, KEYS_FILE)?
                // A new key here would silently cut off every agent.
                .with_context(|| {
                    format!(
                        "the signing key that this database was used with is missing; check DATA_DIR, give \
                         SIGNING_KEY again or restore {}. To start over, take a SIGNING_KEY from `tyler-server \
                         generate-secrets` and update every agent",
                        folder.join(KEYS_FILE).display()
                    )
                })?
                .parse()
                .map_err(anyhow::Error::msg)?,
        };
        let known_secret =
            if given.link_secret.is_some() { given.link_secret.clone() } else { read(folder, LINK_SECRET_FILE)? };
        let link_secret = match known_secret {
            Some(secret) => secret,
            None => make(missing_link_secret, LINK_SECRET_FILE)?.with_context(|| {
                format!(
                    "{} is missing; check DATA_DIR, or give MAGIC_LINK_SECRET again. If it is lost, the server makes a \
                     new one as it starts, which ends every link, sign-in and device token",
                    folder.join(LINK_SECRET_FILE).display()
                )
            })?,
        };
        let secrets = Self::new(keys, link_secret);

        if secrets.has_other_keys_than(meta) {
            tracing::warn!(
                "SIGNING_KEY is not the one last used; agents refuse its snapshots until their SERVER_PUBLIC_KEY is {}",
                secrets.keys.newest()
            );
        }
        if meta.text(LINK_SECRET_MARK).is_some_and(|last| last != secrets.link_secret_mark()) {
            tracing::warn!(
                "MAGIC_LINK_SECRET is not the one last used; links and cookies made under one fail under the other"
            );
        }
        Ok(secrets)
    }

    pub fn has_other_keys_than(&self, meta: &Meta) -> bool {
        meta.text(KEYS_MARK).is_some_and(|last| self.keys.public().iter().all(|key| key.to_string() != last))
    }

    /// Harmless values by which the database recognises these secrets.
    pub fn marks(&self) -> [(&'static str, String); 2] {
        [key_mark(&self.keys), (LINK_SECRET_MARK, self.link_secret_mark())]
    }

    fn link_secret_mark(&self) -> String {
        self.tokens.seal("mark", "")
    }
}

/// Whether a database has been used with secrets.
pub fn are_marked_in(meta: &Meta) -> bool {
    meta.text(KEYS_MARK).is_some()
}

pub fn key_mark(keys: &KeyRing) -> (&'static str, String) {
    (KEYS_MARK, keys.newest().to_string())
}

pub fn store_keys(data_dir: &DataDir, keys: &KeyRing) -> anyhow::Result<()> {
    data_dir.write_secret(KEYS_FILE, &keys.reveal())
}

fn stored_keys(data_dir: &Path) -> anyhow::Result<Option<KeyRing>> {
    let damaged =
        |error| anyhow!("{} is damaged: {error}; restore it from a backup", data_dir.join(KEYS_FILE).display());
    read(data_dir, KEYS_FILE)?.map(|text| text.parse().map_err(damaged)).transpose()
}

fn read(data_dir: &Path, name: &str) -> anyhow::Result<Option<String>> {
    let path = data_dir.join(name);
    match std::fs::read_to_string(&path) {
        Ok(text) if text.trim().len() < 32 => {
            bail!("{} is too short to be a secret; restore it from a backup", path.display())
        }
        Ok(text) => Ok(Some(text.trim().to_owned())),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => {
            Err(error).with_context(|| format!("cannot read {}; run as the user that owns it", path.display()))
        }
    }
}

fn make(missing: Missing, name: &str) -> anyhow::Result<Option<String>> {
    let secret = new_secret();
    match missing {
        Missing::Generate(data_dir) => data_dir.write_secret(name, &format!("{secret}\n")).map(|()| Some(secret)),
        Missing::Invent => Ok(Some(secret)),
        Missing::Refuse => Ok(None),
    }
}

fn new_secret() -> String {
    STANDARD.encode(random::<32>())
}

/// New secrets, as the lines of an env file.
pub fn generate_settings() -> String {
    format!("SIGNING_KEY={}\nMAGIC_LINK_SECRET={}\n", new_secret(), new_secret())
}

/// The files, with their contents, that the data folder lacks of a backup's secrets. None may be replaced.
pub fn to_restore(
    given: &GivenSecrets,
    data_dir: &DataDir,
    Secrets { keys, link_secret, .. }: &Secrets,
) -> anyhow::Result<Vec<(&'static str, String)>> {
    let secrets = [
        ("SIGNING_KEY", KEYS_FILE, given.keys.as_ref().map(KeyRing::reveal), keys.reveal()),
        ("MAGIC_LINK_SECRET", LINK_SECRET_FILE, given.link_secret.clone(), format!("{link_secret}\n")),
    ];
    let mut missing = Vec::new();
    for (setting, file, given, wanted) in secrets {
        match (given, read(data_dir.path(), file)?) {
            (Some(given), _) if given.trim() != wanted.trim() => bail!(
                "{setting} is not the one in the backup; set it to what \
                 `sqlite3 FILE \"SELECT value FROM backup WHERE name = '{setting}'\"` prints"
            ),
            (None, Some(stored)) if stored != wanted.trim() => bail!(
                "{} is not the one in the backup, and a restore never replaces it; move it aside",
                data_dir.path().join(file).display()
            ),
            (None, None) => missing.push((file, wanted)),
            _ => {}
        }
    }
    Ok(missing)
}
