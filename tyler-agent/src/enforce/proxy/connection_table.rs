//! The open connections, and the order in which they give way at a cap.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::oneshot;
use tyler_spec::{ListName, Range};

use super::config::{Backend, Route};
use super::refusals::Refusal;

pub struct Client {
    pub address: IpAddr,
    pub listener: SocketAddr,
    pub is_member: bool,
    /// None until it has named a host.
    pub destination: Option<Destination>,
    /// Dropping this closes the connection.
    pub _leave: oneshot::Sender<()>,
}

/// What a connection reached. It stays on that backend wherever a reload sends its name.
pub struct Destination {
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
type EvictionKey = (Rank, u64, u64);

const FIRST_TURN: EvictionKey = (Rank::SilentStranger, 0, 0);

impl Client {
    fn eviction_key(&self, number: u64) -> EvictionKey {
        match (self.is_member, self.destination.is_some()) {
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
pub struct ConnectionTable {
    clients: HashMap<u64, Client>,
    turns: BTreeSet<EvictionKey>,
    per_source: HashMap<Range, usize>,
    /// A member may share its /64 with strangers.
    strangers_by_source: BTreeSet<(Range, EvictionKey)>,
}

impl ConnectionTable {
    pub fn count(&self) -> usize {
        self.clients.len()
    }

    pub fn get(&self, number: u64) -> Option<&Client> {
        self.clients.get(&number)
    }

    pub fn clients(&self) -> impl Iterator<Item = &Client> {
        self.clients.values()
    }

    pub fn destinations_mut(&mut self) -> impl Iterator<Item = (SocketAddr, &mut Destination)> {
        self.clients.values_mut().filter_map(|client| Some((client.listener, client.destination.as_mut()?)))
    }

    /// Closes at most one connection, so a cap that a reload lowered is reached as connections end.
    pub fn evict(&mut self, newcomer: &Client, cap: usize, source_cap: usize) -> Result<(), Refusal> {
        let source = newcomer.source();
        let (_, _, number) = if self.per_source.get(&source).is_some_and(|open| *open >= source_cap) {
            let first = self.strangers_by_source.range((source, FIRST_TURN)..).next();
            first.filter(|(found, _)| newcomer.is_member && *found == source).ok_or(Refusal::SourceFull)?.1
        } else if self.count() >= cap {
            let highest = if newcomer.is_member { Rank::SilentMember } else { Rank::SilentStranger };
            *self.turns.first().filter(|(rank, ..)| *rank <= highest).ok_or(Refusal::Full)?
        } else {
            return Ok(());
        };
        self.remove(number);
        Ok(())
    }

    pub fn insert(&mut self, number: u64, client: Client) {
        let (source, eviction_key) = (client.source(), client.eviction_key(number));
        self.turns.insert(eviction_key);
        if !client.is_member {
            self.strangers_by_source.insert((source, eviction_key));
        }
        *self.per_source.entry(source).or_default() += 1;
        self.clients.insert(number, client);
    }

    pub fn remove(&mut self, number: u64) -> Option<Client> {
        let client = self.clients.remove(&number)?;
        let (source, eviction_key) = (client.source(), client.eviction_key(number));
        self.turns.remove(&eviction_key);
        self.strangers_by_source.remove(&(source, eviction_key));
        if let Entry::Occupied(mut open) = self.per_source.entry(source) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
        Some(client)
    }

    /// `judge` says whether a client is a member now, or gives None to close its connection.
    pub fn review(&mut self, judge: impl Fn(&Client) -> Option<bool>) {
        let changed = self.clients.iter().filter_map(|(number, client)| {
            let verdict = judge(client);
            (verdict != Some(client.is_member)).then_some((*number, verdict))
        });
        for (number, verdict) in changed.collect::<Vec<_>>() {
            if let (Some(client), Some(is_member)) = (self.remove(number), verdict) {
                self.insert(number, Client { is_member, ..client });
            }
        }
    }

    #[cfg(test)]
    pub fn holds_nothing(&self) -> bool {
        self.count() + self.turns.len() + self.per_source.len() + self.strangers_by_source.len() == 0
    }
}
