//! What the operator asked for on this host.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tyler_spec::Range;

use super::lost_lists::LostLists;
use super::ruleset::Table;
use crate::enforce::nftables::guard::{Guard, Ports, Protocol};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub guards: Vec<Guard>,
    pub always_allowed: Vec<Range>,
    /// Names, and prefixes followed by `*`.
    pub always_allowed_interfaces: Vec<String>,
    /// Interfaces that no prefix covers, because the whole internet comes in by them, or once did.
    pub uplinks: Vec<String>,
    pub allows_containers: bool,
    pub host: Option<HostNames>,
    pub own_gate: bool,
    /// TCP connections to these ports outlive their sender's membership.
    pub keep_established: Vec<Ports>,
    pub retained: Retained,
}

/// Where the host chain goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostNames {
    pub table: Table,
    pub chain: String,
    /// `None` unless the operator chose it.
    pub set: Option<String>,
}

/// Ways in that the settings no longer give. They stay for some TCP ports while a change to those is held back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retained {
    pub ports: BTreeSet<u16>,
    pub ranges: BTreeSet<Range>,
    /// As in [`Policy::always_allowed_interfaces`].
    pub interfaces: BTreeSet<String>,
    /// Anyone may come by a redirect from another port, as under release 0.1.0.
    pub redirects: bool,
    #[serde(default, skip_serializing_if = "LostLists::is_empty")]
    pub lost_lists: LostLists,
    /// By port, what got in before the change, which tells when it has been undone.
    #[serde(skip)]
    pub before: BTreeMap<u16, WaysIn>,
}

/// What passes the guards on one TCP port.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WaysIn {
    pub lists: BTreeSet<String>,
    pub ranges: BTreeSet<Range>,
    pub interfaces: BTreeSet<String>,
}

impl Policy {
    /// The guards on one TCP port.
    pub fn guards_on(&self, port: u16) -> impl Iterator<Item = &Guard> {
        self.guards.iter().filter(move |guard| guard.covers_tcp(port))
    }

    pub fn guards_by(&self, port: u16, list: &str) -> bool {
        self.guards_on(port).any(|guard| guard.list.as_str() == list)
    }

    pub fn guards_udp(&self) -> bool {
        self.guards.iter().any(|guard| guard.protocol != Some(Protocol::Tcp))
    }

    pub fn ways_in(&self, port: u16) -> WaysIn {
        WaysIn {
            lists: self.guards_on(port).map(|guard| guard.list.to_string()).collect(),
            ranges: self.ranges_on(port).collect(),
            interfaces: self.interfaces_on(port).cloned().collect(),
        }
    }

    fn retained_on(&self, port: u16) -> Option<&Retained> {
        self.retained.ports.contains(&port).then_some(&self.retained)
    }

    /// The ranges that pass the guards on one TCP port.
    pub fn ranges_on(&self, port: u16) -> impl Iterator<Item = Range> {
        self.always_allowed.iter().chain(self.retained_on(port).into_iter().flat_map(|it| &it.ranges)).copied()
    }

    /// The interfaces and prefixes that pass the guards on one TCP port.
    pub fn interfaces_on(&self, port: u16) -> impl Iterator<Item = &String> {
        self.always_allowed_interfaces.iter().chain(self.retained_on(port).into_iter().flat_map(|it| &it.interfaces))
    }

    pub fn passes_redirects_to(&self, port: u16) -> bool {
        self.retained_on(port).is_some_and(|retained| retained.redirects)
    }

    pub fn allows_interface(&self, name: &str) -> bool {
        self.always_allowed_interfaces.iter().any(|pattern| self.covers(pattern, name))
    }

    pub fn covers(&self, pattern: &str, name: &str) -> bool {
        pattern == name || (has_prefix(name, pattern) && self.uplinks.iter().all(|uplink| uplink != name))
    }

    pub fn covers_by_prefix(&self, name: &str) -> bool {
        self.patterns().any(|pattern| pattern != name && self.covers(pattern, name))
    }

    pub fn has_prefixes(&self) -> bool {
        self.patterns().any(|pattern| pattern.ends_with('*'))
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = &String> {
        self.always_allowed_interfaces.iter().chain(&self.retained.interfaces)
    }

    /// Takes note of those `uplinks` that a prefix would cover.
    pub fn exclude(&mut self, uplinks: &BTreeSet<String>) {
        let is_covered = |name: &&String| self.patterns().any(|pattern| has_prefix(name, pattern));
        let unnamed = uplinks.iter().filter(|name| !self.always_allowed_interfaces.contains(name));
        self.uplinks = unnamed.filter(is_covered).cloned().collect();
    }

    /// Those of `uplinks` that pass only because a prefix covers them.
    pub fn covered_uplinks(&self, uplinks: &[String]) -> Vec<String> {
        let is_covered = |name: &&String| self.covers_by_prefix(name) && !self.always_allowed_interfaces.contains(name);
        uplinks.iter().filter(is_covered).cloned().collect()
    }
}

/// Whether `pattern` is a prefix with `*`, and covers `name`.
pub fn has_prefix(name: &str, pattern: &str) -> bool {
    pattern.strip_suffix('*').is_some_and(|prefix| name.starts_with(prefix))
}
