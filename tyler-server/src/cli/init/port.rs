//! Who listens on a port.

use anyhow::{Context, Result};
use tyler_settings::host::{processes, sockets};

/// The name of the program, unless the port is free or a Tyler server has it.
pub fn other_holder(port: u16) -> Option<String> {
    let socket = sockets::tcp().into_iter().find(|it| it.is_listening() && it.local.port() == port)?;
    // The last, since systemd holds a socket that it has opened for a service too.
    let holder = processes::all().filter(|it| it.socket_inodes().any(|inode| inode == socket.inode)).last();
    Some(holder.map_or("another program".into(), |it| it.name())).filter(|name| name != "tyler-server")
}

pub fn first_free_from(first: u16) -> Result<u16> {
    let free = (first..first + 100).find(|port| other_holder(*port).is_none());
    free.context("no port is free for the server; name one with --listen-addr")
}
