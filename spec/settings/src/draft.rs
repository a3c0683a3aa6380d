//! Writing a settings file so that a reader sees the old one or the new one, never a part.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

/// Makes the folder of the package's settings file, which a tarball does not bring.
pub fn make_folder_for(file: &Path) -> io::Result<()> {
    let Some(folder) = file.parent().filter(|folder| !folder.exists()) else { return Ok(()) };
    fs::create_dir(folder).and_then(|()| fs::set_permissions(folder, Permissions::from_mode(0o755)))
}

/// A file beside its destination, which is removed unless it takes that place.
pub struct Draft {
    pub file: File,
    pub path: PathBuf,
    destination: PathBuf,
}

impl Draft {
    /// Only its owner can read it. `destination` is absolute.
    pub fn new(destination: &Path) -> io::Result<Self> {
        let mut name = destination.file_name().ok_or(ErrorKind::IsADirectory)?.to_owned();
        name.push(format!(".{:x}.new", getrandom::u32().unwrap_or_else(|_| std::process::id())));
        let path = destination.with_file_name(name);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        Ok(Self { file, path, destination: destination.into() })
    }

    pub fn give_to(&self, user: Option<u32>, group: u32, mode: u32) -> io::Result<()> {
        fchown(&self.file, user, Some(group))?;
        self.file.set_permissions(Permissions::from_mode(mode))
    }

    /// Reuses the room of an earlier write.
    pub fn write(&self, content: &[u8]) -> io::Result<()> {
        self.file.write_all_at(content, 0)?;
        self.file.set_len(content.len() as u64)?;
        self.file.sync_all()
    }

    /// Fails if the destination exists.
    pub fn place_new(&self) -> io::Result<()> {
        match fs::hard_link(&self.path, &self.destination) {
            Ok(()) => self.sync_folder(),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(error),
            // Not every file system has links.
            Err(_) => self.replace(),
        }
    }

    pub fn replace(&self) -> io::Result<()> {
        fs::rename(&self.path, &self.destination)?;
        self.sync_folder()
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}
