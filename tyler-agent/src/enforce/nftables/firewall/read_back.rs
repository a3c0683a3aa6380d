//! Reads long sets on a thread of its own, while snapshots go on changing them, and tells whether they are as written.
//!
//! The kernel walks a set from its start for each page of an answer, so 250,000 ranges take many seconds. It finds its
//! place by counting, so a deletion between two pages makes it skip some elements.

use std::time::Instant;

use tokio::sync::oneshot;
use tyler_spec::Span;

use super::elements::{self, KnownElements};
use super::netlink::{Error, Netlink, Page};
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
}

pub enum Outcome {
    AsWritten,
    /// With what the sets hold, if nothing has changed them since the read began.
    Wrong(Vec<Expected>),
    /// It shows nothing, and must be done again.
    Void,
}

pub struct ReadBack {
    result: oneshot::Receiver<Result<Vec<Found>, Error>>,
    /// From and to when the agent changed elements meanwhile.
    writes: Vec<(Instant, Instant)>,
    /// The first and last address of each range that it changed, by set.
    touched: Vec<(String, u128, u128)>,
    is_void: bool,
}

impl ReadBack {
    pub fn start(sets: Vec<Expected>) -> anyhow::Result<Self> {
        let (mut netlink, (sender, result)) = (Netlink::open()?, oneshot::channel());
        let read = move |Expected { table, set, .. }| {
            let (spans, pages) = netlink.read_spans(&table, &set.name, set.ip)?;
            Ok(Found { table, name: set.name, spans, pages })
        };
        std::thread::Builder::new().spawn(move || _ = sender.send(sets.into_iter().map(read).collect()))?;
        Ok(Self { result, writes: Vec::new(), touched: Vec::new(), is_void: false })
    }

    /// For a transaction that was begun at `started`, and has just been taken.
    pub fn note(&mut self, transaction: &[(Table, Change)], started: Instant) {
        for (_, change) in transaction {
            if let Change::AddElements(name, _, spans) | Change::DeleteElements(name, _, spans) = change {
                self.is_void |= self.touched.len() + spans.len() > MOST_TOUCHED;
                if !self.is_void {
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
        let Ok(Ok(found)) = result else { return Outcome::Wrong(Vec::new()) };
        let (expected, now) = expected();
        // A set may have grown long, or short, meanwhile.
        let pairs = found.into_iter().filter_map(|found| {
            Some((expected.iter().find(|it| it.table == found.table && it.set.name == found.name)?, found))
        });
        let pairs: Vec<_> = pairs.collect();
        if pairs.iter().all(|(expected, found)| self.agrees(expected, found, now)) {
            return Outcome::AsWritten;
        }
        let as_found = |(expected, found): (&Expected, Found)| Expected {
            set: Set { elements: found.spans.into(), ..expected.set.clone() },
            ..expected.clone()
        };
        Outcome::Wrong(pairs.into_iter().filter(|_| self.writes.is_empty()).map(as_found).collect())
    }

    fn agrees(&self, expected: &Expected, found: &Found, now: u64) -> bool {
        let touched =
            self.touched.iter().filter(|(name, ..)| *name == found.name).map(|&(_, first, last)| (first, last));
        let unsure: Vec<_> = touched.chain(self.gaps(&found.pages)).collect();
        let is_explained = |span: &Span| {
            span.expires_at.is_some_and(|end| end <= now + 1)
                || unsure.iter().any(|(first, last)| span.first <= *last && *first <= span.last)
        };
        let changes = elements::changes(&expected.set, expected.has_timeouts, KnownElements::ReadBack(&found.spans));
        changes.iter().all(|change| match change {
            Change::AddElements(_, _, spans) | Change::DeleteElements(_, _, spans) => spans.iter().all(is_explained),
            _ => false,
        })
    }

    /// The addresses between two pages, where a write may have come between them. The kernel keeps a page ahead.
    fn gaps(&self, pages: &[Page]) -> Vec<(u128, u128)> {
        let gap = |index: usize| {
            let (before, after) = (&pages[index], pages.get(index + 1));
            let from = index.checked_sub(2).map(|earlier| pages[earlier].received_at);
            let is_between = |(started, ended): &(Instant, Instant)| {
                from.is_none_or(|from| from <= *ended) && after.is_none_or(|after| *started <= after.received_at)
            };
            let end = if before.last < before.first { 0 } else { u128::MAX };
            let next = after.map_or(end, |after| after.first);
            self.writes.iter().any(is_between).then_some((before.last.min(next), before.last.max(next)))
        };
        (0..pages.len()).filter_map(gap).collect()
    }
}
