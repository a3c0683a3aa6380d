//! Who is connected to a TCP port, and where SSH servers listen.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tyler_settings::host::processes;
use tyler_settings::host::sockets::{self, Socket};

const SSH_SERVERS: [&str; 3] = ["sshd", "sshd-session", "dropbear"];

/// Each peer's address, with the one of `ports` that it is connected to.
pub fn peers(ports: &BTreeSet<u16>) -> BTreeSet<(IpAddr, u16)> {
    let open = sockets::tcp().into_iter().filter(|it| it.is_established && ports.contains(&it.local.port()));
    open.map(|socket| (socket.peer.ip(), socket.local.port())).collect()
}

/// The ports that a running SSH server listens on beyond loopback, where it forwards others. Empty unless this process
/// may look into the server's, as root may.
pub fn ports_of_ssh_servers() -> BTreeSet<u16> {
    let servers = processes::all().filter(|process| SSH_SERVERS.contains(&process.name().as_str()));
    let inodes: BTreeSet<u64> = servers.flat_map(|process| process.socket_inodes()).collect();
    let listens = |socket: &Socket| !socket.is_established && !socket.local.ip().is_loopback();
    let held = sockets::tcp().into_iter().filter(|socket| inodes.contains(&socket.inode) && listens(socket));
    held.map(|socket| socket.local.port()).collect()
}
