//! `STATE_DIR`: the lock that keeps a second agent out, and how files in it are written.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;
use tyler_settings::text;

/// A file and not the folder itself, which any user who may list it could lock.
const LOCK: &str = "lock";
/// Long enough for a `restore`, or an agent that is stopping, to finish.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_JSON_BYTES: u64 = 16 << 20;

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
        let deadline = Instant::now() + LOCK_TIMEOUT;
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
}

/// An empty file whose presence says something. It fits on a full disk.
pub struct Marker(PathBuf);

impl Marker {
    pub fn new(directory: &Path, name: &str) -> Self {
        Self(directory.join(name))
    }

    pub fn is_set(&self) -> bool {
        self.0.exists()
    }

    pub fn set(&self) -> io::Result<()> {
        if self.is_set() { Ok(()) } else { create_file(&self.0).and_then(|_| sync_folder_of(&self.0)) }
    }

    pub fn clear(&self) -> io::Result<()> {
        if self.is_set() { fs::remove_file(&self.0).and_then(|()| sync_folder_of(&self.0)) } else { Ok(()) }
    }

    /// Clears those whose names begin with `prefix`, as far as it can.
    pub fn clear_all(directory: &Path, prefix: &str) {
        let files = fs::read_dir(directory).into_iter().flatten().flatten();
        let markers = files.filter(|file| file.file_name().to_string_lossy().starts_with(prefix));
        markers.for_each(|marker| _ = fs::remove_file(marker.path()));
    }
}

pub fn is_writable(directory: &Path) -> bool {
    let probe = directory.join("probe");
    create_file(&probe).and_then(|_| fs::remove_file(&probe)).is_ok()
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u64,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Version {
    format: u64,
}

/// `None` if the file is missing, damaged or of another format.
pub fn load_json<T: DeserializeOwned>(path: &Path, format: u64) -> Option<T> {
    let json = text::read(path, MAX_JSON_BYTES).ok()?;
    serde_json::from_str::<Version>(&json).ok().filter(|found| found.format == format)?;
    serde_json::from_str(&json).ok()
}

/// Writes only if the file differs.
pub fn save_json(path: &Path, format: u64, content: &impl Serialize) -> io::Result<()> {
    let mut bytes = serde_json::to_vec_pretty(&Versioned { format, content })?;
    bytes.push(b'\n');
    if fs::read(path).is_ok_and(|held| held == bytes) {
        return Ok(());
    }
    // Only whole, since a file that is cut short is of no use.
    let fits = || fs::metadata(path).is_ok_and(|old| bytes.len() as u64 <= old.len().next_multiple_of(old.blksize()));
    replace(path, &[&bytes])
        .or_else(|error| if fits() { overwrite(path, &[&bytes]).or(Err(error)) } else { Err(error) })
}

/// Replaces a file in one step: a crash or a full disk leaves the previous one.
pub fn replace(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    path.parent().map_or(Ok(()), create)?;
    let draft = path.with_extension("new");
    let write = || {
        let mut file = create_file(&draft)?;
        parts.iter().try_for_each(|part| file.write_all(part))?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))?;
    sync_folder_of(path)
}

/// Reuses the file's own blocks, which a full disk mostly allows.
pub fn overwrite(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    let mut file = open_own(path)?;
    parts.iter().try_for_each(|part| file.write_all(part))?;
    file.set_len(parts.iter().map(|part| part.len() as u64).sum())?;
    file.sync_all()
}

/// Root may be running this in a folder of the agent's user, so no link is followed.
pub fn open_own(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(libc::O_NOFOLLOW).open(path)
}

fn create(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)
}

/// A new, empty file that only the folder's owner can open, even if root runs a command by hand.
fn create_file(path: &Path) -> io::Result<File> {
    let create = || File::options().write(true).create_new(true).mode(0o600).open(path);
    let file = match create() {
        // Another process has just made it, and may be about to lock it.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.ends_with(LOCK) => return File::open(path),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => fs::remove_file(path).and_then(|()| create())?,
        file => file?,
    };
    let folder = fs::metadata(path.parent().unwrap_or(path))?;
    if file.metadata()?.uid() != folder.uid() {
        _ = fchown(&file, Some(folder.uid()), Some(folder.gid()));
    }
    Ok(file)
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}
