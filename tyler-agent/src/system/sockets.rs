//! This host's TCP and UDP sockets, from `/proc`.

use std::fs;
use std::net::{IpAddr, SocketAddr};

const ESTABLISHED: &str = "01";

#[derive(Debug, PartialEq, Eq)]
pub struct Socket {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    pub is_established: bool,
    pub inode: u64,
}

impl Socket {
    pub fn is_listening(&self) -> bool {
        self.peer.port() == 0
    }
}

pub fn tcp() -> Vec<Socket> {
    read(["/proc/net/tcp", "/proc/net/tcp6"])
}

pub fn udp() -> Vec<Socket> {
    read(["/proc/net/udp", "/proc/net/udp6"])
}

fn read(paths: [&str; 2]) -> Vec<Socket> {
    let tables = paths.map(|path| fs::read_to_string(path).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines().filter_map(parse)).collect()
}

fn parse(line: &str) -> Option<Socket> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    Some(Socket {
        local: endpoint(fields.get(1)?)?,
        peer: endpoint(fields.get(2)?)?,
        is_established: *fields.get(3)? == ESTABLISHED,
        inode: fields.get(9)?.parse().ok()?,
    })
}

fn endpoint(text: &str) -> Option<SocketAddr> {
    let (host, port) = text.split_once(':')?;
    Some(SocketAddr::new(address(host)?, u16::from_str_radix(port, 16).ok()?))
}

/// The kernel prints an address as 32-bit words in the machine's byte order.
pub(super) fn address(text: &str) -> Option<IpAddr> {
    let mut bytes = Vec::new();
    for start in (0..text.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(text.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let address = match <[u8; 4]>::try_from(bytes.as_slice()) {
        Ok(v4) => IpAddr::from(v4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?),
    };
    Some(address.to_canonical())
}
