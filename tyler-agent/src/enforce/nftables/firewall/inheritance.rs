//! Which members of the gate that a start finds stay in, while there is no snapshot.

use std::collections::BTreeSet;

use super::names::{LIST_PREFIX, LOST_PREFIX, Source, gate_set};
use super::policy::Policy;
use super::ruleset::IpVersion;

pub enum Inheritance {
    /// With no cache, the name of the folder may be mistyped.
    All,
    /// Those of the lists that guard these TCP ports: a damaged cache must not cost the owner SSH.
    OnPorts(BTreeSet<u16>),
}

impl Inheritance {
    pub fn includes(&self, set: &str, policy: &Policy) -> bool {
        match self {
            Self::All => set.starts_with(LIST_PREFIX) || set.starts_with(LOST_PREFIX),
            Self::OnPorts(ports) => (ports.iter().flat_map(|port| policy.guards_on(*port)))
                .flat_map(|guard| [Source::List(&guard.list), Source::LostList(&guard.list)])
                .any(|source| IpVersion::BOTH.into_iter().any(|ip| gate_set(source, ip) == set)),
        }
    }

    pub fn in_words(&self) -> &'static str {
        match self {
            Self::All => "the members in the kernel's gate stay in (is STATE_DIR right?)",
            Self::OnPorts(_) => {
                "only the always-allowed, and the members that the kernel holds of a list for SSH, get in"
            }
        }
    }
}
