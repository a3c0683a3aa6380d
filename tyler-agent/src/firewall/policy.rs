//! What the operator asked for on this host.

use tyler_spec::Range;

use super::ruleset::Table;
use crate::guard::{Guard, Ports, Protocol};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub guards: Vec<Guard>,
    pub always_allowed: Vec<Range>,
    /// Names, and prefixes followed by `*`.
    pub always_allowed_interfaces: Vec<String>,
    /// Interfaces that no prefix covers, because the whole internet comes in by them.
    pub uplinks: Vec<String>,
    pub allows_containers: bool,
    pub host: Option<HostNames>,
    pub own_gate: bool,
    /// TCP connections to these ports outlive their sender's membership.
    pub keep_established: Vec<Ports>,
}

/// Where the host chain goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostNames {
    pub table: Table,
    pub chain: String,
    /// `None` unless the operator chose it.
    pub set: Option<String>,
}

impl Policy {
    /// The guards on one TCP port.
    pub fn guards_on(&self, port: u16) -> impl Iterator<Item = &Guard> {
        self.guards.iter().filter(move |guard| guard.overlap(Protocol::Tcp, Ports::one(port)).is_some())
    }

    pub fn allows_interface(&self, name: &str) -> bool {
        let is_uplink = self.uplinks.iter().any(|uplink| uplink == name);
        self.always_allowed_interfaces
            .iter()
            .any(|pattern| pattern == name || (has_prefix(name, pattern) && !is_uplink))
    }

    /// Takes note of those `uplinks` that a prefix would cover.
    pub fn exclude(&mut self, uplinks: &[String]) {
        let patterns = &self.always_allowed_interfaces;
        let is_covered = |name: &&String| patterns.iter().any(|pattern| has_prefix(name, pattern));
        self.uplinks = uplinks.iter().filter(is_covered).filter(|name| !patterns.contains(name)).cloned().collect();
    }
}

/// Whether `pattern` is a prefix with `*`, and covers `name`.
pub fn has_prefix(name: &str, pattern: &str) -> bool {
    pattern.strip_suffix('*').is_some_and(|prefix| name.starts_with(prefix))
}
