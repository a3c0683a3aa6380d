//! Reads a snapshot that is written exactly as the server writes it, in one pass and several times as fast as a JSON
//! parser. It gives up at anything else, and the general reader then decides.
//!
//! Where an array begins or ends with the same text as in an earlier snapshot, those items are copied and not parsed.

use std::collections::BTreeMap;
use std::sync::Arc;

use memchr::{memchr, memchr_iter, memmem};

use crate::{Entry, Fingerprint, ListName, MAX_INTEGER, PublicKey, Range, SIGNED_PREFIX};

/// All that a snapshot of format 1 says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Contents {
    pub audience: Fingerprint,
    pub version: u64,
    pub issued_at: u64,
    pub keys: Vec<PublicKey>,
    pub lists: BTreeMap<String, Array<Entry>>,
    pub blocked: Array<Range>,
}

/// The items of a JSON array. Two are equal if their items are.
#[derive(Clone)]
pub(crate) struct Array<T> {
    pub items: Arc<Vec<T>>,
    /// If this reader read them: a text, and the place in it of what stood between the brackets.
    source: Option<(Arc<String>, std::ops::Range<usize>)>,
}

impl<T> From<Vec<T>> for Array<T> {
    fn from(items: Vec<T>) -> Self {
        Self { items: items.into(), source: None }
    }
}

impl<T: PartialEq> PartialEq for Array<T> {
    fn eq(&self, other: &Self) -> bool {
        self.items == other.items
    }
}

impl<T: Eq> Eq for Array<T> {}

impl<T: std::fmt::Debug> std::fmt::Debug for Array<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.items.fmt(f)
    }
}

impl<T> Array<T> {
    /// Its items with which `new` begins, the text between, and its items with which `new` ends. The commas at both
    /// cuts are left out of that text, so it holds at least one item if `new` is well formed and not empty.
    fn shared_with<'t>(&self, new: &'t str) -> Option<(&[T], &'t str, &[T])> {
        let old = self.source.as_ref().and_then(|(source, place)| source.as_bytes().get(place.clone()))?;
        // A comma and an item's first character stand together only between two items.
        let separator = [b',', *old.first()?];
        let same_start = common_length(old, new.as_bytes(), |text, from, to| &text[from..to]);
        let head_length = memmem::rfind(&old[..same_start], &separator).map_or(0, |comma| comma + 1);
        let ((head, old_rest), new_rest) = (old.split_at(head_length), new.get(head_length..)?);

        let same_end =
            common_length(old_rest, new_rest.as_bytes(), |text, from, to| &text[text.len() - to..text.len() - from]);
        let end = &old_rest[old_rest.len() - same_end..];
        let tail = memmem::find(end, &separator).map_or(&[][..], |comma| &end[comma..]);

        let count = |text: &[u8]| memchr_iter(b'/', text).count();
        let last_items = self.items.get(self.items.len().checked_sub(count(tail))?..)?;
        Some((self.items.get(..count(head))?, new_rest.get(..new_rest.len() - tail.len())?, last_items))
    }
}

/// How far two texts agree, where `part` counts from their starts or from their ends.
fn common_length(a: &[u8], b: &[u8], part: fn(&[u8], usize, usize) -> &[u8]) -> usize {
    let mut same = 0;
    for step in [4096, 64, 1] {
        while same + step <= a.len().min(b.len()) && part(a, same, same + step) == part(b, same, same + step) {
            same += step;
        }
    }
    same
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

/// `signed` is the snapshot behind its prefix.
pub(crate) fn read(signed: Vec<u8>, earlier: Option<&Contents>) -> Option<Contents> {
    let source = Arc::new(String::from_utf8(signed).ok()?);
    let mut text = Cursor(source.strip_prefix(SIGNED_PREFIX)?);
    let audience = text.after(r#"{"audience":"#)?.string()?.parse().ok()?;
    let blocked = text.after(r#","blocked":["#)?.array(&source, earlier.map(|it| &it.blocked), Cursor::range)?;
    let issued_at = text.after(r#","format":1,"issued_at":"#)?.integer()?;
    let keys = text.after(r#","keys":["#)?.items("]", |text| text.string()?.parse().ok())?;
    let lists = text.after(r#","lists":{"#)?.items("}", |text| {
        // A name that reads as itself has no escapes.
        let name = text.string().filter(|name| name.parse::<ListName>().is_ok_and(|read| read.as_str() == *name))?;
        let earlier = earlier.and_then(|earlier| earlier.lists.get(name));
        Some((name.to_owned(), text.after(":[")?.array(&source, earlier, Cursor::entry)?))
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

    /// `source` must end with this cursor's text. Each item must hold exactly one slash, by which items are
    /// counted, and no bracket.
    fn array<T: Copy>(
        &mut self,
        source: &Arc<String>,
        earlier: Option<&Array<T>>,
        item: impl Fn(&mut Self) -> Option<T>,
    ) -> Option<Array<T>> {
        let (start, text) = (source.len() - self.0.len(), self.0.get(..memchr(b']', self.0.as_bytes())?)?);
        self.0 = self.0.get(text.len() + 1..)?;
        let (head, between, tail) = earlier.and_then(|it| it.shared_with(text)).unwrap_or((&[], text, &[]));
        let mut parsed = Vec::new();
        if !text.is_empty() {
            let mut between = Cursor(between);
            parsed.push(item(&mut between)?);
            while !between.0.is_empty() {
                parsed.push(item(between.after(",")?)?);
            }
        }
        let items = if head.is_empty() && tail.is_empty() { parsed } else { [head, &parsed, tail].concat() };
        Some(Array { items: items.into(), source: Some((Arc::clone(source), start..start + text.len())) })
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

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::EncodedList;

    /// With the number of entries that were parsed.
    fn read_after(earlier: Option<&Array<Entry>>, entries: &[Entry]) -> (Array<Entry>, usize) {
        let (source, parsed) = (Arc::new(EncodedList::new(entries.to_vec()).into_text() + "]"), Cell::new(0));
        let array = Cursor(&source).array(&source, earlier, |text| text.entry().inspect(|_| parsed.update(|n| n + 1)));
        (array.unwrap(), parsed.get())
    }

    fn entry(number: u32) -> Entry {
        let cidr = std::net::IpAddr::V4((number / 3).into()).into();
        Entry { cidr, expires_at: [None, Some(1), Some(11)][number as usize % 3] }
    }

    #[test]
    fn only_the_entries_at_a_change_are_parsed() {
        let entries: Vec<_> = (0..1000).map(entry).collect();
        let (earlier, parsed) = read_after(None, &entries);
        assert_eq!(parsed, 1000);
        for (at, removed, added) in
            [(0, 0, 0), (0, 1, 0), (0, 0, 1), (500, 1, 0), (500, 1, 1), (999, 1, 0), (1000, 0, 1)]
        {
            let changed = [&entries[..at], &[entry(5000)][..added], &entries[at + removed..]].concat();
            let (array, parsed) = read_after(Some(&earlier), &changed);
            assert!(*array.items == changed && parsed <= 2, "{parsed} for {:?}", (at, removed, added));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn each_list_of_a_series_reads_as_it_was_written(
            series in proptest::collection::vec(proptest::collection::vec((0..4u32).prop_map(entry), 0..6), 40),
        ) {
            let mut earlier = None;
            for entries in series {
                let (array, _) = read_after(earlier.as_ref(), &entries);
                prop_assert_eq!(&*array.items, &entries);
                earlier = Some(array);
            }
        }
    }
}
