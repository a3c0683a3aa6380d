//! This host's interfaces and routes.

mod request;
mod routes;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::IpAddr;

use tyler_spec::Range;

use self::routes::Route;
pub use self::routes::is_everywhere;
pub use self::watch::{NewRoute, RouteWatch};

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
    routes.retain(|route| route.is_in_main_table || route.has_gateway || !route.interfaces.iter().all(is_vpn));
    routes.sort_by_key(|route| (!route.destination.is_ipv4(), !route.is_in_main_table, route.destination.prefix()));
    let mut seen = BTreeSet::new();
    let indexes = routes.into_iter().flat_map(|route| route.interfaces).filter(|index| seen.insert(*index));
    indexes.filter_map(request::name_of).filter(|name| name != "lo").collect()
}

/// By interface, the networks that the chosen ones lead to. Link-local addresses are left out, as every link has them.
pub fn routes_over(is_chosen: &dyn Fn(&str) -> bool) -> BTreeMap<String, Vec<Range>> {
    let (mut names, mut networks) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
    routes::each(|route| {
        for index in route.interfaces.iter().filter(|_| !route.is_local && !route.is_link_local()) {
            if let Some(name) =
                names.entry(*index).or_insert_with(|| request::name_of(*index).filter(|it| is_chosen(it)))
            {
                networks.entry(name.clone()).or_default().push(route.destination);
            }
        }
    });
    networks
}

/// Follows the routing rules of VPNs too.
pub fn interface_towards(address: IpAddr) -> Option<String> {
    request::name_of(*routes::towards(address)?.interfaces.first()?)
}

pub fn is_own_address(address: IpAddr) -> bool {
    address.is_loopback() || routes::towards(address).is_some_and(|route| route.is_local)
}

/// The private networks that this host is plugged into, each with its interface. Those of VPNs are left out.
pub fn private_networks() -> Vec<(Range, String)> {
    let routes = routes::all(Route::is_to_private_network).into_iter();
    let links = routes.filter_map(|route| Some((route.destination, *route.interfaces.first()?)));
    links.filter(|(_, index)| !is_vpn(index)).filter_map(|(it, index)| Some((it, request::name_of(index)?))).collect()
}

fn is_vpn(index: &u32) -> bool {
    request::kind_of(*index).is_some_and(|kind| VPN_KINDS.contains(&kind.as_str()))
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
