//! Writing and signing a snapshot.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::{Entry, FORMAT, Fingerprint, ListName, Range, SIGNED_PREFIX, SigningKey};

/// Room for all of a document but its ranges, with one key and a few lists.
const USUAL_FRAME_BYTES: usize = 512;

/// A list's entries as canonical JSON, encoded once and shared by the snapshots of every agent that reads the list.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct EncodedList(String);

impl EncodedList {
    pub fn new(entries: impl IntoIterator<Item = Entry>) -> Self {
        let mut json = Self::default();
        json.extend(entries);
        json
    }

    pub fn extend(&mut self, entries: impl IntoIterator<Item = Entry>) {
        for Entry { cidr, expires_at } in entries {
            self.0 += if self.0.is_empty() { r#"{"cidr":""# } else { r#",{"cidr":""# };
            cidr.append_to(&mut self.0);
            match expires_at {
                // Writing to a String cannot fail.
                Some(end) => _ = write!(self.0, r#"","expires_at":{end}}}"#),
                None => self.0 += r#""}"#,
            }
        }
    }
}

/// The blocked ranges as canonical JSON, encoded once and shared by every snapshot until the blocks change.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct EncodedRanges(String);

impl EncodedRanges {
    pub fn new(ranges: &[Range]) -> Self {
        Self(joined(ranges.iter().map(|range| format!(r#""{range}""#))))
    }
}

/// A snapshot before it is signed.
pub struct Draft<'a> {
    pub audience: Fingerprint,
    pub blocked: &'a EncodedRanges,
    pub issued_at: u64,
    pub lists: BTreeMap<&'a ListName, &'a EncodedList>,
    pub version: u64,
}

impl Draft<'_> {
    /// The whole document on one line, signed by each of `keys`, which it also names as the keys to trust.
    pub fn sign(&self, keys: &[SigningKey]) -> String {
        self.sign_with_former(keys, None)
    }

    /// Also signs with a key that it does not name, which moves an agent that trusts only that key on to `keys`.
    pub fn sign_with_former(&self, keys: &[SigningKey], former: Option<&SigningKey>) -> String {
        // No value needs escaping and the members are written in sorted order, so this is RFC 8785 as it stands.
        let blocked = &self.blocked.0;
        let trusted = joined(keys.iter().map(|key| format!(r#""{}""#, key.public())));
        let Self { audience, issued_at, version, .. } = self;
        // The lists can be megabytes, so they are copied once, into a buffer that becomes the document.
        let bulk: usize = self.lists.values().map(|entries| entries.0.len()).sum();
        let mut signed = String::with_capacity(bulk + blocked.len() + USUAL_FRAME_BYTES);
        _ = write!(
            signed,
            r#"{SIGNED_PREFIX}{{"audience":"{audience}","blocked":[{blocked}],"format":{FORMAT},"issued_at":{issued_at},"keys":[{trusted}],"lists":{{"#
        );
        for (index, (name, entries)) in self.lists.iter().enumerate() {
            _ = write!(signed, r#"{}"{name}":[{}]"#, if index == 0 { "" } else { "," }, entries.0);
        }
        _ = write!(signed, r#"}},"version":{version}}}"#);
        let signatures = joined(
            keys.iter()
                .chain(former)
                .map(|key| format!(r#"{{"key":"{}","signature":"{}"}}"#, key.public(), key.sign(signed.as_bytes()))),
        );
        signed.replace_range(..SIGNED_PREFIX.len(), &format!(r#"{{"signatures":[{signatures}],"snapshot":"#));
        signed + "}"
    }
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}
