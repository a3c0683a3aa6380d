//! The signing keys and the link secret: given as settings, or made at first start and kept in the data folder.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::data_dir::DataDir;
use crate::key_ring::KeyRing;
use crate::store::Meta;
use crate::token::{TokenMint, random};

const KEYS_FILE: &str = "signing.key";
const LINK_SECRET_FILE: &str = "link.secret";
const KEYS_MARK: &str = "signing_public_key";
const LINK_SECRET_MARK: &str = "link_secret_check";

/// The secrets that came as settings.
#[derive(Clone, Default)]
pub struct GivenSecrets {
    pub keys: Option<KeyRing>,
    pub link_secret: Option<String>,
}

pub struct Secrets {
    pub keys: KeyRing,
    pub tokens: TokenMint,
    pub link_secret: String,
}

impl Secrets {
    pub fn load(given: &GivenSecrets, data_dir: &DataDir, meta: &Meta) -> anyhow::Result<Self> {
        let keys = match given.keys.clone().map_or_else(|| stored_keys(data_dir.path()), |keys| Ok(Some(keys)))? {
            Some(keys) => keys,
            // A new key here would silently cut off every agent.
            None if meta.text(KEYS_MARK).is_some() => bail!(
                "the signing key that this database was used with is missing; give SIGNING_KEY again or restore {}. \
                 To start over, take a SIGNING_KEY from `tyler-server generate-secrets` and update every agent",
                data_dir.path().join(KEYS_FILE).display()
            ),
            None => generate(data_dir, KEYS_FILE)?.parse().map_err(anyhow::Error::msg)?,
        };
        let link_secret = match given
            .link_secret
            .clone()
            .map_or_else(|| read(data_dir.path(), LINK_SECRET_FILE), |secret| Ok(Some(secret)))?
        {
            Some(secret) => secret,
            None => generate(data_dir, LINK_SECRET_FILE)?,
        };
        let secrets = Self { keys, tokens: TokenMint::new(link_secret.clone()), link_secret };

        if meta.text(KEYS_MARK).is_some_and(|last| secrets.keys.public().iter().all(|key| key.to_string() != last)) {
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

    /// Harmless values by which the database recognises these secrets.
    pub fn marks(&self) -> [(&'static str, String); 2] {
        [key_mark(&self.keys), (LINK_SECRET_MARK, self.link_secret_mark())]
    }

    fn link_secret_mark(&self) -> String {
        self.tokens.seal("mark", "")
    }
}

pub fn key_mark(keys: &KeyRing) -> (&'static str, String) {
    (KEYS_MARK, keys.newest().to_string())
}

pub fn store_keys(data_dir: &DataDir, keys: &KeyRing) -> anyhow::Result<()> {
    data_dir.write_secret(KEYS_FILE, &keys.reveal())
}

pub fn stored_keys(data_dir: &Path) -> anyhow::Result<Option<KeyRing>> {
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

fn generate(data_dir: &DataDir, name: &str) -> anyhow::Result<String> {
    let secret = new_secret();
    data_dir.write_secret(name, &format!("{secret}\n"))?;
    Ok(secret)
}

fn new_secret() -> String {
    STANDARD.encode(random::<32>())
}

/// New secrets, as the lines of an env file.
pub fn generate_settings() -> String {
    format!("SIGNING_KEY={}\nMAGIC_LINK_SECRET={}\n", new_secret(), new_secret())
}

/// Puts a backup's secrets in the data folder, except those given as settings. Replaces none.
pub fn restore(given: &GivenSecrets, data_dir: &DataDir, keys: &KeyRing, link_secret: &str) -> anyhow::Result<()> {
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
    missing.iter().try_for_each(|(file, secret)| data_dir.write_secret(file, secret))
}
