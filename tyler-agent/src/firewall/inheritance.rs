//! Which members of the gate that a start finds stay in, while there is no snapshot.

use std::collections::BTreeSet;

use super::names::{LIST_PREFIX, LOST_PREFIX, Source, gate_set};
use super::policy::Policy;
use super::ruleset::IpVersion;

pub enum Inheritance {
    All,
    /// Those of the lists that guard these TCP ports.
    OnPorts(BTreeSet<u16>),
}

impl Inheritance {
    pub fn includes(&self, set: &str, policy: &Policy) -> bool {
        match self {
            Self::All => set.starts_with(LIST_PREFIX) || set.starts_with(LOST_PREFIX),
            Self::OnPorts(ports) => (ports.iter().flat_map(|port| policy.guards_on(*port)))
                .any(|guard| IpVersion::BOTH.into_iter().any(|ip| gate_set(Source::List(&guard.list), ip) == set)),
        }
    }
}
