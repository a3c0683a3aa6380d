//! When a lost list may go. No snapshot brings it back, so it stays until another list has taken over.

use std::collections::BTreeSet;

use tyler_spec::Verified;

use super::Peer;
use crate::enforce::nftables::firewall::{LostLists, Policy};
use crate::verify::has_list;

pub struct ListReplacement<'a> {
    pub in_force: &'a Policy,
    pub wanted: &'a Policy,
    pub ssh_ports: &'a BTreeSet<u16>,
    pub peers: &'a [Peer],
    pub knows_logins: bool,
    pub snapshot: Option<&'a Verified>,
    pub allow_lockout: bool,
    pub now: u64,
}

impl ListReplacement<'_> {
    pub fn what_stays_of(&self, lost: &LostLists) -> LostLists {
        let mut lost = lost.clone();
        lost.update(self.now, |list, ports| self.ports_for(list, ports));
        lost
    }

    fn ports_for(&self, list: &str, ports: &BTreeSet<u16>) -> BTreeSet<u16> {
        if self.snapshot.is_some_and(|snapshot| has_list(snapshot, list)) {
            return BTreeSet::new();
        }
        let names_it = |port: &u16| self.in_force.guards_by(*port, list) || self.wanted.guards_by(*port, list);
        let mut kept: BTreeSet<u16> = ports.union(self.ssh_ports).copied().filter(names_it).collect();
        let has_moved =
            || self.wanted.guards.iter().all(|guard| guard.list.as_str() != list) && self.has_member_connected();
        // What follows may be a typo that is about to be undone.
        if kept.is_empty() && !self.allow_lockout && !has_moved() {
            kept.extend(ports.iter().filter(|port| !self.is_taken_over(**port)));
        } else if kept.iter().eq([&22]) {
            // Port 22 counts as SSH whether or not anything listens there, so a guard on it shows no move.
            kept.extend(ports.iter().filter(|port| self.in_force.guards_on(**port).next().is_none()));
        }
        kept
    }

    fn is_taken_over(&self, port: u16) -> bool {
        let Some(snapshot) = self.snapshot else { return false };
        self.in_force.guards_on(port).any(|guard| has_list(snapshot, guard.list.as_str()))
    }

    /// Whether someone on SSH passes its guard by a list that the key brings.
    fn has_member_connected(&self) -> bool {
        let Some(snapshot) = self.snapshot else { return false };
        self.peers.iter().filter(|peer| peer.counts_as_login(self.knows_logins)).any(|peer| {
            self.in_force.guards_on(peer.port).any(|guard| peer.is_among(snapshot.list(guard.list.as_str()), self.now))
        })
    }
}
