//! What tells one install from another. Its database, its data folder and its backups all carry the id.

use std::path::Path;

use crate::crypto::token::{hex, hmac_sha256, random};
use crate::store::data_dir::DataDir;
use crate::store::secrets::Secrets;
use crate::store::{Store, StoreError};

/// The id's name in the table `meta`.
pub const META: &str = "install";
pub const FILE: &str = "install.id";
const BYTES: usize = 12;

pub struct Identity {
    pub id: String,
    /// False for data that a release without ids wrote last.
    pub is_stored: bool,
    created_at: String,
}

impl Identity {
    /// Data without an id gets one that follows from it, so that all its copies come to the same.
    pub fn of(store: &mut Store, secrets: &Secrets) -> Result<Self, StoreError> {
        let (stored, created_at) = (store.meta()?.text(META).map(str::to_owned), store.created_at()?);
        let derived = || hex(&hmac_sha256(secrets.link_secret.as_bytes(), created_at.as_bytes())[..BYTES]);
        Ok(Self { is_stored: stored.is_some(), id: stored.unwrap_or_else(derived), created_at })
    }

    /// Where one has no id, the keys tell. A new database may be given old keys, so their age must agree too.
    pub fn is_same_as(&self, other: &Self, shares_a_key: bool) -> bool {
        self.id == other.id
            || (!(self.is_stored && other.is_stored) && shares_a_key && self.created_at == other.created_at)
    }
}

pub fn new_id() -> String {
    hex(&random::<BYTES>())
}

pub fn of_folder(folder: &Path) -> Option<String> {
    std::fs::read_to_string(folder.join(FILE)).ok().map(|text| text.trim().to_owned()).filter(|id| !id.is_empty())
}

pub fn give_to_folder(data_dir: &DataDir, id: &str) -> anyhow::Result<()> {
    if of_folder(data_dir.path()).as_deref() == Some(id) {
        Ok(())
    } else {
        data_dir.write_secret(FILE, &format!("{id}\n"))
    }
}
