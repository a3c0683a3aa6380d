//! Reads long sets on a thread of its own, while snapshots go on changing them, and tells whether they are as written.
//!
//! The kernel walks a set from its start for each page of an answer, so 250,000 ranges take many seconds. It finds its
//! place by counting, so a deletion between two pages makes it skip some elements.

use std::time::Instant;

use tokio::sync::oneshot;
use tyler_spec::Span;

use super::elements::{self, KnownElements};
use super::netlink::{Error, Listing, Netlink, Page};
use super::ruleset::{Change, Set, Table};

/// After more changes than this, too little is left to compare.
const MOST_TOUCHED: usize = 4096;

/// A long set, and what the agent takes it to hold.
#[derive(Clone)]
pub struct Expected {
    pub table: Table,
    pub set: Set,
    pub has_timeouts: bool,
}

struct Found {
    table: Table,
    name: String,
    spans: Vec<Span>,
    pages: Vec<Page>,
    /// Only a check that reads the set itself puts them on.
    lacks_marks: bool,
}

/// The first and the last of some addresses of one set, about which a read shows nothing.
#[derive(Clone)]
pub struct Gap(Table, String, u128, u128);

impl Gap {
    pub fn overlap(&self, other: &Self) -> Option<Self> {
        let (first, last) = (self.2.max(other.2), self.3.min(other.3));
        let is_any = (&self.0, &self.1) == (&other.0, &other.1) && first <= last;
        is_any.then(|| Self(self.0.clone(), self.1.clone(), first, last))
    }
}

pub enum Outcome {
    /// As far as it has read.
    AsWritten(Vec<Gap>),
    /// With what the sets hold, if that is known. Otherwise they must be read while nothing changes them.
    InDoubt(Vec<Expected>),
    /// A check has made sets anew meanwhile, so it shows nothing.
    Void,
}

pub struct ReadBack {
    result: oneshot::Receiver<Result<Vec<Found>, Error>>,
    /// From and to when the agent changed elements meanwhile.
    writes: Vec<(Instant, Instant)>,
    /// The first and last address of each range that it changed, by set.
    touched: Vec<(String, u128, u128)>,
    has_too_many_changes: bool,
    is_void: bool,
}

impl ReadBack {
    pub fn start(sets: Vec<Expected>) -> anyhow::Result<Self> {
        let (mut netlink, (sender, result)) = (Netlink::open()?, oneshot::channel());
        let read = move |Expected { table, set, .. }| {
            let Listing { spans, marked, pages } = netlink.read_spans(&table, &set.name, set.ip)?;
            let lacks_marks = !table.is_gate_or_copy() && marked.len() < spans.len();
            Ok(Found { table, name: set.name, spans, pages, lacks_marks })
        };
        std::thread::Builder::new().spawn(move || _ = sender.send(sets.into_iter().map(read).collect()))?;
        Ok(Self { result, writes: Vec::new(), touched: Vec::new(), has_too_many_changes: false, is_void: false })
    }

    /// For a transaction that was begun at `started`, and has just been taken.
    pub fn note(&mut self, transaction: &[(Table, Change)], started: Instant) {
        for (_, change) in transaction {
            if let Change::AddElements(name, _, spans) | Change::DeleteElements(name, _, spans) = change {
                self.has_too_many_changes |= self.touched.len() + spans.len() > MOST_TOUCHED;
                if !self.has_too_many_changes {
                    self.touched.extend(spans.iter().map(|span| (name.clone(), span.first, span.last)));
                    self.writes.push((started, Instant::now()));
                }
            }
        }
    }

    pub fn void(&mut self) {
        self.is_void = true;
    }

    /// Cancel-safe. `expected` is asked once the read is over, and gives the time too.
    pub async fn outcome(&mut self, expected: impl FnOnce() -> (Vec<Expected>, u64)) -> Outcome {
        let result = (&mut self.result).await;
        if self.is_void {
            return Outcome::Void;
        }
        let (Ok(Ok(found)), false) = (result, self.has_too_many_changes) else { return Outcome::InDoubt(Vec::new()) };
        if found.iter().any(|set| set.lacks_marks) {
            return Outcome::InDoubt(Vec::new());
        }
        let (expected, now) = expected();
        // A set may have grown long, or short, meanwhile.
        let pairs = found.into_iter().filter_map(|found| {
            Some((expected.iter().find(|it| it.table == found.table && it.set.name == found.name)?, found))
        });
        let pairs: Vec<_> = pairs.collect();
        let gaps: Option<Vec<_>> = pairs.iter().map(|(expected, found)| self.compare(expected, found, now)).collect();
        if let Some(gaps) = gaps {
            return Outcome::AsWritten(gaps.concat());
        }
        let as_found = |(expected, found): (&Expected, Found)| Expected {
            set: Set { elements: found.spans.into(), ..expected.set.clone() },
            ..expected.clone()
        };
        Outcome::InDoubt(pairs.into_iter().filter(|_| self.writes.is_empty()).map(as_found).collect())
    }

    /// What the read leaves open, or `None` if the set has a fault.
    fn compare(&self, expected: &Expected, found: &Found, now: u64) -> Option<Vec<Gap>> {
        let (gaps, mut in_gaps) = (self.gaps(&found.pages), Vec::new());
        let known = KnownElements::ReadBack(&found.spans);
        for change in elements::changes(&expected.set, expected.has_timeouts, known) {
            let (Change::AddElements(_, _, spans) | Change::DeleteElements(_, _, spans)) = change else { return None };
            for span in spans.iter().filter(|span| span.expires_at.is_none_or(|end| end > now + 1)) {
                let overlaps = |first: u128, last: u128| span.first <= last && first <= span.last;
                if !self.touched.iter().any(|(name, first, last)| *name == found.name && overlaps(*first, *last)) {
                    gaps.iter().find(|(first, last)| overlaps(*first, *last))?;
                    in_gaps.push((span.first, span.last));
                }
            }
        }
        // A large deletion would otherwise leave thousands to be held against the next read's.
        in_gaps.retain(|span| !gaps.iter().any(|gap| gap.0 <= span.0 && span.1 <= gap.1));
        let gap = |(first, last)| Gap(found.table.clone(), found.name.clone(), first, last);
        Some(gaps.iter().copied().chain(in_gaps).map(gap).collect())
    }

    /// The addresses between two pages, where a write may have come between them. The kernel keeps a page ahead.
    fn gaps(&self, pages: &[Page]) -> Vec<(u128, u128)> {
        let is_falling = pages.first().is_some_and(|page| page.last < page.first);
        let gap = |index: usize| {
            let (before, after) = (&pages[index], pages.get(index + 1));
            let from = index.checked_sub(2).map(|earlier| pages[earlier].received_at);
            let is_between = |(started, ended): &(Instant, Instant)| {
                from.is_none_or(|from| from <= *ended) && after.is_none_or(|after| *started <= after.received_at)
            };
            let next = after.map_or(if is_falling { 0 } else { u128::MAX }, |after| after.first);
            // An insertion sends the kernel back over what it has listed, which leaves nothing out.
            let (below, above) = if is_falling { (next, before.last) } else { (before.last, next) };
            (below < above && self.writes.iter().any(is_between)).then_some((below, above))
        };
        (0..pages.len()).filter_map(gap).collect()
    }
}
