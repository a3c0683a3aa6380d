//! Reads a snapshot that is written exactly as the server writes it, in one pass and several times as fast as a JSON
//! parser. It gives up at anything else, and the general reader then decides.

use std::collections::BTreeMap;

use memchr::{memchr, memmem};

use crate::{Entry, Fingerprint, ListName, MAX_INTEGER, PublicKey, Range};

/// All that a snapshot of format 1 says.
pub(crate) struct Contents {
    pub audience: Fingerprint,
    pub version: u64,
    pub issued_at: u64,
    pub keys: Vec<PublicKey>,
    pub lists: BTreeMap<String, Vec<Entry>>,
    pub blocked: Vec<Range>,
}

/// The document with an empty object in the snapshot's place, and the snapshot.
pub(crate) fn split(document: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    const NAME: &[u8] = br#","snapshot":"#;
    let (head, rest) = document.split_at(memmem::find(document, NAME)? + NAME.len());
    Some(([head, b"{}}"].concat(), rest.strip_suffix(b"}")?))
}

/// What the end of the snapshot claims, before anything is believed.
pub(crate) fn claimed_version(snapshot: &[u8]) -> Option<u64> {
    let digits = snapshot.strip_suffix(b"}")?.rsplit(|byte| *byte == b':').next()?;
    str::from_utf8(digits).ok()?.parse().ok()
}

pub(crate) fn read(snapshot: &[u8]) -> Option<Contents> {
    let mut text = Cursor(str::from_utf8(snapshot).ok()?);
    let audience = text.after(r#"{"audience":"#)?.string()?.parse().ok()?;
    let blocked = text.after(r#","blocked":["#)?.items("]", Cursor::range)?;
    let issued_at = text.after(r#","format":1,"issued_at":"#)?.integer()?;
    let keys = text.after(r#","keys":["#)?.items("]", |text| text.string()?.parse().ok())?;
    let lists = text.after(r#","lists":{"#)?.items("}", |text| {
        // A name that reads as itself has no escapes.
        let name = text.string().filter(|name| name.parse::<ListName>().is_ok_and(|read| read.as_str() == *name))?;
        Some((name.to_owned(), text.after(":[")?.items("]", Cursor::entry)?))
    })?;
    let version = text.after(r#","version":"#)?.integer()?;
    let is_sound = text.0 == "}" && !keys.is_empty() && lists.is_sorted_by(|a, b| a.0 < b.0);
    is_sound.then(|| Contents { audience, version, issued_at, keys, lists: lists.into_iter().collect(), blocked })
}

struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    #[inline(always)]
    fn after(&mut self, expected: &str) -> Option<&mut Self> {
        self.0 = self.0.strip_prefix(expected)?;
        Some(self)
    }

    /// It undoes no escapes, so the caller must refuse a backslash.
    fn string(&mut self) -> Option<&'a str> {
        let rest = self.after("\"")?.0;
        let (string, rest) = rest.split_at_checked(memchr(b'"', rest.as_bytes())?)?;
        self.0 = rest.get(1..)?;
        Some(string)
    }

    fn integer(&mut self) -> Option<u64> {
        let (digits, rest) = self.0.split_at_checked(self.0.bytes().take_while(u8::is_ascii_digit).count())?;
        self.0 = rest;
        digits.parse().ok().filter(|number| *number <= MAX_INTEGER && (digits == "0" || !digits.starts_with('0')))
    }

    fn range(&mut self) -> Option<Range> {
        Range::from_cidr(self.string()?).ok()
    }

    fn entry(&mut self) -> Option<Entry> {
        let cidr = self.after(r#"{"cidr":"#)?.range()?;
        let expires_at = match self.after(r#","expires_at":"#) {
            Some(text) => Some(text.integer()?),
            None => None,
        };
        self.after("}").map(|_| Entry { cidr, expires_at })
    }

    fn items<T>(&mut self, end: &str, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        if self.after(end).is_some() {
            return Some(items);
        }
        loop {
            items.push(item(self)?);
            if self.after(",").is_none() {
                return self.after(end).map(|_| items);
            }
        }
    }
}
