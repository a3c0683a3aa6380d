//! The changes that take a set from the spans it has to the spans it should have.

use tyler_spec::Span;

use super::netlink::Error;
use super::ruleset::{Change, Set, Table, Transaction, in_table};

/// Twice this many ranges fit in the send buffer that Linux gives an unprivileged process.
pub const BATCH: usize = 1024;
/// The kernel walks the whole set at each commit, so a long list is written in few of them where they fit.
const LARGE_BATCH: usize = 16 * BATCH;
/// How far an end read back from the kernel may be from the wanted one: a large transaction takes a while.
const READ_BACK_SLACK: u64 = 2;

/// What a set is known to hold.
#[derive(Clone, Copy)]
pub enum KnownElements<'a> {
    /// What the agent last wrote, of which the kernel has since ended whatever was due by this time.
    Written(&'a [Span], u64),
    ReadBack(&'a [Span]),
    /// Nothing reliable: the set is emptied and filled again.
    Nothing,
}

/// Deletions come first, as the kernel refuses overlaps. A set without timeouts holds a span until it is deleted.
pub fn changes(wanted: &Set, has_timeouts: bool, known: KnownElements<'_>) -> Vec<Change> {
    let (old, ended_by, slack) = match known {
        KnownElements::Written(spans, now) => (spans, Some(now).filter(|_| has_timeouts), 0),
        KnownElements::ReadBack(spans) => (spans, None, READ_BACK_SLACK),
        KnownElements::Nothing => (&[][..], None, 0),
    };
    let stored = |span: &Span| Span { expires_at: span.expires_at.filter(|_| has_timeouts), ..*span };
    let has_ended = |span: &Span| span.expires_at.zip(ended_by).is_some_and(|(end, now)| end <= now);
    let same_end = |a: &Span, b: &Span| match (a.expires_at, b.expires_at) {
        (Some(a), Some(b)) => a.abs_diff(b) <= slack,
        (a, b) => a == b,
    };

    // Nearly all of a long list is as it was.
    let (old, new) = between_kept_ends(old, &wanted.elements, |old, new| old == new && !has_ended(old));

    let (mut deleted, mut added) = (Vec::new(), Vec::new());
    let mut old = old.iter().map(stored).filter(|span| !has_ended(span)).peekable();
    for new in new.iter().map(stored) {
        deleted.extend(std::iter::from_fn(|| old.next_if(|old| old.first < new.first)));
        if old.next_if(|old| (old.first, old.last) == (new.first, new.last) && same_end(old, &new)).is_none() {
            added.push(new);
        }
    }
    deleted.extend(old);

    let mut changes = Vec::new();
    if matches!(known, KnownElements::Nothing) {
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

/// What is left of each once the items that are kept at its start and at its end are cut off.
pub fn between_kept_ends<'a, T>(old: &'a [T], new: &'a [T], is_kept: impl Fn(&T, &T) -> bool) -> (&'a [T], &'a [T]) {
    let is_kept = |(old, new): &(&T, &T)| is_kept(old, new);
    let start = old.iter().zip(new).take_while(is_kept).count();
    let (old, new) = (&old[start..], &new[start..]);
    let end = old.iter().rev().zip(new.iter().rev()).take_while(is_kept).count();
    (&old[..old.len() - end], &new[..new.len() - end])
}

/// The same transaction, in which each set that gains spans and that `wanted` knows is emptied and filled instead.
pub fn refilling<'s>(transaction: &[(Table, Change)], wanted: impl Fn(&Table, &str) -> Option<&'s Set>) -> Transaction {
    let refilled = |table: &Table, name: &String| {
        let gains =
            |it: &(Table, Change)| it.0 == *table && matches!(&it.1, Change::AddElements(set, ..) if set == name);
        wanted(table, name).filter(|_| transaction.iter().any(gains))
    };
    let replace = |(table, change): &(Table, Change)| {
        let replacement = match change {
            Change::DeleteElements(name, ..) => refilled(table, name).map(|_| Vec::new()),
            Change::AddElements(name, ..) => {
                refilled(table, name).map(|set| changes(set, true, KnownElements::Nothing))
            }
            _ => None,
        };
        in_table(table, replacement.unwrap_or_else(|| vec![change.clone()]))
    };
    transaction.iter().flat_map(replace).collect()
}

/// Deletes and adds again one span that stays, in each set that gains spans and that `wanted` knows.
pub fn rewriting_one<'s>(
    transaction: &[(Table, Change)],
    wanted: impl Fn(&Table, &str) -> Option<&'s Set>,
) -> Transaction {
    let rewrite = |(table, change): &(Table, Change)| {
        let Change::AddElements(name, ip, added) = change else { return None };
        let stays = |span: &&Span| added.binary_search_by_key(&span.first, |it| it.first).is_err();
        let span = *wanted(table, name)?.elements.iter().find(stays)?;
        let both = [Change::DeleteElements, Change::AddElements].map(|change| change(name.clone(), *ip, vec![span]));
        Some(in_table(table, both))
    };
    transaction.iter().filter_map(rewrite).flatten().collect()
}

