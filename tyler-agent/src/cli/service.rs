//! The package's systemd unit, and the user that it runs as.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Context;
use tyler_settings::host::{self, systemctl};

use super::INSTALLED_SETTINGS;

const UNIT: &str = "tyler-agent.service";
/// Of its user and its group.
pub const ACCOUNT: &str = "tyler-agent";
/// The unit's `ProtectHome` and `PrivateTmp` hide these.
const HIDDEN: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];

/// Whether the unit takes its settings from `path`, which is absolute.
pub fn reads(path: &Path) -> bool {
    let installed = Path::new(INSTALLED_SETTINGS);
    path == installed || installed.canonicalize().is_ok_and(|it| path.canonicalize().is_ok_and(|path| path == it))
}

/// Whether systemd runs here, and has a unit that takes its settings from `path`.
pub fn runs_with(path: &Path) -> bool {
    reads(path) && host::runs_systemd() && systemctl("cat", UNIT).is_ok()
}

pub fn enable() -> anyhow::Result<()> {
    systemctl("enable", UNIT)
}

/// Returns once the agent's rules are in force.
pub fn restart() -> anyhow::Result<()> {
    systemctl("restart", UNIT).context("the agent did not start, and `journalctl -u tyler-agent` says why")
}

pub fn user() -> Option<u32> {
    host::user_id(ACCOUNT)
}

pub fn group() -> Option<u32> {
    host::group_id(ACCOUNT)
}

pub fn can_read(path: &Path) -> bool {
    let (user, group) = (user(), group());
    let allows = |path: &Path, bit: u32| {
        fs::metadata(path).is_ok_and(|it| {
            let shift = if Some(it.uid()) == user { 6 } else { 3 * u32::from(Some(it.gid()) == group) };
            it.mode() & (bit << shift) != 0
        })
    };
    let is_reachable = |path: &Path| {
        !HIDDEN.iter().any(|folder| path.starts_with(folder)) && path.ancestors().skip(1).all(|it| allows(it, 1))
    };
    is_reachable(path) && path.canonicalize().is_ok_and(|real| is_reachable(&real) && allows(&real, 4))
}
