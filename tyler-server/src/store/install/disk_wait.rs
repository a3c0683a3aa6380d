//! A start on a disk that takes neither changes nor an upgrade. The server serves what is stored, and waits.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::store::data_dir::is_on_read_only_disk;
use crate::store::reserve::DiskReserve;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Beside a copy of the database, for what the upgrade itself writes.
const UPGRADE_BYTES: u64 = 256 << 10;
const UPGRADE_FILES: u64 = 8;
/// The write-ahead log, its index and the admin socket.
const OPEN_FILES: u64 = 3;

#[derive(Clone)]
pub enum DiskWait {
    ReadOnly(PathBuf),
    NoInodes(PathBuf),
    Upgrade { database: PathBuf, free_bytes: u64 },
}

impl DiskWait {
    /// None if the database can be opened for changes, as far as its disk shows.
    pub fn before_opening(database: &Path) -> Option<Self> {
        if is_on_read_only_disk(database) {
            return Some(Self::ReadOnly(database.into()));
        }
        let needs_files = database.exists() && !log_of(database).exists();
        (needs_files && DiskReserve::beside(database).free_files() < OPEN_FILES)
            .then(|| Self::NoInodes(database.into()))
    }

    /// For an upgrade that has failed. None if the disk is not to blame.
    pub fn if_too_full(database: &Path) -> Option<Self> {
        let free_bytes = 2 * size(database) + UPGRADE_BYTES;
        let wait = Self::Upgrade { database: database.into(), free_bytes };
        (!wait.is_over()).then_some(wait)
    }

    fn is_over(&self) -> bool {
        match self {
            Self::ReadOnly(database) => !is_on_read_only_disk(database),
            Self::NoInodes(database) => DiskReserve::beside(database).free_files() >= OPEN_FILES,
            Self::Upgrade { database, free_bytes } => {
                let reserve = DiskReserve::beside(database);
                reserve.free_bytes() >= *free_bytes && reserve.free_files() >= UPGRADE_FILES
            }
        }
    }

    pub async fn ended(&self) {
        while !self.is_over() {
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}

impl fmt::Display for DiskWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ReadOnly(database) => {
                write!(f, "the disk of {} is read-only; check it, and mount it for writing", database.display())
            }
            Self::NoInodes(database) => {
                write!(f, "the disk of {} has no inodes left; delete some files there", database.display())
            }
            Self::Upgrade { database, free_bytes } => write!(
                f,
                "the disk is full, and the database needs an upgrade; have {} MB and some inodes free beside {}",
                free_bytes.div_ceil(1_000_000),
                database.display()
            ),
        }
    }
}

/// With its write-ahead log.
fn size(database: &Path) -> u64 {
    [database, &log_of(database)].into_iter().flat_map(Path::metadata).map(|file| file.len()).sum()
}

fn log_of(database: &Path) -> PathBuf {
    format!("{}-wal", database.canonicalize().unwrap_or(database.into()).display()).into()
}
