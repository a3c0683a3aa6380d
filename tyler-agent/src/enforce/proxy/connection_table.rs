//! The open connections, and the order in which they give way at a cap.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::oneshot;
use tyler_spec::{ListName, Range};

use super::config::{Backend, Route};
use super::refusals::Refusal;

pub struct Visitor {
    pub address: IpAddr,
    pub listener: SocketAddr,
    pub is_member: bool,
    /// None until it has named a host.
    pub passage: Option<Passage>,
    /// Dropping this closes the connection.
    pub _leave: oneshot::Sender<()>,
}

/// What a connection reached. It stays on that backend wherever a reload sends its name.
pub struct Passage {
    /// The last route that led its name to its backend.
    pub route: Arc<Route>,
    /// What that backend stood for when the connection began.
    pub targets: Arc<[Backend]>,
    /// Once its name has moved away: the lists of the routes that last led to its backend. None is a public route.
    pub other_lists: Vec<Option<ListName>>,
}

/// The lowest gives way first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    SilentStranger,
    Stranger,
    SilentMember,
    Member,
}

/// A rank, the order within it, and the connection's number.
type Turn = (Rank, u64, u64);

const FIRST_TURN: Turn = (Rank::SilentStranger, 0, 0);

impl Visitor {
    fn turn(&self, number: u64) -> Turn {
        match (self.is_member, self.passage.is_some()) {
            (false, false) => (Rank::SilentStranger, number, number),
            // Newest first, as it has the least to lose.
            (false, true) => (Rank::Stranger, u64::MAX - number, number),
            (true, false) => (Rank::SilentMember, number, number),
            (true, true) => (Rank::Member, number, number),
        }
    }

    /// One IPv6 customer has a whole /64.
    fn source(&self) -> Range {
        Range::around(self.address, 64)
    }
}

#[derive(Default)]
pub struct Places {
    visitors: HashMap<u64, Visitor>,
    turns: BTreeSet<Turn>,
    per_source: HashMap<Range, usize>,
    /// A member may share its /64 with strangers.
    strangers_by_source: BTreeSet<(Range, Turn)>,
}

impl Places {
    pub fn taken(&self) -> usize {
        self.visitors.len()
    }

    pub fn get(&self, number: u64) -> Option<&Visitor> {
        self.visitors.get(&number)
    }

    pub fn visitors(&self) -> impl Iterator<Item = &Visitor> {
        self.visitors.values()
    }

    pub fn passages_mut(&mut self) -> impl Iterator<Item = (SocketAddr, &mut Passage)> {
        self.visitors.values_mut().filter_map(|visitor| Some((visitor.listener, visitor.passage.as_mut()?)))
    }

    /// Closes at most one connection, so a cap that a reload lowered is reached as connections end.
    pub fn make_way(&mut self, newcomer: &Visitor, cap: usize, source_cap: usize) -> Result<(), Refusal> {
        let source = newcomer.source();
        let (_, _, number) = if self.per_source.get(&source).is_some_and(|open| *open >= source_cap) {
            let first = self.strangers_by_source.range((source, FIRST_TURN)..).next();
            first.filter(|(found, _)| newcomer.is_member && *found == source).ok_or(Refusal::SourceFull)?.1
        } else if self.taken() >= cap {
            let highest = if newcomer.is_member { Rank::SilentMember } else { Rank::SilentStranger };
            *self.turns.first().filter(|(rank, ..)| *rank <= highest).ok_or(Refusal::Full)?
        } else {
            return Ok(());
        };
        self.remove(number);
        Ok(())
    }

    pub fn insert(&mut self, number: u64, visitor: Visitor) {
        let (source, turn) = (visitor.source(), visitor.turn(number));
        self.turns.insert(turn);
        if !visitor.is_member {
            self.strangers_by_source.insert((source, turn));
        }
        *self.per_source.entry(source).or_default() += 1;
        self.visitors.insert(number, visitor);
    }

    pub fn remove(&mut self, number: u64) -> Option<Visitor> {
        let visitor = self.visitors.remove(&number)?;
        let (source, turn) = (visitor.source(), visitor.turn(number));
        self.turns.remove(&turn);
        self.strangers_by_source.remove(&(source, turn));
        if let Entry::Occupied(mut open) = self.per_source.entry(source) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
        Some(visitor)
    }

    /// `judge` says whether a visitor is a member now, or gives None to close its connection.
    pub fn review(&mut self, judge: impl Fn(&Visitor) -> Option<bool>) {
        let changed = self.visitors.iter().filter_map(|(number, visitor)| {
            let verdict = judge(visitor);
            (verdict != Some(visitor.is_member)).then_some((*number, verdict))
        });
        for (number, verdict) in changed.collect::<Vec<_>>() {
            if let (Some(visitor), Some(is_member)) = (self.remove(number), verdict) {
                self.insert(number, Visitor { is_member, ..visitor });
            }
        }
    }

    #[cfg(test)]
    pub fn holds_nothing(&self) -> bool {
        self.taken() + self.turns.len() + self.per_source.len() + self.strangers_by_source.len() == 0
    }
}
