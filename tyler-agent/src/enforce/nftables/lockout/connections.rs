//! TCP sockets, from `/proc`.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, SocketAddr};

const SSH_SERVERS: [&str; 3] = ["sshd", "sshd-session", "dropbear"];
const ESTABLISHED: &str = "01";

#[derive(Debug, PartialEq, Eq)]
struct TcpSocket {
    local: SocketAddr,
    peer: SocketAddr,
    is_established: bool,
    inode: u64,
}

/// Each peer's address, with the one of `ports` that it is connected to.
pub fn peers(ports: &BTreeSet<u16>) -> BTreeSet<(IpAddr, u16)> {
    let open = sockets().into_iter().filter(|socket| socket.is_established && ports.contains(&socket.local.port()));
    open.map(|socket| (socket.peer.ip(), socket.local.port())).collect()
}

/// The ports that a running SSH server listens on beyond loopback, where it forwards others.
pub fn ports_of_ssh_servers() -> BTreeSet<u16> {
    let inodes = ssh_server_inodes();
    let listens = |socket: &TcpSocket| !socket.is_established && !socket.local.ip().is_loopback();
    let held = sockets().into_iter().filter(|socket| inodes.contains(&socket.inode) && listens(socket));
    held.map(|socket| socket.local.port()).collect()
}

fn sockets() -> Vec<TcpSocket> {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(|path| fs::read_to_string(path).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines().filter_map(parse)).collect()
}

/// Empty unless this process may look into the SSH server's, as root may.
fn ssh_server_inodes() -> BTreeSet<u64> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    processes
        .filter(|path| fs::read_to_string(path.join("comm")).is_ok_and(|name| SSH_SERVERS.contains(&name.trim())))
        .flat_map(|path| fs::read_dir(path.join("fd")).into_iter().flatten().flatten())
        .filter_map(|descriptor| {
            let target = fs::read_link(descriptor.path()).ok()?;
            target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
        })
        .collect()
}

fn parse(line: &str) -> Option<TcpSocket> {
    let fields: Vec<&str> = line.split_whitespace().collect();
    Some(TcpSocket {
        local: endpoint(fields.get(1)?)?,
        peer: endpoint(fields.get(2)?)?,
        is_established: *fields.get(3)? == ESTABLISHED,
        inode: fields.get(9)?.parse().ok()?,
    })
}

/// The kernel prints an address as 32-bit words in the machine's byte order.
fn endpoint(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..address.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let address = match <[u8; 4]>::try_from(bytes.as_slice()) {
        Ok(v4) => IpAddr::from(v4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?),
    };
    Some(SocketAddr::new(address.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}
