//! The data folder, held by one process at a time.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::{StatVfsMountFlags, statvfs};
use tyler_settings::system::with_short_path;

const SOCKET: &str = "tyler.sock";
/// The kernel's limit on the path of a Unix socket.
const LONGEST_SOCKET_PATH: usize = 107;

pub struct DataDir {
    path: PathBuf,
    /// The open folder carries the lock. None if it is not held, as when there is no such folder.
    lock: Option<File>,
    is_left_alone: bool,
}

impl DataDir {
    /// None if another process holds it.
    pub fn lock(path: &Path, may_create: bool) -> anyhow::Result<Option<Self>> {
        if !may_create && path.try_exists().is_ok_and(|exists| !exists) {
            return Ok(Some(Self::unheld(path)));
        }
        let folder = create_folder(path).and_then(|()| File::open(path));
        let remedy = || format!("cannot use {}; set DATA_DIR to a folder that this user may write to", path.display());
        let folder = folder.with_context(remedy)?;
        match folder.try_lock() {
            Ok(()) => Ok(Some(Self { path: path.to_owned(), lock: Some(folder), is_left_alone: false })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).with_context(remedy),
        }
    }

    pub fn unheld(path: &Path) -> Self {
        Self { path: path.to_owned(), lock: None, is_left_alone: false }
    }

    /// When it was claimed.
    pub fn exists(&self) -> bool {
        self.lock.is_some()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// From now on nothing is written, since the data only stand in for missing ones.
    pub fn leave_alone(&mut self) {
        self.is_left_alone = true;
    }

    /// Replaces a file whole or not at all, readable by its owner alone.
    pub fn write_secret(&self, name: &str, contents: &str) -> anyhow::Result<()> {
        if self.is_left_alone {
            return Ok(());
        }
        let (path, draft) = (self.path.join(name), self.path.join(format!("{name}.new")));
        let write = || -> io::Result<()> {
            create_folder(&self.path)?;
            let _ = fs::remove_file(&draft);
            let mut file = create_private(&draft)?;
            give_to_folder_owner(&file, &self.path);
            file.write_all(contents.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.path)?.sync_all()
        };
        let outcome = write().inspect_err(|_| _ = fs::remove_file(&draft));
        outcome.with_context(|| format!("cannot write {}; check the disk and the folder's permissions", path.display()))
    }
}

pub fn is_on_read_only_disk(path: &Path) -> bool {
    statvfs(path).is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::RDONLY))
}

pub fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Makes a file that only its owner can read. It follows no link that was left under the name.
pub fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

/// What root makes in another user's folder must be that user's, or their server could not open it.
pub fn give_to_folder_owner(file: &File, folder: &Path) {
    if rustix::process::geteuid().is_root()
        && let Ok(folder) = folder.join(".").metadata()
    {
        // Some file systems and containers allow no change of owner; the file is still of use to root.
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
}

/// Calls `use_path` with a path to the admin socket that is short enough however deep the folder is.
pub fn with_socket_path<T>(data_dir: &Path, use_path: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = data_dir.join(SOCKET);
    if path.as_os_str().len() <= LONGEST_SOCKET_PATH {
        return use_path(&path);
    }
    with_short_path(data_dir, SOCKET, use_path)
}
