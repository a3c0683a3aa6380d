//! `STATE_DIR`: the lock that keeps a second agent out, and the mark that rules were once installed.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tracing::warn;

use crate::state;

/// A file and not the folder itself, which any user who may list it could lock.
const LOCK: &str = "lock";
const MARKER: &str = "installed";
/// Long enough for a `restore`, or an agent that is stopping, to finish.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("another tyler-agent is running on {}; stop it first", .0.display())]
pub struct InUse(PathBuf);

/// The folder, held until this is dropped.
pub struct StateDir {
    path: PathBuf,
    _lock: Option<File>,
}

impl StateDir {
    /// Only another holder is an error: a broken folder must not keep the ports open.
    pub fn claim(path: &Path) -> Result<Self, InUse> {
        let lock = path.join(LOCK);
        let file = File::open(&lock).or_else(|_| create(path).and_then(|()| create_file(&lock)));
        let deadline = Instant::now() + LOCK_PATIENCE;
        let locked = match file {
            Err(error) => Err(error),
            Ok(file) => loop {
                match file.try_lock() {
                    Ok(()) => break Ok(file),
                    Err(TryLockError::Error(error)) => break Err(error),
                    Err(TryLockError::WouldBlock) if Instant::now() >= deadline => return Err(InUse(path.into())),
                    Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(50)),
                }
            },
        };
        let locked = locked.inspect_err(|error| warn!("cannot lock {}: {error}; check STATE_DIR", lock.display()));
        Ok(Self { path: path.into(), _lock: locked.ok() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_writable(&self) -> bool {
        let probe = self.path.join("probe");
        create_file(&probe).and_then(|_| fs::remove_file(&probe)).is_ok()
    }

    /// Whether rules were certainly never installed from here. A folder that could not have kept the mark proves nothing.
    pub fn is_unused(&self) -> bool {
        let is_absent =
            |name| fs::symlink_metadata(self.path.join(name)).is_err_and(|e| e.kind() == io::ErrorKind::NotFound);
        is_absent(MARKER) && is_absent(state::FILE_NAME) && self.is_writable()
    }

    /// The mark is an empty file, so that it fits on a full disk.
    pub fn mark_used(&self) {
        let marker = self.path.join(MARKER);
        if !marker.exists()
            && let Err(error) = create_file(&marker).and_then(|_| File::open(&self.path)?.sync_all())
        {
            warn!("cannot write {}: {error}; check STATE_DIR", marker.display());
        }
    }
}

pub fn create(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)
}

/// An empty file that only its owner can open.
pub fn create_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}
