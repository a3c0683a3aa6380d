//! Keeps the check of long sets from holding up snapshots: it goes by what they should hold, and reads them meanwhile.

use std::time::Instant;

use tracing::debug;
use tyler_spec::{Span, Verified};

use super::handover::{self, Handover};
use super::list_spans::ListSpans;
use super::netlink::{Error, EventScope};
use super::plan::{self, Environment, HostForm};
use super::read_back::{Expected, Gap, Outcome, ReadBack};
use super::ruleset::{Change, HeldSet, HeldTable, Ruleset, Table, find};
use super::{Firewall, Protection, Written, host, notes, withdrawals};
use crate::system::clock;

/// A shorter set is read in a few milliseconds.
pub const LONG_SET: usize = 2048;
/// After so many reads that all missed some addresses, snapshots wait for one.
const MOST_READS: usize = 3;

#[derive(Default)]
pub struct LongSets {
    pub reading: Option<ReadBack>,
    /// Set by the end of a read, until a check has acted on it.
    next: Option<Next>,
    /// How many reads in a row have left addresses out, and those that all of them did, unless that is everything.
    unread: (usize, Option<Vec<Gap>>),
    /// From a start that went by the cached snapshot until the sets have been read.
    pub are_unproven: bool,
    /// How many commits other programs had made when the last read of everything began.
    others_commits: Option<u32>,
    /// Whether the next check is for a new connection.
    pub is_for_connection: bool,
}

enum Next {
    Nothing,
    ReadAgain,
    /// With what the sets hold, as far as that is known.
    Repair(Vec<Expected>),
}

/// What a check takes the long sets to hold, in place of reading them.
#[derive(Default)]
pub struct Assumed {
    sets: Vec<Expected>,
    needs_reading: bool,
}

fn long_sets(ruleset: &Ruleset, has_twin: bool, untimed_host_sets: Option<&[String]>) -> Vec<Expected> {
    let gates = [Table::gate()].into_iter().chain(has_twin.then(Table::twin));
    let in_gates = gates.flat_map(|table| ruleset.gate.sets.iter().map(move |set| (table.clone(), set, true)));
    let in_host = ruleset.host.iter().zip(untimed_host_sets).flat_map(|(host, untimed)| {
        host.sets.iter().map(|set| (host.table.clone(), set, !untimed.contains(&set.name)))
    });
    let long = in_gates.chain(in_host).filter(|(_, set, _)| set.elements.len() >= LONG_SET);
    long.map(|(table, set, has_timeouts)| Expected { table, set: set.clone(), has_timeouts }).collect()
}

fn as_written(written: Option<&Written>, protection: Protection) -> Vec<Expected> {
    let sets = |it: &Written| long_sets(&it.ruleset, protection == Protection::Twin, it.untimed_host_sets.as_deref());
    written.map(sets).unwrap_or_default()
}

impl LongSets {
    pub fn needs_check(&self) -> bool {
        self.next.is_some()
    }

    /// The kernel may hold a range as two. Older ones would then delete its outer bounds, and leave one open-ended.
    pub fn must_be_read_before(&self, transaction: &[(Table, Change)]) -> bool {
        let may_be_split = |span: &Span| span.last - span.first >= 2;
        let is_risky =
            |change: &Change| matches!(change, Change::DeleteElements(_, _, spans) if spans.iter().any(may_be_split));
        self.are_unproven && transaction.iter().any(|(_, change)| is_risky(change))
    }

    /// For a transaction that was begun at `started`, and has just been taken.
    pub fn follow(&mut self, transaction: &[(Table, Change)], started: Instant) {
        self.reading.iter_mut().for_each(|reading| reading.note(transaction, started));
        if let Some(Next::Repair(found)) = &mut self.next {
            found.clear();
        }
    }

    /// Resolves when a read ends. Cancel-safe.
    pub(super) async fn read_ends(&mut self, written: Option<&Written>, protection: Protection) {
        let Some(reading) = &mut self.reading else { return std::future::pending().await };
        let outcome = reading.outcome(|| (as_written(written, protection), clock::now())).await;
        self.reading = None;
        let (reads, earlier) = std::mem::take(&mut self.unread);
        let unread = match outcome {
            Outcome::AsWritten(gaps) => {
                let earlier = earlier.as_ref().unwrap_or(&gaps);
                Some(gaps.iter().flat_map(|gap| earlier.iter().filter_map(|it| gap.overlap(it))).collect::<Vec<_>>())
            }
            Outcome::InDoubt(found) => return self.next = Some(Next::Repair(found)),
            Outcome::Void => earlier,
        };
        self.next = if unread.as_ref().is_some_and(Vec::is_empty) {
            self.are_unproven.then_some(Next::Nothing)
        } else if reads + 1 < MOST_READS {
            self.unread = (reads + 1, unread);
            Some(Next::ReadAgain)
        } else {
            Some(Next::Repair(Vec::new()))
        };
    }
}