/// Hands the changes to `commit` in large batches, and in small ones those that it refuses as too large.
pub fn commit_in_batches(
    transaction: &[(Table, Change)],
    mut commit: impl FnMut(&[(Table, Change)]) -> Result<(), Error>,
) -> Result<(), Error> {
    in_batches(transaction, LARGE_BATCH).iter().try_for_each(|large| match commit(large) {
        Err(error) if error.is_too_large() => in_batches(large, BATCH).iter().try_for_each(|small| commit(small)),
        outcome => outcome,
    })
}

/// The same changes in transactions of bounded size: the elements first, then the rest as one.
fn in_batches(transaction: &[(Table, Change)], size: usize) -> Vec<Transaction> {
    let (mut batches, mut rest) = (Vec::new(), Vec::new());
    let mut changes = transaction.iter().peekable();
    while let Some(entry @ (table, change)) = changes.next() {
        let (name, ip, deleted, added) = match change {
            Change::AddElements(name, ip, added) => (name, ip, &[][..], &added[..]),
            Change::DeleteElements(name, ip, deleted) => match changes.peek() {
                Some((same_table, Change::AddElements(same, _, added))) if (same_table, same) == (table, name) => {
                    changes.next();
                    (name, ip, &deleted[..], &added[..])
                }
                _ => (name, ip, &deleted[..], &[][..]),
            },
            Change::PutBack(name, ip, spans) => {
                let batch = |spans: &[Span]| in_table(table, [Change::PutBack(name.clone(), *ip, spans.into())]);
                batches.extend(spans.chunks(size).map(batch));
                continue;
            }
            Change::FlushSet(_) => {
                batches.push(vec![entry.clone()]);
                continue;
            }
            _ => {
                rest.push(entry.clone());
                continue;
            }
        };
        for (deleted, added) in cut(deleted, added, size) {
            let deletion = Change::DeleteElements(name.clone(), *ip, deleted.into());
            let addition = Change::AddElements(name.clone(), *ip, added.into());
            batches.push(vec![(table.clone(), deletion), (table.clone(), addition)]);
        }
    }
    batches.extend((!rest.is_empty()).then_some(rest));
    batches
}

/// Cuts by address, so that an address in both the old and the new spans is never in neither. Only a run of more
/// than `size` spans that replace one another is cut inside.
fn cut<'s>(mut deleted: &'s [Span], mut added: &'s [Span], size: usize) -> Vec<(&'s [Span], &'s [Span])> {
    let mut pieces = Vec::new();
    let (mut deletions, mut additions) = (0, 0);
    while !(deleted.is_empty() && added.is_empty()) {
        // A span is added only after every span that it overlaps has gone.
        match (deleted.get(deletions), added.get(additions)) {
            (Some(old), new) if new.is_none_or(|new| old.first <= new.last) => deletions += 1,
            _ => additions += 1,
        }
        let last_deleted = deleted[..deletions].last();
        let leaves_gap = last_deleted.zip(added.get(additions)).is_some_and(|(old, new)| new.first <= old.last);
        let count = deletions + additions;
        if count == deleted.len() + added.len() || count >= if leaves_gap { 2 * size } else { size } {
            pieces.push((&deleted[..deletions], &added[..additions]));
            (deleted, added) = (&deleted[deletions..], &added[additions..]);
            (deletions, additions) = (0, 0);
        }
    }
    pieces
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::super::ruleset::IpVersion;
    use super::*;

    #[test]
    fn a_long_list_takes_few_commits_unless_those_are_too_large() {
        let spans: Vec<_> = (0..100_000).map(|n| Span { first: 2 * n, last: 2 * n, expires_at: None }).collect();
        let transaction = in_table(&Table::gate(), [Change::AddElements("list".into(), IpVersion::V4, spans.clone())]);
        for (limit, commits) in [(usize::MAX, 7), (2 * BATCH, 97)] {
            let mut taken = Vec::new();
            let commit = |batch: &[(Table, Change)]| match &batch[1].1 {
                Change::AddElements(_, _, added) if added.len() <= limit => {
                    taken.push(added.clone());
                    Ok(())
                }
                _ => Err(Error::Refused { step: "send".into(), errno: Errno::MSGSIZE }),
            };
            commit_in_batches(&transaction, commit).unwrap();
            assert_eq!(taken.len(), commits);
            assert!(taken.concat() == spans);
        }
    }

    #[test]
    fn spans_that_replace_one_another_stay_in_one_piece() {
        let span = |first, last| Span { first, last, expires_at: None };
        let deleted: Vec<_> = (0..20).flat_map(|n| [span(10 * n, 10 * n), span(10 * n + 2, 10 * n + 2)]).collect();
        let added: Vec<_> = (0..20).map(|n| span(10 * n, 10 * n + 2)).collect();
        let pieces = cut(&deleted, &added, 4);
        assert_eq!(pieces.len(), 10);
        assert!(pieces.iter().all(|(deleted, added)| (deleted.len(), added.len()) == (4, 2)));

        let everything = [span(0, 1000)];
        let pieces = cut(&deleted, &everything, 4);
        assert!(pieces.iter().all(|(deleted, added)| deleted.len() + added.len() <= 8));
        assert_eq!(pieces.last().unwrap().1, everything);
    }
}
