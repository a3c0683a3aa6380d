//! One connection, from its arrival to its end.

use std::fmt::{self, Display};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tracing::debug;

use super::config::Backend;
use super::refusals::Refusal;
use super::{Shared, hello, proxy_protocol, relay};
use crate::system::clock;

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping `client` resets it, as it inherits from its listener.
pub fn start(
    shared: &Arc<Shared>,
    listener: SocketAddr,
    mut client: TcpStream,
    peer: SocketAddr,
    files: OwnedSemaphorePermit,
) {
    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
    let arrival = shared.admission.lock().arrive(listener, peer.ip(), clock::now());
    let (number, dismissed) = match arrival {
        Ok(admitted) => admitted,
        Err(refusal) => return shared.refusals.note(refusal, peer),
    };
    let mut connection = Connection { shared: shared.clone(), number, peer, hostname: None, backend_error: None };
    tokio::spawn(async move {
        let outcome = tokio::select! {
            biased;
            _ = dismissed => Err(Refusal::Dismissed),
            outcome = connection.serve(&mut client) => outcome,
        };
        drop(client);
        drop(files);
        if let Err(refusal) = outcome {
            connection.shared.refusals.note(refusal, &connection);
        }
    });
}

struct Connection {
    shared: Arc<Shared>,
    number: u64,
    peer: SocketAddr,
    /// A valid DNS name, and so safe to log.
    hostname: Option<String>,
    backend_error: Option<io::Error>,
}

impl Connection {
    async fn serve(&mut self, client: &mut TcpStream) -> Result<(), Refusal> {
        let hello = timeout(HELLO_TIMEOUT, hello::read(&mut *client)).await;
        let (hostname, mut opening) = hello.map_err(|_| Refusal::SlowHello)??;
        let hostname = self.hostname.insert(hostname);
        let (route, timeouts) = self.shared.admission.lock().admit(self.number, hostname, clock::now())?;
        if route.proxy_protocol {
            let local = client.local_addr().map_err(|_| Refusal::BadHello)?;
            opening.splice(..0, proxy_protocol::header(self.peer, local));
        }
        let mut backend = Upstream::connect(&route.backend, timeouts.connect).await.map_err(|error| {
            self.backend_error = Some(error);
            Refusal::BackendDown
        })?;
        debug!("connected {self} to {}", route.backend);
        match relay::both_ways(client, &mut backend.stream, opening, timeouts.idle).await {
            Ok(()) => {
                // A reset now would discard what the kernel has yet to deliver.
                backend.has_finished = true;
                _ = set_socket_linger(&*client, None);
                debug!("closed {self}");
            }
            Err(error) => debug!("reset {self}: {error}"),
        }
        Ok(())
    }
}

impl Display for Connection {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.peer.fmt(formatter)?;
        self.hostname.iter().try_for_each(|hostname| write!(formatter, " for {hostname}"))?;
        self.backend_error.iter().try_for_each(|error| write!(formatter, " ({error})"))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.admission.lock().leave(self.number);
    }
}

/// The backend's side, which is reset unless it finished, so that a stream cut short never looks whole.
struct Upstream {
    stream: TcpStream,
    has_finished: bool,
}

impl Upstream {
    async fn connect(backend: &Backend, limit: Duration) -> io::Result<Self> {
        let connecting = async {
            match backend {
                Backend::Address(address) => TcpStream::connect(address).await,
                Backend::Named(name) => TcpStream::connect(name).await,
            }
        };
        let stream = timeout(limit, connecting).await??;
        stream.set_nodelay(true)?;
        Ok(Self { stream, has_finished: false })
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        if !self.has_finished {
            _ = set_socket_linger(&self.stream, Some(Duration::ZERO));
        }
    }
}
