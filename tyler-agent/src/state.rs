//! The cached snapshot and the chain of trusted keys.
//!
//! The file is one line of JSON, the [`Header`], followed by the document as it arrived.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tyler_spec::{Fingerprint, MAX_DOCUMENT_BYTES, PublicKey, Verified, Verifier};

const FORMAT: u64 = 1;
const FILE_NAME: &str = "state.jsonl";
const MAX_FILE_BYTES: u64 = 2 * MAX_DOCUMENT_BYTES as u64;

/// Where trust starts: `SERVER_PUBLIC_KEY` and the fingerprint of `API_KEY`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Anchor {
    pub keys: Vec<PublicKey>,
    pub audience: Fingerprint,
}

impl Anchor {
    /// Accepts any version that one of `keys` signed for this agent.
    pub fn verifier(&self, keys: &[PublicKey]) -> Verifier {
        Verifier::new(keys.to_vec(), self.audience, 0)
    }

    fn is_same(&self, other: &Self) -> bool {
        let includes = |a: &Self, b: &Self| b.keys.iter().all(|key| a.keys.contains(key));
        self.audience == other.audience && includes(self, other) && includes(other, self)
    }
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: u64,
    anchor: Anchor,
    /// The keys that were trusted when the document arrived.
    checked_with: Vec<PublicKey>,
    /// The keys it names, repeated here so that the chain outlives damage to the document.
    trusted: Vec<PublicKey>,
}

/// What a start finds.
pub struct Restored {
    pub trusted: Vec<PublicKey>,
    /// The snapshot, or why there is none.
    pub snapshot: Result<Verified, String>,
}

pub struct State {
    directory: PathBuf,
    pub anchor: Anchor,
}

impl State {
    pub fn new(directory: &Path, anchor: Anchor) -> Self {
        Self { directory: directory.into(), anchor }
    }

    pub fn path(&self) -> PathBuf {
        self.directory.join(FILE_NAME)
    }

    pub fn restore(&self) -> Restored {
        self.read().unwrap_or_else(|why| Restored { trusted: self.anchor.keys.clone(), snapshot: Err(why) })
    }

    fn read(&self) -> Result<Restored, String> {
        let path = self.path();
        let shown = path.display();
        let mut bytes = Vec::new();
        File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)).map_err(|error| {
            match error.kind() {
                io::ErrorKind::NotFound => "no snapshot is cached".to_owned(),
                _ => format!("cannot read {shown}: {error}"),
            }
        })?;
        let (header, document) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n').unwrap_or(0));
        let header = serde_json::from_slice::<Header>(header)
            .ok()
            .filter(|header| header.format == FORMAT && !header.trusted.is_empty())
            .ok_or_else(|| format!("{shown} is damaged or was written by a later release"))?;
        if !header.anchor.is_same(&self.anchor) {
            return Err("SERVER_PUBLIC_KEY or API_KEY has changed since the last snapshot was cached".into());
        }
        let snapshot = self.anchor.verifier(&header.checked_with).verify(&document[1..]);
        Ok(Restored {
            trusted: snapshot.as_ref().map_or(header.trusted, |snapshot| snapshot.keys().to_vec()),
            snapshot: snapshot.map_err(|rejection| format!("the snapshot in {shown} is damaged: {rejection}")),
        })
    }

    /// Replaces the file in one step: a crash or a full disk leaves the previous one.
    pub fn save(&self, document: &[u8], checked_with: &[PublicKey], snapshot: &Verified) -> io::Result<()> {
        let mut header = serde_json::to_vec(&Header {
            format: FORMAT,
            anchor: self.anchor.clone(),
            checked_with: checked_with.to_vec(),
            trusted: snapshot.keys().to_vec(),
        })?;
        header.push(b'\n');
        DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?;
        let draft = self.path().with_extension("new");
        let write = || {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(&header)?;
            file.write_all(document)?;
            file.sync_all()?;
            fs::rename(&draft, self.path())
        };
        write().inspect_err(|_| _ = fs::remove_file(&draft))?;
        File::open(&self.directory)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{anchor, document, entry, key};

    /// A state whose last snapshot was signed by key 2 alone, after a rotation from key 1.
    fn rotated(directory: &Path) -> State {
        let state = State::new(directory, anchor());
        let document = document(5, &[("default", &[entry("203.0.113.47", None)])], &[key(2)]);
        let checked_with = [key(1).public(), key(2).public()];
        state.save(&document, &checked_with, &anchor().verifier(&checked_with).verify(&document).unwrap()).unwrap();
        state
    }

    #[test]
    fn a_format_1_file_restores_its_snapshot_and_key_chain() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/state-1");
        let restored = State::new(&fixture, anchor()).restore();
        assert_eq!(restored.trusted, [key(2).public()]);
        assert_eq!(restored.snapshot.unwrap().list("default"), [entry("203.0.113.47", None)]);
    }

    #[test]
    fn what_is_saved_is_restored_until_either_key_setting_changes() {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path().join("new");
        assert_eq!(rotated(&directory).restore().snapshot.unwrap().version(), 5);
        for changed in [
            Anchor { keys: vec![key(3).public()], ..anchor() },
            Anchor { keys: vec![key(1).public(), key(3).public()], ..anchor() },
            Anchor { audience: Fingerprint::of("another"), ..anchor() },
        ] {
            let restored = State::new(&directory, changed.clone()).restore();
            assert!(restored.snapshot.unwrap_err().contains("has changed"));
            assert_eq!(restored.trusted, changed.keys);
        }
    }

    #[test]
    fn an_altered_document_is_refused_but_the_key_chain_holds() {
        let directory = tempfile::tempdir().unwrap();
        let state = rotated(directory.path());
        fs::write(state.path(), fs::read_to_string(state.path()).unwrap().replace("113.47", "113.48")).unwrap();
        let restored = state.restore();
        assert!(restored.snapshot.unwrap_err().contains("damaged"));
        assert_eq!(restored.trusted, [key(2).public()]);
    }

    #[test]
    fn a_file_cut_short_anywhere_restores_nothing() {
        let directory = tempfile::tempdir().unwrap();
        let state = rotated(directory.path());
        let whole = fs::read(state.path()).unwrap();
        for length in 0..whole.len() {
            fs::write(state.path(), &whole[..length]).unwrap();
            assert!(state.restore().snapshot.is_err());
        }
    }
}
