//! Limits on connections, so that idle strangers cannot starve agents or members.
//!
//! A connection counts as anonymous until it shows an agent's key, since each key has a limit of its own. At the
//! limit, the oldest anonymous connection is closed.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tyler_spec::Range;

const MAX_ANONYMOUS: usize = 4096;
/// For the database, mail and the like.
const OTHER_FILES: usize = 256;
pub(super) const MAX_PER_NETWORK: usize = 256;

#[derive(Default)]
struct Connections {
    /// By order of arrival.
    open: BTreeMap<u64, (Option<Range>, CancellationToken)>,
    per_network: HashMap<Range, usize>,
    last_number: u64,
    /// With those of agents.
    count: usize,
}

impl Connections {
    fn release(&mut self, number: u64) -> Option<CancellationToken> {
        let (network, eviction) = self.open.remove(&number)?;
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
pub(super) struct ConnectionLimit {
    connections: Arc<Mutex<Connections>>,
    capacity: usize,
    /// Up to this many connections leave room for every anonymous one.
    uncrowded: usize,
}

impl ConnectionLimit {
    /// Anonymous connections get at most half of the process's file descriptors.
    pub fn new(file_limit: usize) -> Self {
        let capacity = MAX_ANONYMOUS.min(file_limit / 2);
        Self { connections: Arc::default(), capacity, uncrowded: file_limit.saturating_sub(capacity + OTHER_FILES) }
    }

    /// None if this network has too many connections. A trusted proxy speaks for many networks and has no such limit.
    pub fn admit(&self, address: IpAddr, is_proxy: bool) -> Option<Arc<Peer>> {
        let network = (!is_proxy).then(|| Range::around(address, 64));
        let mut connections = self.connections.lock();
        if let Some(network) = network {
            let count = connections.per_network.entry(network).or_default();
            if *count >= MAX_PER_NETWORK {
                return None;
            }
            *count += 1;
        }
        if let Some(&oldest) = connections.open.keys().next().filter(|_| connections.open.len() >= self.capacity) {
            connections.release(oldest).inspect(CancellationToken::cancel);
        }
        connections.last_number += 1;
        connections.count += 1;
        let (number, evicted) = (connections.last_number, CancellationToken::new());
        connections.open.insert(number, (network, evicted.clone()));
        Some(Arc::new(Peer { address, evicted, number, limit: self.clone() }))
    }
}

/// The other end of a connection. Every request carries it as an extension.
pub struct Peer {
    pub address: IpAddr,
    pub(super) evicted: CancellationToken,
    number: u64,
    limit: ConnectionLimit,
}

impl Peer {
    pub fn recognise_as_agent(&self) {
        self.limit.connections.lock().release(self.number);
    }

    /// Whether files are too scarce for a connection that is only kept for later.
    pub fn is_crowded(&self) -> bool {
        self.limit.connections.lock().count > self.limit.uncrowded
    }

    pub(super) fn is_anonymous(&self) -> bool {
        self.limit.connections.lock().open.contains_key(&self.number)
    }

    #[cfg(test)]
    pub fn at(address: IpAddr) -> Arc<Self> {
        ConnectionLimit::new(8).admit(address, false).unwrap()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let mut connections = self.limit.connections.lock();
        connections.release(self.number);
        connections.count -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::testing::ip;

    #[test]
    fn one_network_cannot_take_every_seat_and_agents_take_none() {
        let limit = ConnectionLimit::new(100_000);
        let held: Vec<_> = (0..300).filter_map(|n| limit.admit(ip(&format!("2001:db8::{n}")), false)).collect();
        assert_eq!(held.len(), MAX_PER_NETWORK);
        assert!(limit.admit(ip("203.0.113.7"), false).is_some());
        held[0].recognise_as_agent();
        assert!(limit.admit(ip("2001:db8::1"), false).is_some());
        drop(held);
        assert!(limit.connections.lock().per_network.is_empty());
    }

    #[test]
    fn agents_keep_idle_connections_only_while_every_visitor_would_still_find_a_file() {
        let limit = ConnectionLimit::new(1024);
        let mut agents: Vec<_> = (0..257).map(|_| limit.admit(ip("203.0.113.1"), true).unwrap()).collect();
        agents.iter().for_each(|agent| agent.recognise_as_agent());
        assert!(agents[0].is_crowded());
        agents.pop();
        assert!(!agents[0].is_crowded());
    }

    #[test]
    fn a_full_room_loses_its_oldest_visitor_and_never_an_agent() {
        let limit = ConnectionLimit::new(4);
        let agent = limit.admit(ip("203.0.113.1"), false).unwrap();
        agent.recognise_as_agent();
        let anonymous: Vec<_> = (2..5).map(|n| limit.admit(ip(&format!("203.0.113.{n}")), false).unwrap()).collect();
        assert!(!agent.evicted.is_cancelled());
        assert_eq!(anonymous.iter().map(|peer| peer.evicted.is_cancelled()).collect::<Vec<_>>(), [true, false, false]);
    }
}
