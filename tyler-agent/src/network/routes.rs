//! Reads routes, from every routing table.

use std::net::{IpAddr, Ipv6Addr};

use super::request::ask;
use crate::wire::{Attributes, Message};

/// `rtmsg`.
const ROUTE_HEADER: usize = 12;
/// `rtnexthop`.
const HOP_HEADER: usize = 8;
/// A gateway of the other IP version.
const VIA: u16 = 18;

pub struct Route {
    pub is_ipv6: bool,
    pub prefix_length: u8,
    pub is_in_main_table: bool,
    pub has_gateway: bool,
    /// One for each next hop.
    pub interfaces: Vec<u32>,
    is_link_local: bool,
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
        let destination = fields.bytes(libc::RTA_DST).and_then(|bytes| <[u8; 16]>::try_from(bytes).ok());
        Some(Self {
            is_ipv6: i32::from(family) == libc::AF_INET6,
            prefix_length,
            is_in_main_table: table == libc::RT_TABLE_MAIN,
            has_gateway: hops.iter().any(|(_, hop)| hop.bytes(libc::RTA_GATEWAY).or(hop.bytes(VIA)).is_some()),
            interfaces: hops.into_iter().map(|(index, _)| index).collect(),
            is_link_local: destination.map(Ipv6Addr::from).is_some_and(|address| address.is_unicast_link_local()),
        })
    }

    /// A default route, or one of the halves that stand in for it; IPv6's global addresses are `2000::/3`.
    pub fn is_default(&self) -> bool {
        self.prefix_length <= if self.is_ipv6 { 3 } else { 1 }
    }

    pub fn is_to_ipv6_network(&self) -> bool {
        self.is_ipv6 && self.is_in_main_table && !self.has_gateway && !self.is_link_local
    }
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

pub fn all(is_wanted: fn(&Route) -> bool) -> Vec<Route> {
    let mut routes = Vec::new();
    _ = ask(libc::RTM_GETROUTE, libc::NLM_F_DUMP, &[0; ROUTE_HEADER], |reply| {
        routes.extend(Route::of(reply).filter(is_wanted));
    });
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
