//! Finds this host's containers, from its interfaces and from the rules by which an engine publishes their ports.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::net::IpAddr;

use super::ruleset::HeldTable;
use crate::enforce::nftables::guard::{Guard, Ports, Protocol};
use crate::system::network;

/// Each costs a few rules in the gate.
pub const MAX_PUBLISHED: usize = 256;
/// How the engines' tables and chains begin, in lower case.
const ENGINES: [&str; 3] = ["docker", "netavark", "cni-"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Containers {
    pub bridges: BTreeSet<String>,
    /// Bridges that a default route leads over, as to a VPN in a container. Anyone may come by them.
    pub uplinks: BTreeSet<String>,
    /// Only those of guarded ports.
    pub published: BTreeSet<Published>,
}

/// Ports of the host that lead to a container.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Published {
    pub protocol: Protocol,
    pub ports: Ports,
    pub address: IpAddr,
    pub container_ports: Ports,
    pub bridge: String,
}

impl Containers {
    pub fn find(guards: &[Guard], tables: &[HeldTable]) -> Self {
        let mut published = BTreeSet::new();
        let chains = tables.iter().flat_map(|held| held.chains.iter().map(move |chain| (&held.table.name, chain)));
        let chains = chains.filter(|(table, chain)| is_of_an_engine(table) || is_of_an_engine(&chain.name));
        for summary in chains.flat_map(|(_, chain)| &chain.rules).map(|rule| &rule.summary) {
            let Some((address, container_ports)) = summary.translates_to else { continue };
            // A rule with a set of protocols is taken to hold for both.
            let protocols = Protocol::BOTH.into_iter().filter(|it| summary.protocol.is_none_or(|only| only == *it));
            for (protocol, guard) in protocols.flat_map(|protocol| guards.iter().map(move |guard| (protocol, guard))) {
                let Some(ports) = summary.ports.and_then(|ports| guard.overlap(protocol, ports)) else { continue };
                let bridge = network::bridge_with(address);
                let container_ports = container_ports.unwrap_or(ports);
                published.extend(bridge.map(|bridge| Published { protocol, ports, address, container_ports, bridge }));
            }
        }
        let named = network::interfaces().into_iter().filter(|name| is_bridge_name(name));
        // Finding the uplinks reads every route, which a host without containers is spared.
        let (all, outward) =
            (named.chain(published.iter().map(|it| it.bridge.clone())), LazyCell::new(network::uplinks));
        let (uplinks, bridges) = all.partition(|name| outward.contains(name));
        Self { bridges, uplinks, published }
    }
}

fn is_of_an_engine(name: &str) -> bool {
    ENGINES.iter().any(|engine| name.to_ascii_lowercase().starts_with(engine))
}

/// Docker names a network's bridge after twelve digits of its id, which no bridge to the outside is called.
fn is_bridge_name(name: &str) -> bool {
    let is_id = |id: &str| id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    name.strip_prefix("br-").is_some_and(is_id) || ["docker", "docker_gwbridge", "podman", "cni-podman"].contains(&stem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_engines_own_names_are_taken_for_its_bridges() {
        assert!(["docker0", "br-0123456789ab", "podman12", "cni-podman0"].into_iter().all(is_bridge_name));
        assert!(!["br-ex", "br-lan", "br0", "br-0123456789ax", "dockerhost", "eth0"].into_iter().any(is_bridge_name));
    }
}
