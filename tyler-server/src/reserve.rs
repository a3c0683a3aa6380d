//! Disk space that is held back, so that a revoke can be stored when nothing else can.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, statvfs};

use crate::data_dir::give_to_folder_owner;
use crate::token::random;

const BYTES: u64 = 2 << 20;
/// Room for a few changes. With less left, the disk counts as full.
const HEADROOM: u64 = 128 << 10;
/// On a very small disk, neither takes more than this share.
const LARGEST_SHARE: u64 = 16;

/// A file beside the database.
pub struct Reserve {
    path: PathBuf,
    folder: PathBuf,
    bytes: u64,
    headroom: u64,
}

impl Reserve {
    pub fn beside(database: &Path) -> Self {
        let database = database.canonicalize().unwrap_or(database.into());
        let folder = database.parent().unwrap_or(&database).to_owned();
        let size = statvfs(&folder).map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let most = if size == 0 { u64::MAX } else { size / LARGEST_SHARE };
        let path = format!("{}-reserve", database.display()).into();
        Self { path, folder, bytes: BYTES.min(most), headroom: HEADROOM.min(most) }
    }

    pub fn is_disk_full(&self) -> bool {
        self.free_bytes() < self.headroom
    }

    /// Whether some of it has been released.
    pub fn is_used(&self) -> bool {
        self.length().is_some_and(|length| length < self.bytes)
    }

    /// Returns whether it is whole again, with room to spare. Only writing shows that under a quota.
    pub fn refill(&self) -> bool {
        let (length, wanted) = (self.length(), self.bytes + self.headroom);
        let missing = wanted.saturating_sub(length.unwrap_or(0));
        if self.free_bytes() < missing {
            return false;
        }
        let Ok(mut file) = self.open() else { return true };
        // Random, since a file system may store zeros in no space at all.
        let is_written = (0..missing.div_ceil(4096)).all(|_| file.write_all(&random::<4096>()).is_ok());
        _ = match (is_written, length) {
            (true, _) => file.set_len(self.bytes),
            (false, Some(length)) => file.set_len(length),
            (false, None) => fs::remove_file(&self.path),
        };
        is_written
    }

    /// Frees a part, or twice the part before: another program may take whatever is left over. False once it is empty.
    pub fn release(&self, attempt: u32) -> bool {
        let Some(length) = self.length().filter(|length| *length > 0) else { return false };
        let part = (self.headroom / 2).saturating_mul(2_u64.saturating_pow(attempt));
        self.open().and_then(|file| file.set_len(length.saturating_sub(part.max(1)))).is_ok()
    }

    fn open(&self) -> io::Result<File> {
        let flags = OFlags::NOFOLLOW.bits().cast_signed();
        let is_new = self.length().is_none();
        let file = File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(&self.path)?;
        if is_new {
            give_to_folder_owner(&file, &self.folder);
        }
        Ok(file)
    }

    fn length(&self) -> Option<u64> {
        self.path.symlink_metadata().ok().map(|file| file.len())
    }

    /// Endless on a file system that does not tell.
    fn free_bytes(&self) -> u64 {
        let Some(disk) = statvfs(&self.folder).ok().filter(|disk| disk.f_blocks > 0) else { return u64::MAX };
        let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
        blocks.saturating_mul(disk.f_frsize)
    }
}
