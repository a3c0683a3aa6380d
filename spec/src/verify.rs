//! The numbered checks of `spec/README.md`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess};
use serde_json::value::RawValue;

use crate::quick::Contents;
use crate::{
    Entry, FORMAT, Fingerprint, MAX_DOCUMENT_BYTES, MAX_INTEGER, PublicKey, Range, SIGNED_PREFIX, canonical, quick,
    quoted,
};

const MAX_SIGNATURES: usize = 16;

/// Why a document changes nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    #[error("check 1 (size): the document is larger than 32 MiB")]
    TooLarge,
    #[error("check 2 (envelope): this is not a snapshot document: {0}")]
    NotADocument(String),
    #[error(
        "check 3 (signature): no trusted key signed it; if the server's key was replaced, set SERVER_PUBLIC_KEY anew"
    )]
    UntrustedKey,
    #[error("check 3 (signature): the signature does not match, so the document was forged or altered on its way")]
    BadSignature,
    #[error("check 4 (format): format {0} is not known to this release; upgrade the agent")]
    UnknownFormat(String),
    #[error("check 5 (audience): it is addressed to {0}, which is not this API key's fingerprint")]
    Misaddressed(String),
    #[error("check 6 (version): version {offered} is older than version {held}, so it is a replay or a cached copy")]
    Replayed { offered: u64, held: u64 },
    /// Not a fault: there is nothing to do.
    #[error("check 6 (version): version {0} is the one already held")]
    AlreadyHeld(u64),
    #[error("check 6 (version): the version is not a whole number from 1 to 2^53 - 1")]
    BadVersion,
    #[error("check 7 (contents): {0}")]
    BadContents(String),
}

impl Rejection {
    /// The number of the check that failed.
    pub fn check(&self) -> u8 {
        match self {
            Self::TooLarge => 1,
            Self::NotADocument(_) => 2,
            Self::UntrustedKey | Self::BadSignature => 3,
            Self::UnknownFormat(_) => 4,
            Self::Misaddressed(_) => 5,
            Self::Replayed { .. } | Self::AlreadyHeld(_) | Self::BadVersion => 6,
            Self::BadContents(_) => 7,
        }
    }
}

/// What an agent trusts at one moment.
#[derive(Debug, Clone)]
pub struct Verifier {
    keys: Vec<PublicKey>,
    audience: Fingerprint,
    version: u64,
}

/// A snapshot that passed every check. Only [`Verifier::verify`] makes one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verified(Contents);

impl Verified {
    pub fn version(&self) -> u64 {
        self.0.version
    }

    pub fn audience(&self) -> Fingerprint {
        self.0.audience
    }

    pub fn issued_at(&self) -> u64 {
        self.0.issued_at
    }

    /// The keys to trust from this version on; never empty.
    pub fn keys(&self) -> &[PublicKey] {
        &self.0.keys
    }

    /// A missing list is an empty list.
    pub fn list(&self, name: &str) -> &[Entry] {
        self.0.lists.get(name).map_or(&[], |list| &list.items)
    }

    /// A list's entries, to keep without a copy.
    #[doc(hidden)]
    pub fn shared_list(&self, name: &str) -> Arc<Vec<Entry>> {
        self.0.lists.get(name).map(|list| Arc::clone(&list.items)).unwrap_or_default()
    }

    pub fn list_names(&self) -> impl Iterator<Item = &str> {
        self.0.lists.keys().map(String::as_str)
    }

    pub fn blocked(&self) -> &[Range] {
        &self.0.blocked.items
    }

    /// The verifier for whatever follows this snapshot.
    pub fn next_verifier(&self) -> Verifier {
        Verifier::new(self.0.keys.clone(), self.0.audience, self.0.version)
    }
}

#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(deserialize_with = "few_signatures")]
    signatures: Vec<Signature>,
    #[serde(borrow)]
    snapshot: &'a RawValue,
}

#[derive(Deserialize)]
struct Signature {
    key: String,
    signature: String,
}

