//! Writing and signing a snapshot.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::{Entry, FORMAT, Fingerprint, ListName, Range, SIGNED_PREFIX, SigningKey};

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

    #[doc(hidden)]
    pub fn into_text(self) -> String {
        self.0
    }
}

/// The blocked ranges as canonical JSON, encoded once and shared by every snapshot until the blocks change.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct EncodedRanges(String);

impl EncodedRanges {
    pub fn new(ranges: &[Range]) -> Self {
        Self(joined(ranges.iter().map(|range| format!(r#""{range}""#))))
    }

    #[doc(hidden)]
    pub fn into_text(self) -> String {
        self.0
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
        let Self { audience, issued_at, version, .. } = *self;
        let outline = Outline { audience, issued_at, lists: self.lists.keys().copied().collect(), version };
        let arrays: Vec<&str> = [&*self.blocked.0].into_iter().chain(self.lists.values().map(|it| &*it.0)).collect();
        let frame = outline.sign(arrays.iter().map(|array| [array.as_bytes()]), keys, former);
        let texts = frame.iter().zip(arrays.into_iter().chain([""])).flat_map(|(text, array)| [text.as_str(), array]);
        texts.collect::<Vec<_>>().concat()
    }
}

/// A snapshot but for its ranges, which can be megabytes and are signed where they lie.
pub struct Outline<'a> {
    pub audience: Fingerprint,
    pub issued_at: u64,
    /// Sorted.
    pub lists: Vec<&'a ListName>,
    pub version: u64,
}

impl Outline<'_> {
    /// `arrays` gives, in pieces, what stands between the brackets of `blocked` and then of each list.
    /// Returns the document's text before each of those, and after the last.
    pub fn sign<'a>(
        &self,
        arrays: impl IntoIterator<Item = impl IntoIterator<Item = &'a [u8]>>,
        keys: &[SigningKey],
        former: Option<&SigningKey>,
    ) -> Vec<String> {
        // No value needs escaping and the members are written in sorted order, so this is RFC 8785 as it stands.
        let Self { audience, issued_at, version, .. } = self;
        let trusted = joined(keys.iter().map(|key| format!(r#""{}""#, key.public())));
        let mut frame = vec![format!(r#"{{"audience":"{audience}","blocked":["#)];
        let mut text = format!(r#"],"format":{FORMAT},"issued_at":{issued_at},"keys":[{trusted}],"lists":{{"#);
        for (index, name) in self.lists.iter().enumerate() {
            frame.push(format!(r#"{text}{}"{name}":["#, if index == 0 { "" } else { "," }));
            text = "]".into();
        }
        let end = format!(r#"{text}}},"version":{version}}}"#);

        let mut signed = vec![SIGNED_PREFIX.as_bytes()];
        for (text, array) in frame.iter().zip(arrays) {
            signed.push(text.as_bytes());
            array.into_iter().for_each(|piece| signed.push(piece));
        }
        signed.push(end.as_bytes());
        let signature =
            |key: &SigningKey| format!(r#"{{"key":"{}","signature":"{}"}}"#, key.public(), key.sign(&signed));
        let signatures = joined(keys.iter().chain(former).map(signature));
        frame[0].insert_str(0, &format!(r#"{{"signatures":[{signatures}],"snapshot":"#));
        frame.push(end + "}");
        frame
    }
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}
