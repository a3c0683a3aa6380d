//! When each grant was last used, and for how long it has been idle.
//!
//! Each list has a counter of the time for which all its readers vouched, and a grant keeps the counter's value at its
//! last use. Idle time is the difference. So it pauses with the counter, ignores the wall clock, and grows with no write.
//! Members' networks count by `default`, for which the readers of every standing list must vouch.
//!
//! Use is no part of the [`State`]: it changes far more often than access does, and may be lost.

mod idle;
mod readers;
mod rows;
mod shown;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::num::NonZero;

use tyler_spec::{ListName, Range};

pub use self::idle::{IdleRule, has_ended_idle};
pub use self::readers::{Coverage, Doubt, Readers};
pub use self::rows::{DoubtedKeyRow, GrantRow, UseRows};
pub use self::shown::{Activity, ShownUse, use_finding};
use super::time::Seconds;
use super::{Grant, Id, State};

/// A length of time, or a time counted from the server's start by a clock that nobody sets.
pub type Millis = u64;

/// An agent rounds how long ago it saw traffic, which can put that just before the grant was made.
const ROUNDING: Seconds = 5;

/// A time on both clocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub steady: Millis,
    pub wall: Seconds,
}

impl Moment {
    pub fn earlier_by(self, seconds: Seconds) -> Self {
        Self {
            steady: self.steady.saturating_sub(seconds.saturating_mul(1000)),
            wall: self.wall.saturating_sub(seconds),
        }
    }
}

/// Traffic that has yet to be matched to grants, so that taking a report costs no pass over them.
#[derive(Default)]
pub struct Sightings(BTreeMap<ListName, BTreeMap<(Range, Option<Id>), Moment>>);

impl Sightings {
    /// `agent` need only be named if it has grants of its own.
    pub fn add(&mut self, list: &ListName, agent: Option<Id>, ranges: impl IntoIterator<Item = (Range, Moment)>) {
        let seen = self.0.entry(list.clone()).or_default();
        for (range, at) in ranges {
            seen.entry((range, agent)).and_modify(|known| *known = at.max(*known)).or_insert(at);
        }
    }

    pub fn count(&self) -> usize {
        self.0.values().map(BTreeMap::len).sum()
    }

    fn latest_of(&self, grant: &Grant, list: &ListName) -> Option<Moment> {
        // Ranges sort by first address and the wider one first, so those inside the grant follow it.
        let inside = self.0.get(list)?.range((grant.cidr, None)..);
        let inside = inside.take_while(|((range, _), _)| grant.cidr.contains(range.first()));
        inside.filter(|((_, agent), _)| grant.agent.is_none() || grant.agent == *agent).map(|(_, at)| *at).max()
    }
}

/// From when a grant counts time.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Start {
    /// From this time, which the readers have yet to vouch for.
    Ahead(Millis),
    /// From this value of the list's counter.
    At(Millis),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Notice {
    /// The member's page shows it, and the mail has yet to go.
    Due,
    Given(Start),
}

/// A time that may be missing, in half the room of an `Option<Seconds>`.
type PackedTime = Option<NonZero<Seconds>>;

fn pack(time: Option<Seconds>) -> PackedTime {
    time.and_then(NonZero::new)
}

/// There is one for each grant, so it is kept small.
#[derive(Debug, Clone)]
struct GrantUse {
    last_used: PackedTime,
    /// The grant's end when counting began. Another end means that it was renewed since.
    ends_at: PackedTime,
    idle: Start,
    notice: Option<Box<Notice>>,
    is_unstored: bool,
}

impl GrantUse {
    fn new(grant: &Grant, now: Millis) -> Self {
        Self { last_used: None, ends_at: pack(grant.ends_at), idle: Start::Ahead(now), notice: None, is_unstored: true }
    }

    fn notice(&self) -> Option<Notice> {
        self.notice.as_deref().copied()
    }

    fn start_over(&mut self, at: Millis) {
        self.idle = Start::Ahead(if let Start::Ahead(known) = self.idle { known.max(at) } else { at });
        self.notice = None;
        self.is_unstored = true;
    }
}

#[derive(Debug, Default)]
struct Watch {
    counter: Millis,
    /// Up to when time has been counted or passed over.
    until: Millis,
    /// As of the last count, if there was one since the start.
    coverage: Option<Coverage>,
}

impl Watch {
    fn is_on(&self) -> bool {
        self.coverage.as_ref().is_some_and(|coverage| coverage.stretch.is_some())
    }

