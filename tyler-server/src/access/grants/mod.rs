//! The live grants in the order of their ids, packed densely, and the searches that need not read them all.

mod run;
#[cfg(test)]
mod tests;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::{Bound, RangeBounds};

use tyler_spec::Range;

use self::run::{LONGEST_RUN, Run, mark};
use super::time::Seconds;
use super::{Email, Grant, GrantState, Id};

/// How many neighbouring runs are packed anew once their grants fit in fewer.
const RUNS_PACKED_TOGETHER: usize = 8;
/// The prefix of a member's IPv6 network, unless the settings say otherwise.
pub const USUAL_IPV6_PREFIX: u8 = 64;

/// Kinds of grant that are few as a rule.
#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Pending,
    /// It takes over from another.
    Extension,
    /// Wider than one IPv4 address or one usual IPv6 network.
    Wide,
}

impl Kind {
    const ALL: [Self; 3] = [Self::Pending, Self::Extension, Self::Wide];

    fn includes(self, grant: &Grant) -> bool {
        match self {
            Self::Pending => grant.state == GrantState::Pending,
            Self::Extension => grant.extends.is_some(),
            Self::Wide => grant.cidr.prefix() < if grant.cidr.is_ipv4() { 32 } else { USUAL_IPV6_PREFIX },
        }
    }
}

/// Ids only grow, which would leave the nodes of a `BTreeMap` half empty. Every search answers in the order of ids.
#[derive(Clone, Default)]
pub struct Grants {
    /// None is empty.
    runs: Vec<Run>,
    len: usize,
    /// In the order of [`Kind::ALL`].
    kinds: [BTreeSet<Id>; Kind::ALL.len()],
    /// How many grants have each prefix length.
    prefixes: BTreeMap<u8, usize>,
}

