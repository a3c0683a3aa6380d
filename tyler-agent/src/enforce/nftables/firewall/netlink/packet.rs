//! An imagined first packet from a member, and the iptables matches that can be decided for it.
//!
//! The sender's address is unknown, so a rule that depends on it, or on anything else unknown, is passed over.

use std::cell::Cell;

use rustix::net::netdevice::name_to_index;

use super::{STATE_NEW, TCP_SYN, open_socket};
use crate::enforce::nftables::firewall::ruleset::IpVersion;
use crate::enforce::nftables::guard::{Ports, Protocol};
use crate::system::network;

/// Where members' packets arrive. The default is equal to no real interface.
#[derive(Default)]
pub struct Interface {
    pub name: [u8; libc::IFNAMSIZ],
    pub index: u32,
}

impl Interface {
    pub fn of_default_route() -> Self {
        let find = || {
            let name = network::uplinks().into_iter().next()?;
            let mut found = Self { index: name_to_index(open_socket().ok()?.0, &name).ok()?, ..Self::default() };
            found.name.get_mut(..name.len())?.copy_from_slice(name.as_bytes());
            Some(found)
        };
        find().unwrap_or_default()
    }
}

pub struct Packet<'a> {
    pub(super) ip: IpVersion,
    pub(super) protocol: Protocol,
    pub(super) port: u16,
    pub(super) interface: &'a Interface,
    next_distinct_port: Cell<Option<u16>>,
}

impl<'a> Packet<'a> {
    pub fn new(ip: IpVersion, protocol: Protocol, port: u16, interface: &'a Interface) -> Self {
        Self { ip, protocol, port, interface, next_distinct_port: Cell::new(None) }
    }

    /// The lowest higher port for which some test made so far might come out otherwise.
    pub fn next_distinct_port(&self) -> Option<u16> {
        self.next_distinct_port.get()
    }

    /// Notes that a rule compared the port with `bound`.
    pub(super) fn note_bound(&self, bound: u16) {
        let candidates = [Some(bound), bound.checked_add(1), self.next_distinct_port()];
        self.next_distinct_port.set(candidates.into_iter().flatten().filter(|port| *port > self.port).min());
    }

    pub(super) fn is_to(&self, protocol: Protocol, ports: Ports) -> bool {
        self.protocol == protocol && self.port_is_within(ports.first, ports.last)
    }

    fn port_is_within(&self, first: u16, last: u16) -> bool {
        self.note_bound(first);
        self.note_bound(last);
        (first..=last).contains(&self.port)
    }

    /// Decides an iptables match from its structure, as laid out in `linux/netfilter/xt_*.h`. `None` is unknown.
    pub(super) fn matches(&self, name: &str, revision: u32, data: &[u8]) -> Option<bool> {
        let byte = |offset: usize| data.get(offset).copied();
        let short = |offset| short_at(data, offset);
        Some(match (name, revision) {
            ("comment" | "limit", _) => true,
            ("tcp" | "udp", _) => {
                let inverted = byte(if name == "tcp" { 11 } else { 8 })?;
                let from_any_port = (short(0)?, short(2)?) == (0, u16::MAX);
                let has_flags = name == "udp" || (TCP_SYN & byte(9)? == byte(10)?) != (inverted & 4 != 0);
                from_any_port && has_flags && self.port_is_within(short(4)?, short(6)?) != (inverted & 2 != 0)
            }
            ("multiport", 1) if byte(0)? != 0 => {
                let (mut index, mut is_listed) = (0, false);
                while index < usize::from(byte(1)?) {
                    let last = index + usize::from(byte(32 + index)? != 0);
                    is_listed |= self.port_is_within(short(2 + 2 * index)?, short(2 + 2 * last)?);
                    index = last + 1;
                }
                is_listed != (byte(47)? != 0)
            }
            ("state", _) => word_at(data, 0)? & STATE_NEW != 0,
            // Only when the state is all that it tests.
            ("conntrack", 2 | 3) if short(146)? == 1 => {
                (u32::from(short(150)?) & STATE_NEW != 0) != (short(148)? & 1 != 0)
            }
            ("addrtype", 1) if short(0)? == 0 => {
                (short(2)? & 1 << libc::RTN_LOCAL != 0) != (word_at(data, 4)? & 2 != 0)
            }
            _ => return None,
        })
    }
}

pub fn short_at(data: &[u8], offset: usize) -> Option<u16> {
    data.get(offset..)?.first_chunk().copied().map(u16::from_ne_bytes)
}

pub fn word_at(data: &[u8], offset: usize) -> Option<u32> {
    data.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}
