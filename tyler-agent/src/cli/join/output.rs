//! Where `join` writes.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, ensure};
use tyler_settings::draft::Draft;

use crate::cli::service;

/// An empty file that has the owner and mode that `path` is to have.
pub fn draft(path: &Path) -> anyhow::Result<Draft> {
    let (shown, is_packages) = (path.display(), service::reads(path));
    ensure!(
        path.symlink_metadata().is_err(),
        "{shown} exists already, and is never overwritten. To change the ports, use `tyler-agent guard add` or \
         `remove`. To join anew, first run `sudo mv {shown} {shown}.old`, or name another file with --output"
    );
    // A tarball does not bring the folder.
    if let Some(folder) = path.parent().filter(|folder| is_packages && !folder.exists()) {
        _ = fs::create_dir(folder).and_then(|()| fs::set_permissions(folder, Permissions::from_mode(0o755)));
    }
    let unwritable = || format!("cannot write {shown}; run this as root, or name another file with --output");
    let draft = Draft::new(path).with_context(unwritable)?;
    let shared = service::group().map_or(Ok(()), |group| draft.give_to(None, group, 0o640));
    // Any other file may well be for its maker alone.
    if is_packages {
        shared.with_context(unwritable)?;
    }
    Ok(draft)
}
