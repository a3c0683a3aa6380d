//! The cached snapshot and the chain of trusted keys.
//!
//! The file is one line of JSON, the [`Header`], followed by the document as it arrived.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tyler_spec::{Fingerprint, MAX_DOCUMENT_BYTES, PublicKey, Verified, Verifier};

use crate::state_dir;

const FORMAT: u64 = 1;
pub const FILE_NAME: &str = "state.jsonl";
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

/// A document that is not cached yet, and the keys it was checked with.
pub type Unsaved = (Vec<u8>, Vec<PublicKey>);

/// What a start finds.
pub struct Restored {
    pub trusted: Vec<PublicKey>,
    /// The snapshot, or why there is none.
    pub snapshot: Result<Verified, String>,
    /// Set if the snapshot came from the server and not from the cache.
    pub unsaved: Option<Unsaved>,
}

pub struct State {
    directory: PathBuf,
    pub anchor: Anchor,
}

impl State {
    pub fn new(directory: &Path, anchor: Anchor) -> Self {
        Self { directory: directory.into(), anchor }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    fn path(&self) -> PathBuf {
        self.directory.join(FILE_NAME)
    }

    pub fn restore(&self) -> Restored {
        self.read().unwrap_or_else(|why| Restored {
            trusted: self.anchor.keys.clone(),
            snapshot: Err(why),
            unsaved: None,
        })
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
            unsaved: None,
        })
    }

    /// Caches a snapshot. Failing that, it sees to it that a restart cannot bring back what the snapshot withdrew,
    /// and the error says what a restart would do.
    pub fn save(&self, document: &[u8], checked_with: &[PublicKey], snapshot: &Verified) -> Result<(), String> {
        let warning = |error: io::Error, outlook: &str| {
            format!("cannot write {}: {error}; {outlook}; check the disk and STATE_DIR", self.path().display())
        };
        let header = self.header(checked_with, snapshot).map_err(|error| warning(error, "the cache is out of date"))?;
        let Err(error) = self.replace(&header, document) else { return Ok(()) };
        let is_harmful = || self.restore().snapshot.is_ok_and(|cached| withdraws(&cached, snapshot));
        if is_harmful() && self.overwrite(&header, document).is_ok() {
            return Ok(());
        }
        let outlook = if is_harmful() && self.discard().is_err() {
            "a restart with the server away would admit revoked addresses again"
        } else if self.restore().snapshot.is_ok() {
            "a restart would begin without the newest grants"
        } else {
            "a restart would admit only the always-allowed until the server answers"
        };
        Err(warning(error, outlook))
    }

    fn header(&self, checked_with: &[PublicKey], snapshot: &Verified) -> io::Result<Vec<u8>> {
        let mut header = serde_json::to_vec(&Header {
            format: FORMAT,
            anchor: self.anchor.clone(),
            checked_with: checked_with.to_vec(),
            trusted: snapshot.keys().to_vec(),
        })?;
        header.push(b'\n');
        Ok(header)
    }

    /// Replaces the file in one step: a crash or a full disk leaves the previous one.
    fn replace(&self, header: &[u8], document: &[u8]) -> io::Result<()> {
        state_dir::create(&self.directory)?;
        let draft = self.path().with_extension("new");
        let write = || {
            let mut file = state_dir::create_file(&draft)?;
            file.write_all(header)?;
            file.write_all(document)?;
            file.sync_all()?;
            fs::rename(&draft, self.path())
        };
        write().inspect_err(|_| _ = fs::remove_file(&draft))?;
        File::open(&self.directory)?.sync_all()
    }

    /// Reuses the file's own blocks. If it is cut short, the mixture fails its signature check.
    fn overwrite(&self, header: &[u8], document: &[u8]) -> io::Result<()> {
        let mut file = File::options().write(true).open(self.path())?;
        file.write_all(header)?;
        file.write_all(document)?;
        file.set_len((header.len() + document.len()) as u64)?;
        file.sync_all()
    }

    /// Drops the snapshot, which takes no space, and keeps the header's keys if it can.
    fn discard(&self) -> io::Result<()> {
        let keep_header = || {
            let file = File::options().read(true).write(true).open(self.path())?;
            file.set_len(io::BufRead::skip_until(&mut io::BufReader::new(&file), b'\n')? as u64)?;
            file.sync_all()
        };
        keep_header().or_else(|_| fs::remove_file(self.path()))
    }
}

/// Whether going back from `new` to `old` could admit or trust anything more. In doubt it could.
fn withdraws(old: &Verified, new: &Verified) -> bool {
    let end = |entry: &tyler_spec::Entry| entry.expires_at.unwrap_or(u64::MAX);
    let shrinks = |name: &str| {
        let ends: BTreeMap<_, _> = new.list(name).iter().map(|entry| (entry.cidr, end(entry))).collect();
        let mut live = old.list(name).iter().filter(|entry| end(entry) > new.issued_at());
        live.any(|entry| ends.get(&entry.cidr).is_none_or(|kept| *kept < end(entry)))
    };
    old.list_names().any(shrinks)
        || old.blocked() != new.blocked()
        || old.keys().iter().any(|key| !new.keys().contains(key))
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
    fn a_cache_that_cannot_be_replaced_is_overwritten_only_if_it_admits_too_much() {
        let (member, other) = (entry("203.0.113.47", None), entry("203.0.113.48", None));
        let shortened = entry("203.0.113.47", Some(crate::testing::NOW + 60));
        for (entries, cached) in [(&[member, other][..], 5), (&[other], 6), (&[shortened], 6), (&[], 6)] {
            let directory = tempfile::tempdir().unwrap();
            let state = rotated(directory.path());
            fs::create_dir(state.path().with_extension("new")).unwrap();
            let (document, keys) = (document(6, &[("default", entries)], &[key(2)]), [key(2).public()]);
            let saved = state.save(&document, &keys, &anchor().verifier(&keys).verify(&document).unwrap());
            assert_eq!((saved.is_ok(), state.restore().snapshot.unwrap().version()), (cached == 6, cached));
        }
    }

    #[test]
    fn a_discarded_snapshot_leaves_the_key_chain() {
        let directory = tempfile::tempdir().unwrap();
        let state = rotated(directory.path());
        state.discard().unwrap();
        assert!(state.restore().snapshot.is_err());
        assert_eq!(state.restore().trusted, [key(2).public()]);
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
