//! This host's interfaces and routes.

mod request;
mod routes;
mod watch;

use std::collections::BTreeSet;
use std::fs;
use std::net::IpAddr;

use self::routes::Route;
pub use self::watch::UplinkWatch;

const VPN_KINDS: [&str; 7] = ["wireguard", "tun", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"];

/// The names of all interfaces.
pub fn interfaces() -> Vec<String> {
    let table = fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    table.lines().filter_map(|line| Some(line.split_once(':')?.0.trim().to_owned())).collect()
}

/// The interfaces by which the whole internet comes in. That of the main IPv4 default route is first.
pub fn uplinks() -> Vec<String> {
    let mut routes = routes::all(Route::is_default);
    // A private VPN keeps its default route in a table of its own, with no gateway.
    let is_vpn = |index: &u32| request::kind_of(*index).is_some_and(|kind| VPN_KINDS.contains(&kind.as_str()));
    routes.retain(|route| route.is_in_main_table || route.has_gateway || !route.interfaces.iter().all(is_vpn));
    routes.sort_by_key(|route| (route.is_ipv6, !route.is_in_main_table, route.prefix_length));
    let mut seen = BTreeSet::new();
    let indexes = routes.into_iter().flat_map(|route| route.interfaces).filter(|index| seen.insert(*index));
    indexes.filter_map(request::name_of).filter(|name| name != "lo").collect()
}

/// Follows the routing rules of VPNs too.
pub fn interface_towards(address: IpAddr) -> Option<String> {
    request::name_of(*routes::towards(address)?.interfaces.first()?)
}

/// The bridge or veth on which `address` is a neighbour. A tunnel or a router that leads there does not count.
pub fn bridge_with(address: IpAddr) -> Option<String> {
    let index = *routes::towards(address).filter(|route| !route.has_gateway)?.interfaces.first()?;
    request::name_of(index).filter(|_| matches!(request::kind_of(index).as_deref(), Some("bridge" | "veth")))
}

/// The interfaces that have an IPv6 network which others could route to.
pub fn with_ipv6_networks() -> BTreeSet<String> {
    let routes = routes::all(Route::is_to_ipv6_network);
    routes.into_iter().flat_map(|route| route.interfaces).filter_map(request::name_of).collect()
}
