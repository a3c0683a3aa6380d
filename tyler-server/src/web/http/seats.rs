//! Limits on connections, so that idle strangers cannot starve agents or members.
//!
//! A new connection takes a visitor's seat. Showing an agent's key gives the seat back, since each key has a limit of
//! its own. When the seats run out, the visitor who has sat longest makes way.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tyler_spec::Range;

const MAX_VISITORS: usize = 4096;
pub(super) const MAX_PER_NETWORK: usize = 256;

#[derive(Default)]
struct Room {
    /// By order of arrival.
    seated: BTreeMap<u64, (Option<Range>, CancellationToken)>,
    per_network: HashMap<Range, usize>,
    arrivals: u64,
}

impl Room {
    fn vacate(&mut self, number: u64) -> Option<CancellationToken> {
        let (network, eviction) = self.seated.remove(&number)?;
        if let Some(network) = network {
            match self.per_network.get_mut(&network) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.per_network.remove(&network)),
            }
        }
        Some(eviction)
    }
}

#[derive(Clone)]
pub(super) struct Seats {
    room: Arc<Mutex<Room>>,
    capacity: usize,
}

impl Seats {
    /// Visitors get at most half of the process's file descriptors.
    pub fn new(file_limit: usize) -> Self {
        Self { room: Arc::default(), capacity: MAX_VISITORS.min(file_limit / 2) }
    }

    /// None if this network has too many connections. A trusted proxy speaks for many networks and has no such limit.
    pub fn take(&self, address: IpAddr, is_proxy: bool) -> Option<Arc<Peer>> {
        let network = (!is_proxy).then(|| Range::around(address, 64));
        let mut room = self.room.lock();
        if let Some(network) = network {
            let count = room.per_network.entry(network).or_default();
            if *count >= MAX_PER_NETWORK {
                return None;
            }
            *count += 1;
        }
        if let Some(&oldest) = room.seated.keys().next().filter(|_| room.seated.len() >= self.capacity) {
            room.vacate(oldest).inspect(CancellationToken::cancel);
        }
        room.arrivals += 1;
        let (number, evicted) = (room.arrivals, CancellationToken::new());
        room.seated.insert(number, (network, evicted.clone()));
        Some(Arc::new(Peer { address, evicted, number, seats: self.clone() }))
    }
}

/// The other end of a connection. Every request carries it as an extension.
pub struct Peer {
    pub address: IpAddr,
    pub(super) evicted: CancellationToken,
    number: u64,
    seats: Seats,
}

impl Peer {
    pub fn recognise_as_agent(&self) {
        self.seats.room.lock().vacate(self.number);
    }

    pub(super) fn is_visitor(&self) -> bool {
        self.seats.room.lock().seated.contains_key(&self.number)
    }

    #[cfg(test)]
    pub fn at(address: IpAddr) -> Arc<Self> {
        Seats::new(8).take(address, false).unwrap()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.seats.room.lock().vacate(self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::testing::ip;

    #[test]
    fn one_network_cannot_take_every_seat_and_agents_take_none() {
        let seats = Seats::new(100_000);
        let held: Vec<_> = (0..300).filter_map(|n| seats.take(ip(&format!("2001:db8::{n}")), false)).collect();
        assert_eq!(held.len(), MAX_PER_NETWORK);
        assert!(seats.take(ip("203.0.113.7"), false).is_some());
        held[0].recognise_as_agent();
        assert!(seats.take(ip("2001:db8::1"), false).is_some());
        drop(held);
        assert!(seats.room.lock().per_network.is_empty());
    }

    #[test]
    fn a_full_room_loses_its_oldest_visitor_and_never_an_agent() {
        let seats = Seats::new(4);
        let agent = seats.take(ip("203.0.113.1"), false).unwrap();
        agent.recognise_as_agent();
        let visitors: Vec<_> = (2..5).map(|n| seats.take(ip(&format!("203.0.113.{n}")), false).unwrap()).collect();
        assert!(!agent.evicted.is_cancelled());
        assert_eq!(visitors.iter().map(|peer| peer.evicted.is_cancelled()).collect::<Vec<_>>(), [true, false, false]);
    }
}
