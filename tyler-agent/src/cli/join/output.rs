//! Where `join` writes.

use std::path::Path;

use anyhow::{Context, ensure};
use tyler_settings::draft::{Draft, make_folder_for};

use crate::cli::service;

/// An empty file that has the owner and mode that `path` is to have.
pub fn draft(path: &Path) -> anyhow::Result<Draft> {
    let (shown, is_packages) = (path.display(), service::reads(path));
    ensure!(
        !path.is_dir() && !path.to_string_lossy().ends_with('/'),
        "{shown} is a folder, and --output takes a file; name one, like {}",
        path.join("agent.env").display()
    );
    ensure!(
        path.symlink_metadata().is_err(),
        "{shown} exists already, and is never overwritten. To change the ports, use `tyler-agent guard add` or \
         `remove`. To join anew, first run `sudo mv {shown} {shown}.old`, or name another file with --output"
    );
    if is_packages {
        _ = make_folder_for(path);
    }
    let unwritable = || {
        let remedy = match path.parent().filter(|folder| folder.try_exists().is_ok_and(|exists| !exists)) {
            Some(folder) => format!("make the folder {}", folder.display()),
            None if rustix::process::geteuid().is_root() => "check its folder and the disk".into(),
            None => "run this as root".into(),
        };
        format!("cannot write {shown}; {remedy}, or name another file with --output")
    };
    let draft = Draft::new(path).with_context(unwritable)?;
    let shared = service::group().map_or(Ok(()), |group| draft.give_to(None, group, 0o640));
    // Any other file may well be for its maker alone.
    if is_packages {
        shared.with_context(unwritable)?;
    }
    Ok(draft)
}
