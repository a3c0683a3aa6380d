//! Reads routes, from every routing table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tyler_spec::Range;

use super::request::ask;
use crate::system::netlink::{Attributes, Message};

/// `rtmsg`.
const ROUTE_HEADER: usize = 12;
/// `rtnexthop`.
const HOP_HEADER: usize = 8;
/// A gateway of the other IP version.
const VIA: u16 = 18;

pub struct Route {
    pub destination: Range,
    pub is_in_main_table: bool,
    pub has_gateway: bool,
    /// To an address of this host.
    pub is_local: bool,
    /// One for each next hop.
    pub interfaces: Vec<u32>,
}

impl Route {
    /// `None` unless the message announces a route that delivers packets to one host.
    pub fn of(message: &Message<'_>) -> Option<Self> {
        let &[family, prefix_length, _, _, table, _, _, kind] = message.payload.first_chunk()?;
        let is_ip = [libc::AF_INET, libc::AF_INET6].contains(&family.into());
        (message.kind == libc::RTM_NEWROUTE && is_ip && matches!(kind, libc::RTN_UNICAST | libc::RTN_LOCAL))
            .then_some(())?;
        let fields = message.attributes_after(ROUTE_HEADER);
        let only = fields.bytes(libc::RTA_OIF).and_then(|index| index.try_into().ok()).map(u32::from_ne_bytes);
        let several = hops(fields.bytes(libc::RTA_MULTIPATH).unwrap_or_default());
        let hops: Vec<_> = only.map(|index| (index, fields)).into_iter().chain(several).collect();
        let octets = fields.bytes(libc::RTA_DST).unwrap_or_default();
        let first: IpAddr = if i32::from(family) == libc::AF_INET6 {
            octets.first_chunk::<16>().map_or(Ipv6Addr::UNSPECIFIED, |octets| (*octets).into()).into()
        } else {
            octets.first_chunk::<4>().map_or(Ipv4Addr::UNSPECIFIED, |octets| (*octets).into()).into()
        };
        Some(Self {
            destination: Range::around(first, prefix_length),
            is_in_main_table: table == libc::RT_TABLE_MAIN,
            is_local: kind == libc::RTN_LOCAL,
            has_gateway: hops.iter().any(|(_, hop)| hop.bytes(libc::RTA_GATEWAY).or(hop.bytes(VIA)).is_some()),
            interfaces: hops.into_iter().map(|(index, _)| index).collect(),
        })
    }

    pub fn is_default(&self) -> bool {
        is_everywhere(self.destination)
    }

    pub fn is_link_local(&self) -> bool {
        matches!(self.destination.first(), IpAddr::V6(address) if address.is_unicast_link_local())
    }

    pub fn is_to_private_network(&self) -> bool {
        let is_private = |address| match address {
            IpAddr::V4(address) => address.is_private(),
            IpAddr::V6(address) => address.is_unique_local(),
        };
        let is_on_link = self.is_in_main_table && !self.has_gateway && !self.destination.is_one_address();
        is_on_link && is_private(self.destination.first()) && is_private(self.destination.last())
    }

    pub fn is_to_ipv6_network(&self) -> bool {
        !self.destination.is_ipv4() && self.is_in_main_table && !self.has_gateway && !self.is_link_local()
    }
}

/// Whether this is all of the internet, or one of the halves that stand in for it; IPv6's is `2000::/3`.
pub fn is_everywhere(network: Range) -> bool {
    network.prefix() <= if network.is_ipv4() { 1 } else { 3 }
}

/// Each next hop's interface and attributes.
fn hops(mut rest: &[u8]) -> impl Iterator<Item = (u32, Attributes<'_>)> {
    std::iter::from_fn(move || {
        let &[l0, l1, _, _, i0, i1, i2, i3] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([l0, l1]));
        let fields = Attributes(rest.get(HOP_HEADER..length)?);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u32::from_ne_bytes([i0, i1, i2, i3]), fields))
    })
}

pub fn each(mut take: impl FnMut(Route)) {
    _ = ask(libc::RTM_GETROUTE, libc::NLM_F_DUMP, &[0; ROUTE_HEADER], |reply| {
        Route::of(reply).into_iter().for_each(&mut take);
    });
}

pub fn all(is_wanted: fn(&Route) -> bool) -> Vec<Route> {
    let mut routes = Vec::new();
    each(|route| routes.extend(Some(route).filter(is_wanted)));
    routes
}

/// The route that a packet to `address` would take.
pub fn towards(address: IpAddr) -> Option<Route> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut body = vec![family as u8, 8 * octets.len() as u8];
    body.resize(ROUTE_HEADER, 0);
    body.extend((4 + octets.len() as u16).to_ne_bytes());
    body.extend(libc::RTA_DST.to_ne_bytes());
    body.extend(octets);
    let mut route = None;
    ask(libc::RTM_GETROUTE, 0, &body, |reply| route = Route::of(reply)).ok()?;
    route
}
