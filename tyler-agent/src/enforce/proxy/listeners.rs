//! The listening sockets, which change all together or not at all.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use rustix::net::sockopt::{set_socket_linger, set_tcp_nodelay};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tracing::{info, warn};
use tyler_settings::net;

use super::config::Rules;
use super::{Shared, connection};

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

pub struct Listeners {
    shared: Arc<Shared>,
    workers: Handle,
    accepting: BTreeMap<SocketAddr, JoinHandle<()>>,
}

/// Sockets that are bound, and not served yet.
pub struct Bound(Vec<(SocketAddr, TcpListener)>);

impl Listeners {
    pub fn new(shared: Arc<Shared>, workers: Handle) -> Self {
        Self { shared, workers, accepting: BTreeMap::new() }
    }

    /// The only step that can fail. It binds those that `rules` adds.
    pub fn bind(&self, rules: &Rules) -> anyhow::Result<Bound> {
        let _on_workers = self.workers.enter();
        let added = rules.listeners.keys().filter(|address| !self.accepting.contains_key(address));
        let bound = added.map(|&address| {
            listen(address).map(|listener| (address, listener)).map_err(|error| {
                let remedy = match error.kind() {
                    ErrorKind::PermissionDenied => "grant CAP_NET_BIND_SERVICE, or choose a port from 1024 up",
                    _ => "choose an address of this host and a port that is free",
                };
                anyhow!("cannot listen on {address}: {error}; {remedy}")
            })
        });
        bound.collect::<Result<_, _>>().map(Bound)
    }

    /// Serves what was bound, and closes the listeners that the rules in force lack.
    pub fn serve(&mut self, bound: Bound) {
        for (address, listener) in bound.0 {
            self.accepting.insert(address, self.workers.spawn(accept(self.shared.clone(), address, listener)));
            info!("listening on {address}");
        }
        let admission = self.shared.admission.lock();
        let removed = self.accepting.extract_if(.., |address, _| !admission.rules().listeners.contains_key(address));
        removed.for_each(|(_, task)| task.abort());
    }

    pub async fn close(self) {
        for task in self.accepting.into_values() {
            task.abort();
            _ = task.await;
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    net::listen(address, |socket| {
        // Accepted sockets inherit these two. The second makes every close a reset, until it is taken back.
        set_tcp_nodelay(socket, true)?;
        Ok(set_socket_linger(socket, Some(Duration::ZERO))?)
    })
}

async fn accept(shared: Arc<Shared>, address: SocketAddr, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((client, peer)) => {
                let Ok(files) = shared.files.clone().acquire_owned().await else { return };
                connection::start(&shared, address, client, peer, files);
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("cannot accept on {address}: {error}; check the limits on open files and memory");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
