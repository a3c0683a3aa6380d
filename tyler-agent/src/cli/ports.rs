//! The ports that this host offers to others, and which of them are the Tyler server's.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;

use anyhow::bail;
use tyler_settings::host::processes;
use tyler_settings::host::sockets::{self, Socket};
use tyler_settings::net::is_loopback;
use url::{Host, Url};

use super::env_file::guards_value;
use super::errand;
use crate::enforce::nftables::firewall;
use crate::enforce::nftables::guard::{self, Guard, Ports, Protocol};
use crate::fetch::client::Route;
use crate::fetch::errand::{Errand, Outcome};
use crate::system::network;

const SERVER: &str = "tyler-server";
const HTTPS: u16 = 443;
/// The host loses its address if these are guarded.
const DHCP_CLIENT: [u16; 2] = [68, 546];
const MAX_NAMED: usize = 20;

/// Ports that listen beyond loopback, or that a container publishes.
pub struct Offered {
    pub ports: Ports,
    pub protocol: Protocol,
    pub program: String,
}

impl Offered {
    fn covers_tcp(&self, port: u16) -> bool {
        self.protocol == Protocol::Tcp && self.ports.overlap(Ports::one(port)).is_some()
    }
}

impl fmt::Display for Offered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}/{}", self.ports, self.protocol.word()))
    }
}

pub struct HostPorts {
    pub offered: Vec<Offered>,
    /// The TCP ports of this host by which people reach the server.
    of_server: BTreeSet<u16>,
}

impl HostPorts {
    /// The server's name is looked up only if its port is offered here, or is among `wanted`.
    pub async fn find(server: &Url, wanted: &[Guard]) -> Self {
        let (tcp, programs) = (sockets::tcp(), programs());
        let offered = offered(&tcp, &programs);
        let is_offered = |port| offered.iter().any(|it| it.covers_tcp(port));
        let is_servers = |it: &&Socket| it.is_listening() && programs.get(&it.inode).is_some_and(|name| name == SERVER);
        let own: Vec<_> = tcp.iter().filter(is_servers).map(|socket| socket.local).collect();
        let mut of_server: BTreeSet<_> = own.iter().filter(|it| !it.ip().is_loopback()).map(|it| it.port()).collect();

        let port = server.port_or_known_default().unwrap_or(HTTPS);
        let matters = is_offered(port) || wanted.iter().any(|guard| guard.covers_tcp(port));
        // Behind NAT the name leads to an address that this host does not have.
        if matters && (!own.is_empty() || is_server_in_container() || leads_here(server).await) {
            of_server.insert(port);
        }
        // An agent beside the server may go around the proxy that everyone else comes by.
        if is_loopback(server) && is_offered(HTTPS) {
            of_server.insert(HTTPS);
        }
        Self { offered, of_server }
    }

    pub fn is_servers(&self, offered: &Offered) -> bool {
        self.of_server.iter().any(|port| offered.covers_tcp(*port))
    }

    pub fn refuse_servers(&self, guards: &[Guard]) -> anyhow::Result<()> {
        for port in &self.of_server {
            if let Some(guard) = guards.iter().find(|guard| guard.covers_tcp(*port)) {
                bail!(
                    "{guard} would guard port {port}, the Tyler server's own port on this machine, and then nobody \
                     new could reach the server to be let in; leave that port out"
                );
            }
        }
        Ok(())
    }

    /// A slip in a port's number leaves the port that was meant open.
    pub fn unused_in_words(&self, guards: &[Guard]) -> Option<String> {
        let is_used = |guard: &Guard| self.offered.iter().any(|it| guard.overlap(it.protocol, it.ports).is_some());
        let unused: Vec<_> = guards.iter().filter(|guard| !is_used(guard)).cloned().collect();
        (!unused.is_empty()).then(|| format!("nothing listens on {} for other machines", guards_value(&unused)))
    }

    pub fn warn_of_unused(&self, guards: &[Guard]) {
        if let Some(unused) = self.unused_in_words(guards) {
            super::say(format!("Warning: {unused}; if you meant another port or protocol, that one is still open."));
        }
    }

    pub fn unguarded_in_words(&self, guards: &[Guard]) -> Option<String> {
        let is_unguarded = |it: &&Offered| {
            let whole = Guard { ports: it.ports, protocol: Some(it.protocol), list: Default::default() };
            !self.is_servers(it) && !guard::subtract(&[whole], guards).is_empty()
        };
        let open: Vec<_> = self.offered.iter().filter(is_unguarded).collect();
        let mut names: Vec<_> = open.iter().take(MAX_NAMED).map(|it| format!("{it} ({})", it.program)).collect();
        names.extend((open.len() > MAX_NAMED).then(|| format!("{} more", open.len() - MAX_NAMED)));
        (!open.is_empty()).then(|| {
            format!(
                "not guarded, and so public unless another firewall closes them: {}; `tyler-agent guard add PORT` \
                 guards one",
                names.join(", ")
            )
        })
    }
}

/// By socket, the program that holds it. A service outranks systemd, which may have opened the socket for it.
fn programs() -> BTreeMap<u64, String> {
    let mut programs = BTreeMap::new();
    for process in processes::all() {
        let name = process.name();
        programs.extend(process.socket_inodes().map(|inode| (inode, name.clone())));
    }
    programs
}

fn offered(tcp: &[Socket], programs: &BTreeMap<u64, String>) -> Vec<Offered> {
    let (mut found, mut on_loopback) = (BTreeMap::new(), BTreeSet::new());
    for (protocol, sockets) in [(Protocol::Tcp, tcp), (Protocol::Udp, &sockets::udp())] {
        for socket in sockets.iter().filter(|socket| socket.is_listening()) {
            let key = (Ports::one(socket.local.port()), protocol);
            if socket.local.ip().is_loopback() {
                on_loopback.insert(key);
            } else if protocol == Protocol::Tcp || !DHCP_CLIENT.contains(&socket.local.port()) {
                found.insert(key, programs.get(&socket.inode).cloned().unwrap_or_else(|| "unknown program".into()));
            }
        }
    }
    // In reverse, so that a container's IPv4 address is the one that stays.
    for published in firewall::containers().published.into_iter().rev() {
        let key = (published.ports, published.protocol);
        // The engine also listens on what it publishes, which shows a port that is for loopback alone.
        if found.contains_key(&key) || !on_loopback.contains(&key) {
            found.insert(key, format!("container at {}", published.address));
        }
    }
    found.into_iter().map(|((ports, protocol), program)| Offered { ports, protocol, program }).collect()
}

fn is_server_in_container() -> bool {
    processes::all().any(|it| it.name() == SERVER && it.gateway().is_some_and(network::is_own_address))
}

async fn leads_here(server: &Url) -> bool {
    let addresses: Vec<IpAddr> = match server.host() {
        Some(Host::Ipv4(address)) => vec![address.into()],
        Some(Host::Ipv6(address)) => vec![address.into()],
        _ => {
            // No connection is made, so the fetcher is spared the key and TLS.
            let mut url = server.clone();
            _ = url.set_scheme("http");
            let route = Route { url, api_key: String::new(), proxy: None, certificates: Vec::new() };
            if let Ok(Outcome::Addresses(found)) = errand::run(route, Errand::Resolve).await {
                found
            } else {
                Vec::new()
            }
        }
    };
    addresses.into_iter().any(network::is_own_address)
}
