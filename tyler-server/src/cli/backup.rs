//! `backup`, whose file the server may write as another user, and with another view of the folders.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use anyhow::{Result, ensure};
use axum::http::Method;
use rustix::fs::{Mode, OFlags};
use rustix::process::geteuid;
use serde_json::json;

use super::client::Client;
use super::progress::Progress;
use crate::store::install;

pub async fn run(path: &Path, client: &mut Client) -> Result<String> {
    let folder = path.parent().unwrap_or(path);
    let listed = folder.to_owned();
    let files = move || listed.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let _progress = Progress::writing("Backing up", move || files().filter(|file| install::is_draft(file)).collect());
    client.shows_progress = false;

    let before = version_of(path);
    let lent = client.server_user().and_then(|user| lend_empty_file(path, folder, user));
    let outcome = client.call(Method::POST, "backup", json!({ "path": path })).await;
    if let Some(file) = lent {
        _ = fchown(file, Some(geteuid().as_raw()), None);
    }
    let text = outcome?;
    // A path whose folder is not here can only have been meant as the server sees it.
    ensure!(
        !folder.is_dir() || before.is_none() || version_of(path) != before,
        "there is NO new backup at {}: the server has a {} of its own, as under systemd or in a container, and what it \
         wrote there may not last; choose a folder that both see, such as DATA_DIR, or stop the server first",
        path.display(),
        folder.display()
    );
    Ok(text)
}

/// Changes whenever a file is put at `path`. `None` if this user may not look.
fn version_of(path: &Path) -> Option<(u64, i64, i64)> {
    match path.symlink_metadata() {
        Ok(file) => Some((file.ino(), file.mtime(), file.mtime_nsec())),
        Err(error) => (error.kind() == ErrorKind::NotFound).then(Default::default),
    }
}

/// In a sticky folder only a file's owner may replace it, and `mktemp` has made this one as root.
fn lend_empty_file(path: &Path, folder: &Path, user: u32) -> Option<File> {
    let is_placeholder = |found: io::Result<Metadata>| {
        found.is_ok_and(|it| it.is_file() && it.len() == 0 && it.nlink() == 1 && it.uid() == geteuid().as_raw())
    };
    let is_sticky = Mode::from_raw_mode(folder.metadata().ok()?.mode()).contains(Mode::SVTX);
    if !is_sticky || user == geteuid().as_raw() || !is_placeholder(path.symlink_metadata()) {
        return None;
    }
    // Others can write in this folder, so the open file is checked again.
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    (is_placeholder(file.metadata()) && fchown(&file, Some(user), None).is_ok()).then_some(file)
}
