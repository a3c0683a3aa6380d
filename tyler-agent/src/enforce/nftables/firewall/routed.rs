//! The networks behind the interfaces that a prefix covers.
//!
//! Only a running agent can leave a new uplink out of a prefix. A gate that no agent watches, as after `restore`,
//! therefore admits by a prefix only the senders whom such interfaces have led to before.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tyler_spec::Range;

use super::policy::Policy;
use crate::system::{network, state_dir};

const FILE_NAME: &str = "routed.json";
const FORMAT: u64 = 1;
const MAX_NETWORKS: usize = 1024;
/// How VPNs' interfaces are named. One may be the owner's only way in, from a network that it has not led to yet.
const VPN_NAMES: [&str; 6] = ["wg", "tailscale", "tun", "zt", "wt", "nebula"];
const PRIVATE_NETWORKS: [&str; 7] =
    ["10.0.0.0/8", "100.64.0.0/10", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7", "fe80::/10"];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Routed {
    /// Merged.
    pub networks: Vec<Range>,
    /// Interfaces that lead anywhere, as a VPN's may, or to more networks than are kept.
    unbounded: BTreeSet<String>,
    /// Interfaces that were named in full until a prefix took their place, and have shown no route since.
    unseen: BTreeSet<String>,
    /// Stands in for a record that is missing.
    #[serde(skip)]
    is_guess: bool,
}

/// No stranger on the internet has such an address.
pub fn private_networks() -> impl Iterator<Item = Range> {
    PRIVATE_NETWORKS.into_iter().filter_map(|text| text.parse().ok())
}

impl Routed {
    /// For prefixes that were in force with no record, as under an earlier release.
    pub fn guess(policy: &Policy) -> Self {
        Self { is_guess: true, ..Self::default() }.with_current(policy)
    }

    pub fn load(directory: &Path) -> Option<Self> {
        state_dir::load_json(&directory.join(FILE_NAME), FORMAT)
    }

    pub fn save(&self, directory: &Path) -> io::Result<()> {
        state_dir::save_json(&directory.join(FILE_NAME), FORMAT, self)
    }

    /// Widening a name to a prefix must not take its way in away.
    pub fn after_change(mut self, old: &Policy, new: &Policy) -> Self {
        let named = old.always_allowed_interfaces.iter().chain(&old.retained.interfaces);
        let dropped = named.filter(|name| !name.ends_with('*') && !new.always_allowed_interfaces.contains(name));
        self.unseen.extend(dropped.filter(|name| new.covers_by_prefix(name)).cloned());
        self
    }

    /// These and what is routed now. Routes that have gone still count, since a shutdown removes them all.
    pub fn with_current(self, policy: &Policy) -> Self {
        let routes = network::routes_over(&|name| policy.covers_by_prefix(name));
        // One may have become an uplink since the policy was made.
        let uplinks = network::uplinks();
        self.with(routes.into_iter().filter(|(name, _)| !uplinks.contains(name)).collect(), policy)
    }

    fn with(mut self, routes: Vec<(String, Vec<Range>)>, policy: &Policy) -> Self {
        self.unbounded.retain(|name| policy.covers_by_prefix(name));
        self.unseen.retain(|name| policy.covers_by_prefix(name) && routes.iter().all(|(seen, _)| seen != name));
        let mut current = Vec::new();
        for (name, networks) in routes {
            let networks = Range::merged(networks);
            if networks.iter().copied().any(network::is_everywhere) || current.len() + networks.len() > MAX_NETWORKS {
                self.unbounded.insert(name);
            } else {
                current.extend(networks);
            }
        }
        let all = Range::merged(self.networks.iter().chain(&current).copied());
        Self { networks: if all.len() > MAX_NETWORKS { Range::merged(current) } else { all }, ..self }
    }

    /// Whether `pattern` admits all private addresses beside [`Self::networks`].
    pub fn admits_private(&self, pattern: &str) -> bool {
        pattern.ends_with('*') && (self.is_guess || VPN_NAMES.iter().any(|name| pattern.starts_with(name)))
    }

    /// The interfaces by which a prefix admits anyone.
    pub fn unbounded(&self) -> impl Iterator<Item = &String> {
        self.unbounded.union(&self.unseen)
    }

    pub fn has_led_to(&self, interface: &str, address: IpAddr) -> bool {
        self.unbounded.contains(interface) || self.networks.iter().any(|network| network.contains(address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::testing::policy;

    fn ranges(texts: &[&str]) -> Vec<Range> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn a_format_1_file_gives_its_networks() {
        let routed = Routed::load(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/routed-1")).unwrap();
        assert_eq!(routed.networks, ranges(&["172.18.0.0/16", "fd00:1::/64"]));
        assert_eq!(routed.unbounded().collect::<Vec<_>>(), ["tap0", "vpn0"]);
        assert_eq!(["br-*", "wg0", "wg*"].map(|it| routed.admits_private(it)), [false, false, true]);
        assert_eq!(private_networks().count(), PRIVATE_NETWORKS.len());
    }

    #[test]
    fn a_name_that_became_a_prefix_is_unbounded_until_it_shows_a_route() {
        let [old, new] = ["vpn0", "vpn*"].map(|name| policy(&[("NFT_PORTS", "22"), ("ALWAYS_ALLOW_INTERFACES", name)]));
        let waiting = Routed::default().after_change(&old, &new).with(Vec::new(), &new);
        assert!(waiting.unbounded().eq(["vpn0"]));
        assert_eq!(waiting.with(vec![("vpn0".into(), ranges(&["10.0.0.0/24"]))], &new).unbounded().count(), 0);
    }

    #[test]
    fn networks_add_up_to_a_limit_and_an_interface_beyond_it_is_unbounded() {
        let policy = policy(&[("NFT_PORTS", "80"), ("ALWAYS_ALLOW_INTERFACES", "vpn*")]);
        let over_vpn0 = |routed: Routed, networks| routed.with(vec![("vpn0".into(), networks)], &policy);
        let hosts = |count| (0..count).map(|n: u32| Range::around(IpAddr::V4((2 * n).into()), 32)).collect::<Vec<_>>();
        let both = over_vpn0(over_vpn0(Routed::default(), ranges(&["10.0.0.0/24"])), ranges(&["10.0.1.0/24"]));
        assert_eq!(both.networks, ranges(&["10.0.0.0/23"]));
        assert_eq!(over_vpn0(both.clone(), hosts(1024)), Routed { networks: hosts(1024), ..Routed::default() });
        for networks in [hosts(1025), vec![Range::around([0; 4].into(), 0)]] {
            let routed = over_vpn0(both.clone(), networks);
            assert_eq!((routed.unbounded().eq(["vpn0"]), routed.networks), (true, both.networks.clone()));
        }
    }
}
