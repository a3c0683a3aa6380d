//! The cached snapshot and the chain of trusted keys.
//!
//! The file is one line of JSON, the [`Header`], followed by the document as it arrived.

#[cfg(test)]
pub mod testing;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tyler_spec::{Fingerprint, ListName, MAX_DOCUMENT_BYTES, PublicKey, Rejection, Verified, Verifier};

use crate::system::state_dir::{self, Marker};

const FORMAT: u64 = 1;
const FILE_NAME: &str = "state.jsonl";
/// While this file is there, the keys in the settings count beside those that rotations led to.
const RESET_TRUST: &str = "reset-trust";
const MAX_FILE_BYTES: u64 = 2 * MAX_DOCUMENT_BYTES as u64;

/// Where trust starts: `SERVER_PUBLIC_KEY` and the fingerprint of `API_KEY`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrustAnchor {
    pub keys: Vec<PublicKey>,
    pub audience: Fingerprint,
}

impl TrustAnchor {
    /// Accepts any version that one of `keys` signed for this agent.
    pub fn verifier(&self, keys: &[PublicKey]) -> Verifier {
        Verifier::new(keys.to_vec(), self.audience, 0)
    }

    fn has_same_keys(&self, other: &Self) -> bool {
        let includes = |a: &Self, b: &Self| b.keys.iter().all(|key| a.keys.contains(key));
        includes(self, other) && includes(other, self)
    }
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: u64,
    anchor: TrustAnchor,
    /// The keys that were trusted when the document arrived.
    checked_with: Vec<PublicKey>,
    /// The keys it names, repeated here so that the chain outlives damage to the document.
    trusted: Vec<PublicKey>,
}

/// Why a document changes nothing.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(
        "check 3 (signature): it is signed by SERVER_PUBLIC_KEY, which a rotation has since retired; \
         if you restored the server from an older backup, run `tyler-agent reset-trust`"
    )]
    RetiredKey(Vec<u8>),
    #[error(
        "the new API_KEY is not given the list {0}, which guards SSH; make a key with \
         `tyler-server agent add NAME --list {0}` and your other lists, and put it in API_KEY \
         (ALLOW_LOCKOUT=true takes this key as it is, and shuts that list's members out of SSH)"
    )]
    LacksSshList(ListName),
}

/// A document that is not cached yet, and the keys it was checked with.
pub type Unsaved = (Vec<u8>, Vec<PublicKey>);

/// The newest snapshot that passed its checks, and what the next must be signed by.
pub struct Held {
    pub trusted: Vec<PublicKey>,
    /// The snapshot, or why there is none.
    pub snapshot: Result<Verified, String>,
    /// Set while the snapshot is not cached.
    pub unsaved: Option<Unsaved>,
    /// The snapshot came under other keys than the settings give. It holds until those have brought one.
    pub is_under_old_keys: bool,
}

impl Held {
    /// The version that the server knows this agent to have.
    pub fn version(&self) -> Option<u64> {
        self.snapshot.as_ref().ok().filter(|_| !self.is_under_old_keys).map(Verified::version)
    }
}

/// The cached snapshot, whatever keys the settings give, or why there is none.
pub fn cached(directory: &Path) -> Result<Verified, String> {
    read(&directory.join(FILE_NAME))?.1
}

/// Whether the agent is given this list, which may still be empty.
pub fn has_list(snapshot: &Verified, list: &str) -> bool {
    snapshot.list_names().any(|name| name == list)
}

pub fn has_cache(directory: &Path) -> bool {
    directory.join(FILE_NAME).exists()
}

pub fn reset_trust(directory: &Path) -> io::Result<()> {
    fs::metadata(directory.join(FILE_NAME))?;
    Marker::new(directory, RESET_TRUST).set()
}

fn read(path: &Path) -> Result<(Header, Result<Verified, String>), String> {
    let shown = path.display();
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)).map_err(|error| match error
        .kind()
    {
        io::ErrorKind::NotFound => "no snapshot is cached".to_owned(),
        _ => format!("cannot read {shown}: {error}"),
    })?;
    let (header, document) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let header = serde_json::from_slice::<Header>(header)
        .ok()
        .filter(|header| header.format == FORMAT && !header.trusted.is_empty())
        .ok_or_else(|| format!("{shown} is damaged or was written by a later release"))?;
    let snapshot = header.anchor.verifier(&header.checked_with).verify(&document[1..]);
    Ok((header, snapshot.map_err(|rejection| format!("the snapshot in {shown} is damaged: {rejection}"))))
}

/// Gives the lists that SSH cannot do without, from the old snapshot and the new.
pub type SshLists = Box<dyn Fn(&Verified, &Verified) -> BTreeSet<ListName> + Send + Sync>;

pub struct State {
    directory: PathBuf,
    pub anchor: TrustAnchor,
    /// Changed keys are not proven by a snapshot that loses one of these lists.
    pub ssh_lists: SshLists,
}