/// Members stay raw until their check is reached: a later format may give them other shapes.
type Members<'a> = BTreeMap<String, &'a RawValue>;

#[derive(Deserialize)]
struct RawEntry<'a> {
    #[serde(borrow)]
    cidr: Cow<'a, str>,
    expires_at: Option<u64>,
    /// Keeps serde from filling an entry from an array.
    #[serde(flatten)]
    _others: (),
}

impl Verifier {
    /// `version` is that of the snapshot held, or 0 with none.
    pub fn new(keys: Vec<PublicKey>, audience: Fingerprint, version: u64) -> Self {
        Self { keys, audience, version }
    }

    pub fn verify(&self, document: &[u8]) -> Result<Verified, Rejection> {
        self.verify_after(None, document)
    }

    /// Gives the same result, sooner if the document is much like that of `earlier`.
    #[doc(hidden)]
    pub fn verify_after(&self, earlier: Option<&Verified>, document: &[u8]) -> Result<Verified, Rejection> {
        if document.len() > MAX_DOCUMENT_BYTES {
            return Err(Rejection::TooLarge);
        }
        self.verify_quickly(earlier, document).map_or_else(|| self.verify_in_any_form(document), Ok)
    }

    /// Accepts what the general checks would, if it is in the server's own form. Those give the reason otherwise.
    fn verify_quickly(&self, earlier: Option<&Verified>, document: &[u8]) -> Option<Verified> {
        let (envelope, snapshot) = quick::split(document)?;
        quick::claimed_version(snapshot).filter(|claimed| *claimed > self.version)?;
        let (envelope, signed) = (open(&envelope).ok()?, [SIGNED_PREFIX.as_bytes(), snapshot].concat());
        if !self.candidates(&envelope).iter().any(|(key, s)| key.signed(&signed, &s.signature)) {
            return None;
        }
        let contents = quick::read(signed, earlier.map(|earlier| &earlier.0))?;
        (contents.audience == self.audience && contents.version > self.version).then_some(Verified(contents))
    }

    fn verify_in_any_form(&self, document: &[u8]) -> Result<Verified, Rejection> {
        let envelope = open(document)?;
        // From here on only bytes that a trusted key signed are read.
        let signed = self.check_signature(&envelope)?;
        let members: Members = serde_json::from_slice(&signed[SIGNED_PREFIX.len()..]).map_err(not_a_document)?;
        let shown = |name: &str| quoted(members.get(name).map_or("", |raw| raw.get().trim_matches('"')));

        if member(&members, "format") != Ok(FORMAT) {
            return Err(Rejection::UnknownFormat(shown("format")));
        }
        if member(&members, "audience") != Ok(self.audience) {
            return Err(Rejection::Misaddressed(shown("audience")));
        }
        let version = match member(&members, "version") {
            Ok(offered @ 1..=MAX_INTEGER) if offered > self.version => offered,
            Ok(offered @ 1..) if offered == self.version => return Err(Rejection::AlreadyHeld(offered)),
            Ok(offered @ 1..=MAX_INTEGER) => return Err(Rejection::Replayed { offered, held: self.version }),
            _ => return Err(Rejection::BadVersion),
        };
        self.check_contents(&members, version).map_err(Rejection::BadContents)
    }

