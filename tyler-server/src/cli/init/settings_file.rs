//! The env file that `init` writes, and whether someone has edited it.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use sha2::{Digest, Sha256};
use tyler_settings::draft::{Draft, make_folder_for};
use tyler_settings::{Reader, env_file, host, text};

use super::answers::{self, Values};
use crate::cli::INSTALLED_SETTINGS;
use crate::cli::output::tell;
use crate::config::SETTINGS;
use crate::crypto::token::hex;

const MAX_BYTES: u64 = 1 << 20;
pub const INSTALLED_DATA: &str = "/var/lib/tyler";
/// The user and the group of the package's unit.
pub const ACCOUNT: &str = "tyler";

pub struct SettingsFile {
    pub path: PathBuf,
    pub values: Values,
    pub is_edited: bool,
    text: String,
}

impl SettingsFile {
    pub fn open(path: &Path) -> Result<Self> {
        let (text, values) = match fs::File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Default::default(),
            opened => {
                let file = opened.with_context(|| format!("cannot read {}; run this with sudo", path.display()))?;
                ensure!(file.metadata()?.is_file(), "{} is not a plain file; name one with --output", path.display());
                let reader = Reader::from_file(&SETTINGS, path);
                let found = (text::read(path, MAX_BYTES).map_err(anyhow::Error::msg)?, answers::values(&reader));
                reader.finish().map(|()| found)?
            }
        };
        Ok(Self { path: path.to_owned(), is_edited: is_edited(&text), values, text })
    }

    /// Its values, under those given. An edited file must agree with them already.
    pub fn values_with(&self, given: &Values) -> Result<Values> {
        if self.is_edited {
            let lacks = |name: &&str| match (self.values.get(name), given.get(name)) {
                (Some(ours), Some(theirs)) => !includes(name, ours, theirs),
                (ours, _) => ours.is_none(),
            };
            let mut names: Vec<&str> =
                given.keys().copied().chain(["ADMIN_EMAILS", "BASE_URL"]).filter(lacks).collect();
            names.sort_unstable();
            names.dedup();
            ensure!(
                names.is_empty(),
                "{} has been edited, so it is left as it is. Set {} there yourself and run this again, or move the \
                 file away to start over",
                self.path.display(),
                names.join(" and ")
            );
            return Ok(self.values.clone());
        }
        Ok(self.values.clone().into_iter().chain(given.clone()).collect())
    }

    pub fn is_installed(&self) -> bool {
        self.path == Path::new(INSTALLED_SETTINGS)
    }

    pub fn would_change(&self, values: &Values) -> bool {
        !self.is_edited && text_of(values) != self.text
    }

    pub fn save(&self, values: &Values) -> Result<()> {
        let shown = self.path.display();
        if !self.would_change(values) {
            tell(format_args!("Keeping the settings in {shown}."));
            return Ok(());
        }
        self.write(&text_of(values)).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "run this with sudo",
                ErrorKind::NotFound => "make its folder",
                _ => "check the disk",
            };
            anyhow!("cannot write {shown}: {error}; {remedy}, or name another file with --output")
        })?;
        tell(format_args!("Wrote {shown}."));
        let is_new = |name: &&str| values.get(name).is_some_and(|value| self.values.get(name) != Some(value));
        for name in SETTINGS.iter().filter(|it| it.is_secret()).map(|it| it.name).filter(is_new) {
            tell(format_args!("It holds the secret {name} itself, so the server reads no other file for that."));
        }
        Ok(())
    }

    /// A file that is there keeps its owner and mode, and a link stays a link.
    fn write(&self, text: &str) -> io::Result<()> {
        let is_installed = self.is_installed();
        if is_installed {
            make_folder_for(&self.path)?;
        }
        let draft = Draft::new(&self.path.canonicalize().unwrap_or(self.path.clone()))?;
        if let Ok(old) = self.path.metadata() {
            draft.give_to(Some(old.uid()), old.gid(), old.mode() & 0o770)?;
        } else if let Some(group) = host::group_id(ACCOUNT).filter(|_| is_installed) {
            draft.give_to(None, group, 0o640)?;
        }
        draft.write(text.as_bytes()).and_then(|()| draft.replace())
    }
}

fn includes(name: &str, ours: &str, theirs: &str) -> bool {
    match name {
        "ADMIN_EMAILS" => ours == theirs || ours.split([',', ';', ' ']).any(|it| it.eq_ignore_ascii_case(theirs)),
        _ => ours.trim_end_matches('/') == theirs.trim_end_matches('/'),
    }
}

fn text_of(values: &Values) -> String {
    with_header(&values.iter().map(|(name, value)| env_file::line(name, value)).collect::<String>())
}

fn with_header(lines: &str) -> String {
    let digest = hex(&Sha256::digest(lines)[..4]);
    format!("# Written by `tyler-server init` ({digest}), which leaves this file alone once you edit it.\n{lines}")
}

fn is_edited(text: &str) -> bool {
    let is_as_written = text.split_once('\n').is_some_and(|(_, lines)| with_header(lines) == text);
    let as_installed = format!("DATA_DIR={INSTALLED_DATA}");
    !is_as_written && !["", &as_installed].contains(&text.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_by_hand_counts_as_an_edit() {
        let written = with_header("BASE_URL=https://door.example.com\n");
        assert!(!["", "DATA_DIR=/var/lib/tyler\n", &written].into_iter().any(is_edited));
        for text in ["DATA_DIR=/srv/tyler\n", &written.replace("door", "gate"), &format!("{written}# a note\n")] {
            assert!(is_edited(text), "{text}");
        }
    }
}