impl Firewall {
    /// Nothing is assumed where there is reason for doubt, nor by a command that exits before it could read.
    pub(super) fn assume(&mut self, snapshot: Option<&Verified>) -> Assumed {
        let (next, is_for_connection) = (self.long.next.take(), std::mem::take(&mut self.long.is_for_connection));
        let has_stepped = self.written.as_ref().is_some_and(|written| written.clock_has_stepped(clock::now_ms()));
        if self.is_brief || has_stepped || self.writer.netlink.event_scope() == EventScope::Tyler {
            return Assumed::default();
        }
        if self.repairs.is_none() {
            let sets = snapshot.map(|snapshot| self.as_left_by_an_earlier_agent(snapshot)).unwrap_or_default();
            let directory = self.writer.state_dir.as_deref().filter(|_| !sets.is_empty());
            let handover = directory.and_then(|it| Handover::load(it, &mut self.writer.netlink));
            let is_known = |set: &Expected| handover.as_ref().is_some_and(|handover| handover.has(set));
            if !sets.iter().filter(|set| set.table == Table::gate()).all(is_known) {
                return Assumed { sets, needs_reading: true };
            }
            self.long.others_commits = self.writer.netlink.others_commits();
            return Assumed { sets: sets.into_iter().filter(is_known).collect(), needs_reading: false };
        }
        let sets = as_written(self.written.as_ref(), self.protection());
        let is_undisturbed =
            self.writer.netlink.others_commits().is_some_and(|it| Some(it) == self.long.others_commits);
        match next {
            Some(Next::Repair(sets)) => Assumed { sets, needs_reading: false },
            Some(Next::Nothing) => Assumed { sets, needs_reading: false },
            Some(Next::ReadAgain) => Assumed { sets, needs_reading: true },
            None => Assumed { sets, needs_reading: self.long.are_unproven || !(is_for_connection && is_undisturbed) },
        }
    }

    fn as_left_by_an_earlier_agent(&mut self, cached: &Verified) -> Vec<Expected> {
        if cached.list_names().all(|list| cached.list(list).len() < LONG_SET) {
            return Vec::new();
        }
        let tables = self.writer.netlink.read_rules().unwrap_or_default();
        let gate =
            find(&tables, &Table::gate()).filter(|gate| gate.is_guarding() && !withdrawals::outdate(gate, cached));
        if gate.and_then(notes::is_from_earlier_boot) != Some(false) {
            return Vec::new();
        }
        let mut lists = ListSpans::default();
        let sets = |host_form| {
            let environment = Environment { host_form, ..Environment::default() };
            let planned = plan::plan_after(&mut lists, &self.policy, &environment, Some(cached), clock::now());
            long_sets(&planned, false, Some(&[]))
        };
        [HostForm::Named, HostForm::Renamed].into_iter().flat_map(sets).collect()
    }

    /// Reads the ruleset but for what is assumed. Only a set that the agent made, and that its rules alone use, can be.
    pub(super) fn read_assuming(&mut self, assumed: &mut Assumed) -> Result<Vec<HeldTable>, Error> {
        let (netlink, now) = (&mut self.writer.netlink, clock::now());
        let expected = |held: &HeldTable, set: &HeldSet| {
            let expected = assumed.sets.iter().find(|it| it.table == held.table && it.set.name == set.name)?;
            let is_alike = set.ip == Some(expected.set.ip) && set.has_timeouts == expected.has_timeouts;
            let is_shared = held.rules().any(|rule| !rule.is_ours && rule.names_set(&set.name));
            (is_alike && set.is_ours && host::is_in_our_use(set, held) && !is_shared).then_some(expected)
        };
        let others_commits = netlink.others_commits();
        let mut tables = if assumed.sets.is_empty() {
            netlink.read()?
        } else {
            netlink.read_but_for(&|held, set| expected(held, set).is_some())?
        };
        let mut used = Vec::new();
        for held in &mut tables {
            for index in 0..held.sets.len() {
                let Some(expected) = expected(held, &held.sets[index]) else { continue };
                let live = |end: &u64| *end > now || !expected.has_timeouts;
                let spans = expected.set.elements.iter().filter(|span| span.expires_at.as_ref().is_none_or(live));
                held.sets[index].elements = spans.copied().collect();
                if !held.table.is_gate_or_copy() {
                    held.sets[index].marked = expected.set.elements.iter().map(|span| span.first).collect();
                }
                used.push(expected.clone());
            }
        }
        assumed.sets = used;
        if assumed.sets.is_empty() {
            (self.long.others_commits, self.long.unread) = (others_commits, (0, None));
        }
        Ok(tables)
    }

    /// Call this after the last commit.
    pub(super) fn hand_over(&mut self) {
        let written = self.written.as_ref().filter(|written| !written.clock_has_stepped(clock::now_ms()));
        let sets = as_written(written, self.protection());
        let Some(directory) = &self.writer.state_dir else { return };
        let handover = Handover::of(&sets, &mut self.writer.netlink);
        let is_in_doubt = self.long.next.is_some() || self.writer.netlink.event_scope() == EventScope::Tyler;
        match handover.filter(|_| !sets.is_empty() && !is_in_doubt) {
            Some(handover) => handover.save(directory),
            None => handover::forget(directory),
        }
    }

    /// After a check that went by `assumed`.
    pub(super) fn read_what_was_assumed(&mut self, assumed: &Assumed, has_changed: bool) {
        let needs_reading = assumed.needs_reading && !assumed.sets.is_empty();
        self.long.are_unproven = needs_reading && (self.long.are_unproven || self.repairs.is_none());
        match &mut self.long.reading {
            Some(reading) if has_changed => reading.void(),
            None if needs_reading => {
                self.long.others_commits = self.writer.netlink.others_commits();
                match ReadBack::start(as_written(self.written.as_ref(), self.protection())) {
                    Ok(reading) => self.long.reading = Some(reading),
                    Err(error) => {
                        debug!("long sets are read with the rules: {error:#}");
                        self.long.next = Some(Next::Repair(Vec::new()));
                    }
                }
            }
            _ => {}
        }
    }
}