    /// The signatures that name a trusted key.
    fn candidates<'a>(&'a self, envelope: &'a Envelope) -> Vec<(&'a PublicKey, &'a Signature)> {
        (self.keys.iter())
            .map(|key| (key, key.to_string()))
            .flat_map(|(key, text)| envelope.signatures.iter().filter(move |s| s.key == text).map(move |s| (key, s)))
            .collect()
    }

    /// Returns the signed bytes.
    fn check_signature(&self, envelope: &Envelope) -> Result<Vec<u8>, Rejection> {
        let candidates = self.candidates(envelope);
        if candidates.is_empty() {
            return Err(Rejection::UntrustedKey);
        }
        let is_signed = |bytes: &[u8]| candidates.iter().any(|(key, s)| key.signed(bytes, &s.signature));

        let mut signed = [SIGNED_PREFIX, envelope.snapshot.get()].concat().into_bytes();
        if is_signed(&signed) {
            return Ok(signed);
        }
        signed.truncate(SIGNED_PREFIX.len());
        if canonical::append(envelope.snapshot.get(), &mut signed).is_ok() && is_signed(&signed) {
            return Ok(signed);
        }
        Err(Rejection::BadSignature)
    }

    fn check_contents(&self, members: &Members, version: u64) -> Result<Verified, String> {
        let keys: Vec<PublicKey> = member(members, "keys")?;
        if keys.is_empty() {
            return Err("`keys` is empty, which would leave no key to trust".into());
        }
        let issued_at = exact(member(members, "issued_at")?)?;
        let range = |text: &str| Range::from_cidr(text).map_err(|invalid| invalid.to_string());
        let blocked: Vec<String> = member(members, "blocked")?;
        let blocked = blocked.iter().map(|text| range(text)).collect::<Result<Vec<_>, _>>()?.into();

        let mut lists = BTreeMap::new();
        for (name, raw_entries) in member::<BTreeMap<String, Vec<RawEntry>>>(members, "lists")? {
            let entries: Result<Vec<Entry>, String> = (raw_entries.iter())
                .map(|raw| Ok(Entry { cidr: range(&raw.cidr)?, expires_at: raw.expires_at.map(exact).transpose()? }))
                .collect();
            let entries = entries.map_err(|reason| format!("list {}: {reason}", quoted(&name)))?;
            lists.insert(name, entries.into());
        }
        Ok(Verified(Contents { audience: self.audience, version, issued_at, keys, lists, blocked }))
    }
}

fn open(document: &[u8]) -> Result<Envelope<'_>, Rejection> {
    // serde would also fill a struct from an array.
    if !document.trim_ascii_start().starts_with(b"{") {
        return Err(Rejection::NotADocument("it does not start as a JSON object".into()));
    }
    let envelope: Envelope = serde_json::from_slice(document).map_err(not_a_document)?;
    if !envelope.snapshot.get().starts_with('{') {
        return Err(Rejection::NotADocument("`snapshot` is not an object".into()));
    }
    Ok(envelope)
}

fn not_a_document(error: serde_json::Error) -> Rejection {
    Rejection::NotADocument(quoted(&error.to_string()))
}

fn member<'a, T: Deserialize<'a>>(members: &Members<'a>, name: &str) -> Result<T, String> {
    let raw = members.get(name).ok_or_else(|| format!("`{name}` is missing"))?;
    serde_json::from_str(raw.get()).map_err(|error| format!("`{name}` is malformed: {}", quoted(&error.to_string())))
}

fn exact(time: u64) -> Result<u64, String> {
    if time > MAX_INTEGER { Err(format!("the time {time} is not below 2^53")) } else { Ok(time) }
}

