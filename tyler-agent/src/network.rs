//! This host's interfaces and routes.

use std::collections::BTreeSet;
use std::fs;
use std::net::IpAddr;

use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketType, netdevice};

/// `nlmsghdr` and `rtmsg`.
const HEADERS_BYTES: usize = 16 + 12;
const ATTRIBUTE_HEADER_BYTES: usize = 4;

/// The names of all interfaces.
pub fn interfaces() -> Vec<String> {
    table("dev").lines().filter_map(|line| Some(line.split_once(':')?.0.trim().to_owned())).collect()
}

/// The interfaces that carry a default route, and so the whole internet. IPv4's come first.
pub fn uplinks() -> Vec<String> {
    let (ipv4, ipv6) = (table("route"), table("ipv6_route"));
    let ipv4 = ipv4.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "00000000", _, _, _, _, _, "00000000", ..] => Some(name),
        _ => None,
    });
    // This file mixes all routing tables. A VPN's default route, in a table of its own, has no gateway.
    let ipv6 = ipv6.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "00", _, _, gateway, .., name] if gateway.contains(|digit| digit != '0') => Some(name),
        _ => None,
    });
    let mut seen = BTreeSet::from(["*"]);
    ipv4.chain(ipv6).filter(|name| seen.insert(name)).map(String::from).collect()
}

fn table(name: &str) -> String {
    fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
}

/// Asks the kernel, which unlike `/proc/net/route` follows the routing rules of VPNs.
pub fn interface_towards(address: IpAddr) -> Option<String> {
    // Protocol 0 is NETLINK_ROUTE.
    let socket = net::socket(AddressFamily::NETLINK, SocketType::RAW, None).ok()?;
    net::send(&socket, &request(address), SendFlags::empty()).ok()?;
    let mut reply = [0; 1024];
    // The kernel answers before `send` returns.
    let (length, _) = net::recv(&socket, &mut reply[..], RecvFlags::DONTWAIT).ok()?;
    netdevice::index_to_name(&socket, interface_index(reply.get(..length)?)?).ok()
}

fn request(address: IpAddr) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let attribute_bytes = ATTRIBUTE_HEADER_BYTES + octets.len();
    let mut message = ((HEADERS_BYTES + attribute_bytes) as u32).to_ne_bytes().to_vec();
    message.extend(libc::RTM_GETROUTE.to_ne_bytes());
    message.extend((libc::NLM_F_REQUEST as u16).to_ne_bytes());
    message.resize(16, 0);
    message.extend([family as u8, 8 * octets.len() as u8]);
    message.resize(HEADERS_BYTES, 0);
    message.extend((attribute_bytes as u16).to_ne_bytes());
    message.extend(libc::RTA_DST.to_ne_bytes());
    message.extend(octets);
    message
}

fn interface_index(reply: &[u8]) -> Option<u32> {
    let short = |at: usize| Some(u16::from_ne_bytes(*reply.get(at..)?.first_chunk()?));
    if short(4)? != libc::RTM_NEWROUTE {
        return None;
    }
    let mut at = HEADERS_BYTES;
    while short(at + 2)? != libc::RTA_OIF {
        at += usize::from(short(at)?).max(ATTRIBUTE_HEADER_BYTES).next_multiple_of(4);
    }
    Some(u32::from_ne_bytes(*reply.get(at + ATTRIBUTE_HEADER_BYTES..)?.first_chunk()?))
}
