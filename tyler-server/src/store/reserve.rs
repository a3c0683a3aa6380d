//! Disk space that is held back, so that a revoke can be stored when nothing else can.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, statvfs};

use crate::crypto::token::random;
use crate::store::data_dir::{create_private, give_to_folder_owner};

const BYTES: u64 = 2 << 20;
/// Room for a few changes. With less left, the disk counts as full.
const HEADROOM: u64 = 128 << 10;
/// On a very small disk, neither takes more than this share.
const LARGEST_SHARE: u64 = 16;
/// For the write-ahead log, its index, the admin socket and a new signing key.
const SPARE_FILES: u64 = 4;

/// A file beside the database.
pub struct DiskReserve {
    path: PathBuf,
    folder: PathBuf,
    bytes: u64,
    headroom: u64,
}

impl DiskReserve {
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

    pub fn has_room_to_refill(&self) -> bool {
        self.free_bytes() >= (self.bytes + self.headroom).saturating_sub(self.length().unwrap_or(0))
    }

    /// Returns whether it is whole again, with room to spare. Only writing shows that under a quota.
    pub fn refill(&self) -> bool {
        if !self.has_room_to_refill() {
            return false;
        }
        let length = self.length();
        let Ok(mut file) = self.open() else { return true };
        let is_written = append(&mut file, (self.bytes + self.headroom).saturating_sub(length.unwrap_or(0)));
        _ = match (is_written, length) {
            (true, _) => file.set_len(self.bytes),
            (false, Some(length)) => file.set_len(length),
            (false, None) => fs::remove_file(&self.path),
        };
        is_written
    }

    /// Frees a part that doubles with each attempt. False once it is empty, or without `takes_all`, half empty.
    pub fn release(&self, attempt: u32, takes_all: bool) -> bool {
        let floor = if takes_all { 0 } else { self.bytes / 2 };
        let Some(length) = self.length().filter(|length| *length > floor) else { return false };
        let part = (self.headroom / 4).saturating_mul(2_u64.saturating_pow(attempt));
        self.open().and_then(|file| file.set_len(length.saturating_sub(part.max(1)).max(floor))).is_ok()
    }

    /// Lets `work` use half of it, and then holds what is left.
    pub fn lending_half<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let outcome = self.release(u32::MAX, false).then(work)?;
        self.take_back();
        Some(outcome)
    }

    /// Holds what a change has left over, before another program takes it.
    pub fn take_back(&self) {
        if let Some((length, mut file)) = self.length().zip(self.open().ok()) {
            append(&mut file, self.bytes.saturating_sub(length));
        }
    }

    /// Keeps empty files, since a disk can also run out of those.
    pub fn hold_spare_files(&self) {
        self.spare_files().for_each(|path| _ = create_private(&path));
    }

    /// Returns whether any made way.
    pub fn release_spare_files_if_needed(&self) -> bool {
        self.free_files() < SPARE_FILES && self.spare_files().filter(|path| fs::remove_file(path).is_ok()).count() > 0
    }

    fn spare_files(&self) -> impl Iterator<Item = PathBuf> {
        (1..=SPARE_FILES).map(|number| self.folder.join(format!(".tyler-spare-{number}")))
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
    pub fn free_files(&self) -> u64 {
        statvfs(&self.folder).ok().filter(|disk| disk.f_files > 0).map_or(u64::MAX, |disk| disk.f_favail)
    }

    /// Likewise.
    pub fn free_bytes(&self) -> u64 {
        let Some(disk) = statvfs(&self.folder).ok().filter(|disk| disk.f_blocks > 0) else { return u64::MAX };
        let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
        blocks.saturating_mul(disk.f_frsize)
    }
}

/// Returns whether all was written. The bytes are random, since a file system may store zeros in no space at all.
fn append(file: &mut File, bytes: u64) -> bool {
    (0..bytes.div_ceil(4096)).all(|_| file.write_all(&random::<4096>()).is_ok())
}