/// Stops at the limit, so that an unauthenticated document cannot make the agent hold or check thousands.
fn few_signatures<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Signature>, D::Error> {
    struct Few;

    impl<'de> de::Visitor<'de> for Few {
        type Value = Vec<Signature>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            write!(f, "an array of at most {MAX_SIGNATURES} signatures")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
            let mut signatures = Vec::new();
            while let Some(signature) = items.next_element()? {
                if signatures.len() == MAX_SIGNATURES {
                    return Err(de::Error::invalid_length(MAX_SIGNATURES + 1, &self));
                }
                signatures.push(signature);
            }
            Ok(signatures)
        }
    }

    deserializer.deserialize_seq(Few)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{Draft, EncodedList, ListName, SigningKey};

    fn signed() -> (Verifier, String) {
        let key = SigningKey::from_seed([7; 32]);
        let audience = Fingerprint::of("api key");
        let entries = EncodedList::new([
            Entry { cidr: "203.0.113.47".parse().unwrap(), expires_at: None },
            Entry { cidr: "2001:db8::/64".parse().unwrap(), expires_at: Some(99) },
            Entry { cidr: "203.0.113.48".parse().unwrap(), expires_at: Some(7) },
        ]);
        let name = ListName::default();
        let blocked =
            crate::EncodedRanges::new(&["198.51.100.0/24", "10.0.0.0/8", "::1"].map(|it| it.parse().unwrap()));
        let draft = Draft { audience, blocked: &blocked, issued_at: 5, lists: [(&name, &entries)].into(), version: 9 };
        (Verifier::new(vec![key.public()], audience, 0), draft.sign(&[key]))
    }

    #[test]
    fn a_draft_is_written_in_canonical_form_and_reads_back_whole() {
        let (verifier, document) = signed();
        let mut rewritten = Vec::new();
        canonical::append(&document, &mut rewritten).unwrap();
        assert_eq!(rewritten, document.as_bytes());

        let verified = verifier.verify(document.as_bytes()).unwrap();
        assert_eq!(verifier.verify_quickly(None, document.as_bytes()).as_ref(), Some(&verified));
        assert_eq!(verifier.verify_in_any_form(document.as_bytes()).as_ref(), Ok(&verified));
        assert_eq!((verified.version(), verified.issued_at()), (9, 5));
        assert_eq!(verified.list("default")[1], Entry { cidr: "2001:db8::/64".parse().unwrap(), expires_at: Some(99) });
        assert_eq!(verified.blocked()[0].to_string(), "198.51.100.0/24");
        assert_eq!(verified.next_verifier().verify(document.as_bytes()), Err(Rejection::AlreadyHeld(9)));
    }

    #[test]
    fn the_quick_reader_accepts_no_signed_variation_that_the_general_one_reads_otherwise() {
        let ((verifier, document), key) = (signed(), SigningKey::from_seed([7; 32]));
        let snapshot = str::from_utf8(quick::split(document.as_bytes()).unwrap().1).unwrap();
        let (genuine, mut accepted) = (verifier.verify(document.as_bytes()).unwrap(), 0);
        for (at, removed) in (0..snapshot.len()).flat_map(|at| [(at, 0), (at, 1)]) {
            for inserted in ["", "0", "9", " ", ",", "\"", "\\", "A", "]", "}", "+", "é"] {
                let altered = [&snapshot[..at], inserted, &snapshot[at + removed..]].concat();
                let read = |earlier| quick::read([SIGNED_PREFIX, &altered].concat().into(), earlier);
                assert_eq!(read(Some(&genuine.0)), read(None), "{altered}");
                if read(None).is_none() || altered == snapshot {
                    continue;
                }
                let signature = key.sign(&[SIGNED_PREFIX.as_bytes(), altered.as_bytes()]);
                let signatures = format!(r#"[{{"key":"{}","signature":"{signature}"}}]"#, key.public());
                let document = format!(r#"{{"signatures":{signatures},"snapshot":{altered}}}"#).into_bytes();
                let quickly = verifier.verify_quickly(None, &document);
                assert_eq!(quickly, verifier.verify_in_any_form(&document).ok(), "{altered}");
                accepted += usize::from(quickly.is_some());
            }
        }
        assert!(accepted > 50, "{accepted}");
    }

    #[test]
    fn an_entry_is_an_object_and_may_have_unknown_fields() {
        assert!(serde_json::from_str::<RawEntry>(r#"["10.0.0.0/8",null]"#).is_err());
        assert!(serde_json::from_str::<RawEntry>(r#"{"cidr":"10.0.0.0/8","later":[1,{}]}"#).is_ok());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_changed_byte_yields_another_snapshot(position: prop::sample::Index, byte: u8) {
            let (verifier, document) = signed();
            let genuine = verifier.verify(document.as_bytes()).unwrap();
            let mut altered = document.into_bytes();
            *position.get_mut(&mut altered) = byte;
            prop_assert!(verifier.verify(&altered).ok().is_none_or(|verified| verified == genuine));
        }
    }
}
