//! The last policy that was put in force, and the lockout check's refusals, in `STATE_DIR`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::warn;
use tyler_settings::{Reader, text};

use crate::firewall::{self, Policy};
use crate::state_dir::{self, Marker};

const FORMAT: u64 = 1;
const FILE_NAME: &str = "policy.json";
const MAX_FILE_BYTES: u64 = 4 << 20;
/// The units of release 0.1.0 kept a copy of the settings here.
const OLD_COPY: &str = "last-good.env";
/// Set once a start has gone through.
const INSTALLED: &str = "installed";
/// Followed by the port.
const REFUSED: &str = "held-back-";

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u64,
    /// The kernel's id of the boot in which this was last in force.
    boot: String,
    settings: BTreeMap<String, String>,
    uplinks: Vec<String>,
}

pub struct Proven {
    pub policy: Policy,
    pub is_from_earlier_boot: bool,
}

pub struct Store(PathBuf);

impl Store {
    pub fn new(directory: &Path) -> Self {
        Self(directory.into())
    }

    pub fn load(&self) -> Option<Proven> {
        let path = self.0.join(FILE_NAME);
        if !path.exists() {
            let mut reader = Reader::from_file(firewall::SETTINGS, &self.0.join(OLD_COPY));
            let policy = firewall::policy(&mut reader).filter(|_| !reader.has_problems())?;
            return Some(Proven { policy, is_from_earlier_boot: false });
        }
        read(&path).inspect_err(|why| warn!("{why}")).ok()
    }

    pub fn save(&self, policy: &Policy) -> Result<(), String> {
        let path = self.0.join(FILE_NAME);
        let write = || {
            let (settings, uplinks) = (firewall::as_settings(policy), policy.uplinks.clone());
            let mut bytes = serde_json::to_vec_pretty(&Stored { format: FORMAT, boot: boot(), settings, uplinks })?;
            bytes.push(b'\n');
            if fs::read(&path).is_ok_and(|held| held == bytes) {
                return Ok(());
            }
            state_dir::replace(&path, &[&bytes])
                .or_else(|error| state_dir::overwrite(&path, &[&bytes]).or(Err(error)))?;
            // It holds the API key.
            _ = fs::remove_file(self.0.join(OLD_COPY));
            Ok(())
        };
        write().map_err(|error: io::Error| {
            let outlook = "a boot with bad settings would not bring these guards back";
            format!("cannot write {}: {error}; {outlook}; check the disk and STATE_DIR", path.display())
        })
    }

    pub fn is_installed(&self) -> bool {
        Marker::new(&self.0, INSTALLED).is_set()
    }

    pub fn mark_installed(&self) {
        self.complain(Marker::new(&self.0, INSTALLED).set());
    }

    /// The SSH ports on which a change is held back.
    pub fn refused_ports(&self) -> BTreeSet<u16> {
        let names = fs::read_dir(&self.0).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| name.to_str()?.strip_prefix(REFUSED)?.parse().ok()).collect()
    }

    pub fn set_refused(&self, port: u16, is_refused: bool) {
        let marker = Marker::new(&self.0, &format!("{REFUSED}{port}"));
        self.complain(if is_refused { marker.set() } else { marker.clear() });
    }

    fn complain(&self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            warn!("cannot write in {}: {error}; check STATE_DIR", self.0.display());
        }
    }
}

fn read(path: &Path) -> Result<Proven, String> {
    let damaged = || format!("{} is damaged or was written by a later release, and is ignored", path.display());
    let stored = serde_json::from_str::<Stored>(&text::read(path, MAX_FILE_BYTES)?).ok();
    let stored = stored.filter(|stored| stored.format == FORMAT).ok_or_else(damaged)?;
    let pairs: Vec<_> = stored.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let mut reader = Reader::from_pairs(firewall::SETTINGS, &pairs);
    let policy = Policy { uplinks: stored.uplinks, ..firewall::stored_policy(&mut reader) };
    if reader.has_problems() {
        return Err(damaged());
    }
    Ok(Proven { policy, is_from_earlier_boot: stored.boot != boot() })
}

fn boot() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::policy;

    fn full() -> Policy {
        let policy = policy(&[
            ("NFT_PORTS", "8920,22/tcp@ssh,27015-27020/udp@games"),
            ("ALWAYS_ALLOW_IPS", "10.0.0.0/8,2001:db8::1"),
            ("ALWAYS_ALLOW_INTERFACES", "wg0,br-*"),
            ("ALWAYS_ALLOW_CONTAINERS", "true"),
            ("KEEP_ESTABLISHED_PORTS", "none"),
            ("NFT_TABLE", "ip mine"),
            ("NFT_SET", "members"),
        ]);
        Policy { uplinks: vec!["br-ex".into()], ..policy }
    }

    #[test]
    fn a_format_1_file_gives_its_policy() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/policy-1");
        let proven = Store::new(&fixture).load().unwrap();
        assert_eq!((proven.policy, proven.is_from_earlier_boot), (full(), true));
    }

    #[test]
    fn what_is_saved_is_loaded_and_replaces_the_old_copy_of_the_settings() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::new(directory.path());
        assert!(store.load().is_none());
        fs::write(directory.path().join(OLD_COPY), "API_KEY_FILE=/absent\nNFT_PORTS=80\n").unwrap();
        assert_eq!(store.load().unwrap().policy, policy(&[("NFT_PORTS", "80")]));
        for policy in [full(), Policy::default()] {
            store.save(&policy).unwrap();
            let proven = store.load().unwrap();
            assert_eq!((proven.policy, proven.is_from_earlier_boot), (policy, false));
        }
        assert!(!directory.path().join(OLD_COPY).exists());
    }
}