impl Grants {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: &Id) -> Option<&Grant> {
        let run = self.runs.get(self.run_for(*id))?;
        run.grants().get(run.place_of(*id).ok()?)
    }

    pub fn contains_key(&self, id: &Id) -> bool {
        self.get(id).is_some()
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &Grant> + Clone {
        self.runs.iter().flat_map(Run::grants)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Id> {
        self.range(..).map(|(id, _)| id)
    }

    pub fn range(&self, ids: impl RangeBounds<Id>) -> impl Iterator<Item = (&Id, &Grant)> + Clone {
        let (start, end) = (ids.start_bound().cloned(), ids.end_bound().cloned());
        let is_before = move |grant: &Grant| !(start, Bound::Unbounded).contains(&grant.id);
        let is_not_after = move |grant: &Grant| (Bound::Unbounded, end).contains(&grant.id);
        let runs = &self.runs[self.runs.partition_point(|run| run.grants().last().is_some_and(is_before))..];
        let runs = &runs[..runs.partition_point(|run| run.grants().first().is_some_and(is_not_after))];
        let parts = runs.iter().enumerate().flat_map(move |(place, run)| {
            let grants = run.grants();
            let grants = if place == 0 { &grants[grants.partition_point(is_before)..] } else { grants };
            if place + 1 == runs.len() { &grants[..grants.partition_point(is_not_after)] } else { grants }
        });
        parts.map(|grant| (&grant.id, grant))
    }

    pub fn of_member<'a>(&'a self, member: &'a Email) -> impl Iterator<Item = &'a Grant> {
        let wanted = mark(Some(member));
        let marked = self.runs.iter().flat_map(move |run| run.with_member_mark(wanted));
        marked.filter(move |grant| grant.member.as_ref() == Some(member))
    }

    /// Those of exactly this range.
    pub fn of_range(&self, cidr: Range) -> impl Iterator<Item = &Grant> {
        let wanted = mark(cidr);
        self.runs.iter().flat_map(move |run| run.with_range_mark(wanted)).filter(move |grant| grant.cidr == cidr)
    }

    /// Those of this range, or of a wider one around it.
    pub fn covering(&self, cidr: Range) -> Vec<&Grant> {
        let outer = self.prefixes.range(..=cidr.prefix()).map(|(prefix, _)| Range::around(cidr.first(), *prefix));
        let mut found: Vec<&Grant> = outer.flat_map(|outer| self.of_range(outer)).collect();
        found.sort_unstable_by_key(|grant| grant.id);
        found
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Grant> {
        self.kinds[kind as usize].iter().filter_map(|id| self.get(id))
    }

    /// Those whose end is `time` or earlier.
    pub fn ending_by(&self, time: Seconds) -> impl Iterator<Item = &Grant> {
        let is_due = move |end: Option<Seconds>| end.is_some_and(|end| end <= time);
        let runs = self.runs.iter().filter(move |run| is_due(run.first_end()));
        runs.flat_map(Run::grants).filter(move |grant| is_due(grant.ends_at))
    }

    /// As a map's does, so that the state treats every collection alike.
    pub(super) fn insert(&mut self, id: Id, grant: Grant) -> Option<Grant> {
        debug_assert_eq!(id, grant.id);
        for (kind, ids) in Kind::ALL.into_iter().zip(&mut self.kinds) {
            _ = if kind.includes(&grant) { ids.insert(id) } else { ids.remove(&id) };
        }
        *self.prefixes.entry(grant.cidr.prefix()).or_default() += 1;
        self.len += 1;
        let place = self.run_with_room_for(id);
        self.runs[place].put(grant).inspect(|old| self.uncount(old))
    }

    pub(super) fn remove(&mut self, id: &Id) -> Option<Grant> {
        let place = self.run_for(*id);
        let old = self.runs.get_mut(place)?.remove(*id)?;
        self.kinds.iter_mut().for_each(|ids| _ = ids.remove(id));
        self.uncount(&old);
        if self.runs[place].len() == 0 {
            self.runs.remove(place);
        }
        self.pack_around(place);
        Some(old)
    }

    /// The first run that reaches as far as `id`, which is one past the last if none does.
    fn run_for(&self, id: Id) -> usize {
        self.runs.partition_point(|run| run.grants().last().is_some_and(|last| last.id < id))
    }

    fn uncount(&mut self, old: &Grant) {
        self.len -= 1;
        if let Entry::Occupied(mut count) = self.prefixes.entry(old.cidr.prefix()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    fn run_with_room_for(&mut self, id: Id) -> usize {
        let place = self.run_for(id).min(self.runs.len().saturating_sub(1));
        match self.runs.get_mut(place).map(|run| (run.place_of(id), run)) {
            Some((within, run)) if within.is_ok() || run.len() < LONGEST_RUN => place,
            Some((Err(..LONGEST_RUN), run)) => {
                let upper = run.split();
                self.runs.insert(place + 1, upper);
                self.run_for(id)
            }
            // A new run at the end, in place of a split, leaves the last one full.
            _ => {
                self.runs.push(Run::of([]));
                self.runs.len() - 1
            }
        }
    }

    fn pack_around(&mut self, place: usize) {
        let start = place.saturating_sub(RUNS_PACKED_TOGETHER / 2);
        let near = start..self.runs.len().min(start + RUNS_PACKED_TOGETHER);
        let needed = self.runs[near.clone()].iter().map(Run::len).sum::<usize>().div_ceil(LONGEST_RUN);
        if needed < near.len() {
            let mut grants = self.runs.drain(near).flat_map(Run::into_grants);
            let packed: Vec<Run> = (0..needed).map(|_| Run::of(grants.by_ref().take(LONGEST_RUN))).collect();
            drop(grants);
            self.runs.splice(start..start, packed);
        }
    }
}

/// Where the runs part depends on the order of past changes, and does not count.
impl PartialEq for Grants {
    fn eq(&self, other: &Self) -> bool {
        self.values().eq(other.values())
    }
}

impl fmt::Debug for Grants {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.values()).finish()
    }
}