    fn since(&self, start: Start) -> Millis {
        if let Start::At(counter) = start { self.counter.saturating_sub(counter) } else { 0 }
    }

    /// Returns the stretch that was added to the counter.
    fn advance(&mut self, coverage: Coverage, now: Millis) -> Option<(Millis, Millis)> {
        // Nobody vouches for what a former reader saw.
        if self.coverage.as_ref().is_none_or(|last| last.agents != coverage.agents) || coverage.has_lost_use {
            self.until = now;
        }
        let stretch = coverage.stretch.map(|(from, until)| (from.max(self.until), until));
        self.coverage = Some(coverage);
        let (from, until) = stretch.filter(|(from, until)| from < until)?;
        self.counter += until - from;
        self.until = until;
        Some((from, until))
    }
}

#[derive(Default)]
pub struct Ledger {
    /// None while idle grants do not end.
    rule: Option<IdleRule>,
    grants: HashMap<Id, GrantUse>,
    lists: BTreeMap<ListName, Watch>,
    has_unstored_counters: bool,
    is_urgent: bool,
}

impl Ledger {
    /// Credits each sighting to every live grant that contains it.
    pub fn note_use(&mut self, state: &State, sightings: &Sightings, now: Moment) {
        if sightings.count() == 0 {
            return;
        }
        let standing: Vec<_> = state.standing_lists().collect();
        for grant in state.grants.values().filter(|grant| grant.admits(now.wall)) {
            let seen = grant.lists_among(standing.iter().copied()).filter_map(|list| sightings.latest_of(grant, list));
            let Some(at) = seen.max() else { continue };
            // A time in the future dates from before the clock was set back, and must not hide use.
            let is_past = |time: &Seconds| *time <= now.wall;
            if (is_past(&grant.created_at) && at.wall + ROUNDING < grant.created_at)
                || self.last_used(grant.id).filter(is_past).is_some_and(|known| at.wall <= known)
            {
                continue;
            }
            let record = self.grants.entry(grant.id).or_insert_with(|| GrantUse::new(grant, at.steady));
            // If this use were lost, the grant would end much too early.
            let idle = self.lists.get(&grant.list).map_or(0, |watch| watch.since(record.idle));
            self.is_urgent |= self.rule.is_some_and(|rule| idle >= rule.lead() / 2);
            record.last_used = pack(Some(at.wall));
            record.start_over(at.steady);
        }
    }

    /// Counts the time for which all readers have newly vouched. The use that they saw in it must be noted first.
    pub fn count(&mut self, state: &State, coverages: BTreeMap<ListName, Coverage>, now: Millis) {
        self.grants.retain(|id, _| state.grants.contains_key(id));
        self.lists.retain(|name, _| state.lists.contains_key(name));
        let mut added = BTreeMap::new();
        for (name, coverage) in coverages {
            let watch = self.lists.entry(name.clone()).or_default();
            added.extend(watch.advance(coverage, now).map(|stretch| (name, (stretch, watch.counter))));
        }
        if added.is_empty() {
            return;
        }
        self.has_unstored_counters = true;
        for grant in state.grants.values() {
            let Some(&((from, until), counter)) = added.get(&grant.list) else { continue };
            let record = self.grants.entry(grant.id).or_insert_with(|| GrantUse::new(grant, now));
            if record.ends_at != pack(grant.ends_at) {
                record.ends_at = pack(grant.ends_at);
                record.start_over(now);
            }
            let lead = if let Some(Notice::Given(start)) = record.notice.as_deref_mut() { Some(start) } else { None };
            for start in [&mut record.idle].into_iter().chain(lead) {
                if let Start::Ahead(at) = *start
                    && at <= until
                {
                    *start = Start::At(counter - (until - at.max(from)));
                    record.is_unstored = true;
                }
            }
        }
    }

    pub fn last_used(&self, grant: Id) -> Option<Seconds> {
        self.grants.get(&grant)?.last_used.map(NonZero::get)
    }

    /// Its record and its list's, unless it was renewed since the last count.
    fn counting(&self, grant: &Grant) -> Option<(&GrantUse, &Watch)> {
        self.grants
            .get(&grant.id)
            .filter(|record| record.ends_at == pack(grant.ends_at))
            .zip(self.lists.get(&grant.list))
    }

    fn idle_time(&self, grant: &Grant) -> Millis {
        self.counting(grant).map_or(0, |(record, watch)| watch.since(record.idle))
    }
}
