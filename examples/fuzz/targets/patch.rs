//! The input is tried as a patch of the test vectors' base. The result must be what a plain reading of the
//! specification gives, and passes the checks only if it is a snapshot that the server signed.
#![no_main]

use std::sync::LazyLock;

use serde_json::Value;
use tyler_spec::{Fingerprint, Patch, Verified, Verifier};

const BASE: &str = include_str!("../../../spec/vectors/patches/base.json");
const RESULT: &str = include_str!("../../../spec/vectors/patches/result.json");

/// The version held, the agent that holds it, and the one later snapshot that exists.
static AGENT: LazyLock<(u64, Verifier, Verified)> = LazyLock::new(|| {
    let index: Value = serde_json::from_str(include_str!("../../../spec/vectors/index.json")).unwrap();
    let (key, held) = (index["public_key"].as_str().unwrap().parse().unwrap(), index["held_version"].as_u64().unwrap());
    let verifier = Verifier::new(vec![key], Fingerprint::of(index["api_key"].as_str().unwrap()), held);
    let genuine = verifier.verify(RESULT.as_bytes()).unwrap();
    (held, verifier, genuine)
});

fn as_specified(patch: &Value, held: u64) -> Option<String> {
    let part = |part: &Value| {
        let Some([list, offset, length]) = part.as_array().map(Vec::as_slice) else {
            return part.as_str().map(String::from);
        };
        let array = match list.as_str() {
            None => BASE.split_once(r#""blocked":["#)?.1,
            Some(name) => BASE.split_once(r#""lists":{"#)?.1.split_once(&format!(r#""{name}":["#))?.1,
        };
        let (offset, length) = (offset.as_u64()? as usize, length.as_u64()? as usize);
        array.get(offset..offset + length).map(String::from)
    };
    patch["parts"].as_array().filter(|_| patch["base"] == held)?.iter().map(part).collect()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (held, verifier, genuine) = &*AGENT;
    let Some(patch) = Patch::read(input) else { return };
    let rebuilt = patch.apply(*held, BASE.as_bytes()).ok();
    // A member that is ignored may hold what no tree of values can.
    if let Ok(json) = serde_json::from_slice(input) {
        assert_eq!(rebuilt, as_specified(&json, *held).map(String::into_bytes));
    }
    assert!(rebuilt.and_then(|document| verifier.verify(&document).ok()).is_none_or(|it| it == *genuine));
});
