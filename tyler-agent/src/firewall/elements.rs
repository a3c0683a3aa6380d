//! The changes that take a set from the spans it has to the spans it should have.

use tyler_spec::Span;

use super::ruleset::{Change, Set};

/// How far an end read back from the kernel may be from the wanted one: a large transaction takes a while.
const READ_BACK_SLACK: u64 = 2;

/// What a set is known to hold.
#[derive(Clone, Copy)]
pub enum Known<'a> {
    /// What the agent last wrote, of which the kernel has since ended whatever was due by this time.
    Written(&'a [Span], u64),
    ReadBack(&'a [Span]),
    /// Nothing reliable: the set is emptied and filled again.
    Nothing,
}

/// Deletions come first, as the kernel refuses overlaps. A set without timeouts holds a span until it is deleted.
pub fn changes(wanted: &Set, has_timeouts: bool, known: Known<'_>) -> Vec<Change> {
    let (old, ended_by, slack) = match known {
        Known::Written(spans, now) => (spans, Some(now).filter(|_| has_timeouts), 0),
        Known::ReadBack(spans) => (spans, None, READ_BACK_SLACK),
        Known::Nothing => (&[][..], None, 0),
    };
    let stored = |span: &Span| Span { expires_at: span.expires_at.filter(|_| has_timeouts), ..*span };
    let has_ended = |span: &Span| span.expires_at.zip(ended_by).is_some_and(|(end, now)| end <= now);
    let same_end = |a: &Span, b: &Span| match (a.expires_at, b.expires_at) {
        (Some(a), Some(b)) => a.abs_diff(b) <= slack,
        (a, b) => a == b,
    };

    let (mut deleted, mut added) = (Vec::new(), Vec::new());
    let mut old = old.iter().map(stored).filter(|span| !has_ended(span)).peekable();
    for new in wanted.elements.iter().map(stored) {
        deleted.extend(std::iter::from_fn(|| old.next_if(|old| old.first < new.first)));
        if old.next_if(|old| (old.first, old.last) == (new.first, new.last) && same_end(old, &new)).is_none() {
            added.push(new);
        }
    }
    deleted.extend(old);

    let mut changes = Vec::new();
    if matches!(known, Known::Nothing) {
        changes.push(Change::FlushSet(wanted.name.clone()));
    }
    if !deleted.is_empty() {
        changes.push(Change::DeleteElements(wanted.name.clone(), wanted.ip, deleted));
    }
    if !added.is_empty() {
        changes.push(Change::AddElements(wanted.name.clone(), wanted.ip, added));
    }
    changes
}

/// Makes the set and fills it.
pub fn new_set(wanted: &Set) -> Vec<Change> {
    let mut all = vec![Change::AddSet(wanted.name.clone(), wanted.ip)];
    all.extend(changes(wanted, true, Known::ReadBack(&[])));
    all
}
