//! Edits the guards in the agent's env file.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tyler_settings::Reader;
use tyler_settings::draft::Draft;

use crate::enforce::nftables::firewall;
use crate::enforce::nftables::guard::Guard;
use crate::run::settings::SETTINGS;

const GUARD_NAMES: [&str; 2] = ["NFT_PORTS", "NFT_PORT"];

/// An env file that no other command of the agent changes meanwhile.
pub struct EnvFile {
    path: PathBuf,
    lock: File,
    original: Vec<u8>,
}

impl EnvFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display();
        let opened = path.canonicalize().and_then(|real| Ok((File::open(&real)?, real)));
        let (mut lock, path) = opened.with_context(|| {
            format!("cannot read {shown}; run this as root, after `tyler-agent join`, or name the file with --env-file")
        })?;
        ensure!(lock.metadata()?.is_file(), "{shown} is not a plain file; name the agent's own with --env-file");
        let is_busy = matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock));
        ensure!(!is_busy, "another command is changing {shown}; try again when it has ended");
        let mut original = Vec::new();
        lock.read_to_end(&mut original).with_context(|| format!("cannot read {shown}"))?;
        Ok(Self { path, lock, original })
    }

    /// Fails as [`Self::set_guards`] would, and changes nothing.
    pub fn check(&self, guards: &[Guard]) -> anyhow::Result<()> {
        self.draft_with(guards).map(drop)
    }

    pub fn set_guards(&mut self, guards: &[Guard]) -> anyhow::Result<()> {
        let draft = self.draft_with(guards)?;
        self.place(&draft)
    }

    /// Makes it as it was when it was opened.
    pub fn undo(&mut self) -> anyhow::Result<()> {
        let draft = self.draft(&self.original)?;
        self.place(&draft)
    }

    fn draft_with(&self, guards: &[Guard]) -> anyhow::Result<Draft> {
        let draft = self.draft(&with_guards(&self.original, guards))?;
        let [old, mut new] = [&self.path, &draft.path].map(|path| Reader::from_file(&SETTINGS, path));
        let mut others = SETTINGS.iter().filter(|setting| !GUARD_NAMES.contains(&setting.name));
        let keeps_the_rest = others.all(|setting| old.text(setting.name) == new.text(setting.name));
        ensure!(
            keeps_the_rest && firewall::stored_policy(&mut new).guards == guards && !self.original.contains(&0),
            "cannot edit {} safely; save it as UTF-8 with Unix line ends",
            self.path.display()
        );
        Ok(draft)
    }

    fn draft(&self, content: &[u8]) -> anyhow::Result<Draft> {
        let make = || {
            let (draft, old) = (Draft::new(&self.path)?, self.lock.metadata()?);
            draft.give_to(Some(old.uid()), old.gid(), old.mode())?;
            draft.write(content).map(|()| draft)
        };
        make().with_context(|| self.unwritable())
    }

    fn place(&mut self, draft: &Draft) -> anyhow::Result<()> {
        let lock = draft.file.try_clone()?;
        _ = lock.try_lock();
        draft.replace().with_context(|| self.unwritable())?;
        self.lock = lock;
        Ok(())
    }

    fn unwritable(&self) -> String {
        format!("cannot write {}; run this as root, and check the disk", self.path.display())
    }
}

/// The value of `NFT_PORTS`, as people write it.
pub fn guards_value(guards: &[Guard]) -> String {
    let short: Vec<_> = guards.iter().map(|guard| guard.to_string().trim_end_matches("@default").to_owned()).collect();
    if short.is_empty() { "none".into() } else { short.join(",") }
}

/// Puts all guards in the first line that names any. Later ones go, since their ports would stay guarded.
fn with_guards(content: &[u8], guards: &[Guard]) -> Vec<u8> {
    let (mut edited, mut setting) = (Vec::new(), Some(format!("NFT_PORTS={}", guards_value(guards))));
    for line in content.split_inclusive(|byte| *byte == b'\n') {
        let text = String::from_utf8_lossy(line);
        let Some((before, after)) = around_guards(&text) else {
            edited.extend(line);
            continue;
        };
        match setting.take() {
            Some(setting) => edited.extend(format!("{before}{setting}{after}").bytes()),
            None if after.contains('#') => edited.extend(after.trim_start().bytes()),
            None => {}
        }
    }
    edited.extend(setting.iter().flat_map(|setting| format!("\n{setting}\n").into_bytes()));
    edited
}

/// If the line sets guards: what comes before the name, and the comment and line end after the value.
fn around_guards(line: &str) -> Option<(&str, &str)> {
    let (left, value) = line.split_once('=')?;
    let name = left.trim_end().rsplit([' ', '\t', '\u{feff}']).next()?;
    let before = left.trim_end().strip_suffix(name)?;
    let is_setting = matches!(before.trim_start_matches('\u{feff}').trim(), "" | "export");
    let after = value.strip_prefix(value.split('#').next()?.trim_end())?;
    (is_setting && GUARD_NAMES.iter().any(|it| it.eq_ignore_ascii_case(name))).then_some((before, after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_guards_change() {
        let guards = ["80/tcp".parse().unwrap(), "22@ssh".parse().unwrap()];
        for (old, new) in [
            ("# NFT_PORTS=1\nA=1\nNFT_PORTS=80\nB=2", "# NFT_PORTS=1\nA=1\nNFT_PORTS=80/tcp,22@ssh\nB=2"),
            ("export nft_ports = \"80, 81\"  # web\r\n", "export NFT_PORTS=80/tcp,22@ssh  # web\r\n"),
            ("\u{feff}NFT_PORT=1\nNFT_PORTS=2 # old\nNFT_PORTS=3\n", "\u{feff}NFT_PORTS=80/tcp,22@ssh\n# old\n"),
            ("A=1", "A=1\nNFT_PORTS=80/tcp,22@ssh\n"),
        ] {
            assert_eq!(String::from_utf8(with_guards(old.as_bytes(), &guards)).unwrap(), new);
        }
        assert_eq!(with_guards(b"# caf\xe9\nNFT_PORTS=1\n", &[]), b"# caf\xe9\nNFT_PORTS=none\n");
    }

    #[test]
    fn a_file_that_the_edit_would_damage_is_left_alone() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "NFT_PORTS=1\rAPI_KEY=k\r").unwrap();
        assert!(EnvFile::open(file.path()).unwrap().set_guards(&[]).is_err());
        assert_eq!(fs::read(&file).unwrap(), b"NFT_PORTS=1\rAPI_KEY=k\r");
    }
}
