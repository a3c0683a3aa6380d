//! The PROXY protocol's version 2 header, which tells a backend who the client is.

use std::net::{IpAddr, SocketAddr};

const SIGNATURE_AND_COMMAND: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21";
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

pub fn header(client: SocketAddr, local: SocketAddr) -> Vec<u8> {
    let wide = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    let (family, addresses) = match (client.ip().to_canonical(), local.ip().to_canonical()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (TCP_OVER_IPV4, [from.octets(), to.octets()].concat()),
        (from, to) => (TCP_OVER_IPV6, [wide(from), wide(to)].concat()),
    };
    let body = [&addresses[..], &client.port().to_be_bytes(), &local.port().to_be_bytes()].concat();
    [SIGNATURE_AND_COMMAND, &[family], &(body.len() as u16).to_be_bytes(), &body].concat()
}
