//! Every file in `vectors/` gets the verdict that its index promises.

use std::collections::BTreeSet;
use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Value, json};
use tyler_spec::{Entry, Fingerprint, MAX_DOCUMENT_BYTES, Patch, PatchPart, PublicKey, Rejection, Verifier};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

#[derive(Deserialize)]
struct Index {
    api_key: String,
    public_key: PublicKey,
    held_version: u64,
    vectors: Vec<Vector>,
}

#[derive(Deserialize)]
struct Vector {
    file: String,
    check: u8,
    verdict: String,
    pad_to: Option<usize>,
}

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("vectors")
}

impl Index {
    fn read() -> Result<Self> {
        Ok(serde_json::from_slice(&fs::read(folder().join("index.json"))?)?)
    }

    fn verifier(&self) -> Verifier {
        Verifier::new(vec![self.public_key], Fingerprint::of(&self.api_key), self.held_version)
    }
}

impl Vector {
    fn document(&self) -> Result<Vec<u8>> {
        let mut document = fs::read(folder().join(&self.file))?;
        document.extend(b" ".repeat(self.pad_to.map_or(0, |size| size - document.len())));
        Ok(document)
    }
}

fn as_json(entry: &Entry) -> Value {
    json!([entry.cidr, entry.expires_at])
}

#[test]
fn each_vector_gets_its_verdict_from_its_check() -> Result {
    let index = Index::read()?;
    for vector in &index.vectors {
        let outcome = index.verifier().verify(&vector.document()?);
        let found = match &outcome {
            Ok(_) => ("accepted", vector.check),
            Err(rejection @ Rejection::AlreadyHeld(_)) => ("unchanged", rejection.check()),
            Err(rejection) => ("rejected", rejection.check()),
        };
        assert_eq!(found, (vector.verdict.as_str(), vector.check), "{}: {outcome:?}", vector.file);
        if let Err(rejection) = outcome {
            assert!(rejection.to_string().starts_with(&format!("check {} ", vector.check)), "{rejection}");
        }
    }
    Ok(())
}

#[test]
fn accepted_vectors_are_read_as_written() -> Result {
    let index = Index::read()?;
    for vector in index.vectors.iter().filter(|vector| vector.verdict == "accepted" && vector.pad_to.is_none()) {
        let document = vector.document()?;
        let verified = index.verifier().verify(&document)?;
        let written = &serde_json::from_slice::<Value>(&document)?["snapshot"];
        assert_eq!(
            json!([verified.version(), verified.issued_at(), verified.keys(), verified.blocked()]),
            json!([written["version"], written["issued_at"], written["keys"], written["blocked"]]),
            "{}",
            vector.file
        );
        let entries = written["lists"]["default"].as_array().into_iter().flatten();
        let expected: Vec<_> = entries.map(|entry| json!([entry["cidr"], entry["expires_at"]])).collect();
        assert_eq!(verified.list("default").iter().map(as_json).collect::<Vec<_>>(), expected, "{}", vector.file);
    }
    Ok(())
}

#[test]
fn a_key_left_out_of_an_accepted_snapshot_is_trusted_no_more() -> Result {
    let handover = Index::read()?.verifier().verify(&fs::read(folder().join("7-accepted-new-key.json"))?)?;
    let by_old_key = fs::read(folder().join("6-accepted-greatest.json"))?;
    assert_eq!(handover.next_verifier().verify(&by_old_key), Err(Rejection::UntrustedKey));
    Ok(())
}

#[test]
fn each_check_has_an_accepted_and_a_rejected_vector() -> Result {
    let index = Index::read()?;
    let present: BTreeSet<_> = index.vectors.iter().map(|vector| (vector.check, vector.verdict.as_str())).collect();
    for wanted in (1..=7).flat_map(|check| [(check, "accepted"), (check, "rejected")]) {
        assert!(present.contains(&wanted), "{wanted:?}");
    }
    Ok(())
}

#[test]
fn each_patch_has_the_outcome_that_its_name_begins_with() -> Result {
    let (index, folder) = (Index::read()?, folder().join("patches"));
    let (base, result) = (fs::read(folder.join("base.json"))?, fs::read(folder.join("result.json"))?);
    let mut outcomes = BTreeSet::new();
    for file in fs::read_dir(&folder)? {
        let name = file?.file_name().to_string_lossy().into_owned();
        let Some((expected, _)) = name.split_once('-') else { continue };
        let patch = Patch::read(&fs::read(folder.join(&name))?);
        let rebuilt = patch.and_then(|patch| patch.apply(index.held_version, &base).ok());
        let outcome = match rebuilt.as_ref().map(|document| index.verifier().verify(document)) {
            None => "unusable",
            Some(Err(_)) => "rejected",
            Some(Ok(_)) => "applied",
        };
        assert_eq!((outcome, rebuilt.as_ref() == Some(&result)), (expected, expected == "applied"), "{name}");
        outcomes.insert(outcome);
    }
    assert_eq!(outcomes.len(), 3);
    Ok(())
}

#[test]
fn a_patch_makes_no_document_over_the_limit() {
    let base = [&br#""blocked":["#[..], &[b' '; 1 << 20]].concat();
    let patch = |extra: &str| {
        let copies = (0..32).map(|_| PatchPart::Copy(None, 0, 1 << 20));
        Patch { base: 1, parts: copies.chain([PatchPart::Text(extra.into())]).collect() }
    };
    assert_eq!(patch("").apply(1, &base).map(|document| document.len()), Ok(MAX_DOCUMENT_BYTES));
    assert!(patch("x").apply(1, &base).is_err());
}