impl State {
    pub fn new(directory: &Path, anchor: TrustAnchor) -> Self {
        Self { directory: directory.into(), anchor, ssh_lists: Box::new(|_, _| BTreeSet::new()) }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    fn path(&self) -> PathBuf {
        self.directory.join(FILE_NAME)
    }

    pub fn holds_another_agents_snapshot(&self) -> bool {
        read(&self.path()).is_ok_and(|(header, _)| header.anchor.audience != self.anchor.audience)
    }

    /// A new `SERVER_PUBLIC_KEY` starts the chain of keys over. A new `API_KEY` alone does not.
    pub fn restore(&self) -> Held {
        let mut held = Held {
            trusted: self.anchor.keys.clone(),
            snapshot: Err(String::new()),
            unsaved: None,
            is_under_old_keys: false,
        };
        held.snapshot = read(&self.path()).and_then(|(header, snapshot)| {
            let has_same_keys = header.anchor.has_same_keys(&self.anchor);
            if has_same_keys {
                held.trusted = snapshot.as_ref().map_or(header.trusted, |snapshot| snapshot.keys().to_vec());
            }
            held.is_under_old_keys =
                snapshot.is_ok() && !(has_same_keys && header.anchor.audience == self.anchor.audience);
            snapshot
        });
        held
    }

    /// Makes `document` the snapshot that is held, if it passes its checks.
    pub fn accept(&self, held: &mut Held, document: Vec<u8>) -> Result<(), Refusal> {
        let (snapshot, checked_with) = self.verify(held, held.version().unwrap_or(0), &document)?;
        self.check_lists(held, &snapshot)?;
        let (trusted, unsaved) = (snapshot.keys().to_vec(), Some((document, checked_with)));
        *held = Held { trusted, snapshot: Ok(snapshot), unsaved, is_under_old_keys: false };
        Ok(())
    }

    pub fn check_lists(&self, held: &Held, new: &Verified) -> Result<(), Refusal> {
        let Some(old) = held.snapshot.as_ref().ok().filter(|_| held.is_under_old_keys) else { return Ok(()) };
        let is_lost = |list: &&ListName| !old.list(list.as_str()).is_empty() && !has_list(new, list.as_str());
        (self.ssh_lists)(old, new).iter().find(is_lost).map_or(Ok(()), |list| Err(Refusal::LacksSshList(list.clone())))
    }

    /// Returns the snapshot, and the keys it was checked with.
    pub fn verify(&self, held: &Held, version: u64, document: &[u8]) -> Result<(Verified, Vec<PublicKey>), Refusal> {
        let by = |keys: &[PublicKey]| {
            let verifier = Verifier::new(keys.to_vec(), self.anchor.audience, version);
            verifier.verify_after(held.snapshot.as_ref().ok(), document).map(|it| (it, keys.to_vec()))
        };
        match by(&held.trusted) {
            Err(Rejection::UntrustedKey) => match by(&self.anchor.keys) {
                outcome if Marker::new(&self.directory, RESET_TRUST).is_set() => Ok(outcome?),
                Err(Rejection::UntrustedKey | Rejection::BadSignature) => Err(Rejection::UntrustedKey.into()),
                _ => Err(Refusal::RetiredKey(document.to_vec())),
            },
            outcome => Ok(outcome?),
        }
    }

    /// Resolves once `reset-trust` has been run. Cancel-safe.
    pub async fn trust_is_reset(&self) {
        while !Marker::new(&self.directory, RESET_TRUST).is_set() {
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    /// Caches a snapshot. Failing that, it sees to it that a restart cannot bring back what the snapshot withdrew,
    /// and the error says what a restart would do.
    pub fn save(&self, document: &[u8], checked_with: &[PublicKey], snapshot: &Verified) -> Result<(), String> {
        _ = Marker::new(&self.directory, RESET_TRUST).clear();
        let warning = |error: io::Error, consequence: &str| {
            format!("cannot write {}: {error}; {consequence}; check the disk and STATE_DIR", self.path().display())
        };
        let header = self.header(checked_with, snapshot).map_err(|error| warning(error, "the cache is out of date"))?;
        let Err(error) = state_dir::replace(&self.path(), &[&header, document]) else { return Ok(()) };
        let is_harmful = || self.restore().snapshot.is_ok_and(|cached| withdraws(&cached, snapshot));
        // If this is cut short, the mixture fails its signature check.
        if is_harmful() && state_dir::overwrite(&self.path(), &[&header, document]).is_ok() {
            return Ok(());
        }
        let consequence = if is_harmful() && self.discard().is_err() {
            "a restart with the server away would admit revoked addresses again"
        } else if self.restore().snapshot.is_ok() {
            "a restart would begin without the newest grants"
        } else {
            "a restart would admit only the always-allowed until the server answers"
        };
        Err(warning(error, consequence))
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

    /// Drops the snapshot, which takes no space, and keeps the header's keys if it can.
    fn discard(&self) -> io::Result<()> {
        let keep_header = || {
            let file = state_dir::open_own(&self.path())?;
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
    use crate::verify::testing::{anchor, document, entry, key};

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
    fn the_snapshot_outlives_a_change_of_keys_and_only_a_new_public_key_starts_the_chain_over() {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path().join("new");
        assert_eq!(rotated(&directory).restore().version(), Some(5));
        for (changed, trusted) in [
            (TrustAnchor { keys: vec![key(3).public()], ..anchor() }, vec![key(3).public()]),
            (
                TrustAnchor { keys: vec![key(1).public(), key(3).public()], ..anchor() },
                vec![key(1).public(), key(3).public()],
            ),
            (TrustAnchor { audience: Fingerprint::of("another"), ..anchor() }, vec![key(2).public()]),
        ] {
            let held = State::new(&directory, changed).restore();
            assert_eq!((held.version(), held.trusted, held.snapshot.unwrap().version()), (None, trusted, 5));
        }
    }

    #[test]
    fn a_retired_key_counts_again_only_after_a_reset_and_only_for_newer_snapshots() {
        let directory = tempfile::tempdir().unwrap();
        let state = rotated(directory.path());
        let accept = |version| state.accept(&mut state.restore(), document(version, &[], &[key(1)]));
        assert!(matches!(accept(6), Err(Refusal::RetiredKey(_))));
        reset_trust(directory.path()).unwrap();
        assert!(accept(4).is_err() && accept(6).is_ok());
        rotated(directory.path());
        assert!(matches!(accept(6), Err(Refusal::RetiredKey(_))));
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
        let shortened = entry("203.0.113.47", Some(crate::verify::testing::NOW + 60));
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
