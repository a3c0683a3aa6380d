//! Accepting connections and speaking HTTP/1.1 or HTTP/2 on them.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use hyper::Request;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tower::ServiceExt;
use tyler_settings::{net, system};

use super::connection_limit::{ConnectionLimit, Peer};
use super::tls::Identity;
use crate::service::Service;

const MAX_HEADER_BYTES: usize = 32 << 10;
const MAX_STREAMS_PER_CONNECTION: u32 = 256;
/// For the TLS handshake, and again for the first request's head.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For each later request's head, idle time included. It outlasts the pause between an agent's heartbeats.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// A connection that never shows an agent's key is asked to close after this long.
const ANONYMOUS_LIFETIME: Duration = Duration::from_secs(120);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
/// A peer that takes no data for this long is dropped by the kernel.
const UNREAD_TIMEOUT_MS: u32 = 60_000;

const TOO_MANY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 5\r\nConnection: close\r\n\
    Content-Type: text/plain\r\n\r\nToo many connections from your network. Close some and try again.\n";
/// A fatal alert, which is all that can be said without the cost of a handshake.
const TLS_ACCESS_DENIED: &[u8] = &[21, 3, 3, 0, 2, 2, 49];

pub fn bind(address: SocketAddr, setting: &str) -> anyhow::Result<TcpListener> {
    net::listen(address, |_| Ok(())).map_err(|error| {
        let is_privileged = error.kind() == ErrorKind::PermissionDenied;
        let remedy = if is_privileged { "give the server CAP_NET_BIND_SERVICE" } else { "free that port" };
        anyhow::Error::new(error).context(format!("cannot listen on {address}; {remedy} or change {setting}"))
    })
}

pub struct Listener {
    service: Arc<Service>,
    routes: Router,
    identity: Option<Arc<Identity>>,
    protocol: auto::Builder<TokioExecutor>,
}

impl Listener {
    pub fn new(service: Arc<Service>, routes: Router, identity: Option<Arc<Identity>>) -> Arc<Self> {
        let mut protocol = auto::Builder::new(TokioExecutor::new());
        protocol.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEADER_BYTES);
        protocol.http2().timer(TokioTimer::new()).max_concurrent_streams(MAX_STREAMS_PER_CONNECTION);
        protocol.http2().max_header_list_size(MAX_HEADER_BYTES as u32).keep_alive_interval(IDLE_TIMEOUT);
        Arc::new(Self { service, routes, identity, protocol })
    }

    /// Serves until shutdown begins.
    pub async fn accept(self: Arc<Self>, socket: TcpListener) {
        let connection_limit = ConnectionLimit::new(system::file_limit());
        while let Some(accepted) = self.service.stopping.run_until_cancelled(socket.accept()).await {
            let (stream, address) = match accepted {
                Ok((stream, address)) => (stream, address.ip().to_canonical()),
                Err(error) => {
                    tracing::warn!(
                        "cannot accept a connection: {error}; if files ran out, raise the limit (ulimit -n)"
                    );
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            match connection_limit.admit(address, self.service.settings.addresses.trusts(address)) {
                Some(peer) => drop(self.service.tasks.spawn(self.clone().handshake_and_serve(stream, peer))),
                None if self.identity.is_none() => drop(rustix::io::write(&stream, TOO_MANY)),
                None => drop(rustix::io::write(&stream, TLS_ACCESS_DENIED)),
            }
        }
    }

    async fn handshake_and_serve(self: Arc<Self>, stream: TcpStream, peer: Arc<Peer>) {
        // Both only tune the connection; it works without them.
        let _ = stream.set_nodelay(true);
        let _ = sockopt::set_tcp_user_timeout(&stream, UNREAD_TIMEOUT_MS);
        // Boxed, so that a connection holds the state of the step it is at and not of them all.
        let serving = async {
            let Some(identity) = &self.identity else { return Box::pin(self.serve_http(stream, &peer)).await };
            let handshake = Box::pin(timeout(HANDSHAKE_TIMEOUT, identity.accept(stream)));
            let Some(Ok(Some(stream))) = self.service.stopping.run_until_cancelled(handshake).await else { return };
            Box::pin(self.serve_http(Box::new(stream), &peer)).await;
        };
        peer.evicted.run_until_cancelled(serving).await;
    }

    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, peer: &Arc<Peer>) {
        let has_request = AtomicBool::new(false);
        let handler = hyper::service::service_fn(|mut request: Request<Incoming>| {
            has_request.store(true, Ordering::Relaxed);
            request.extensions_mut().insert(peer.clone());
            self.routes.clone().oneshot(request)
        });
        let mut connection = pin!(self.protocol.serve_connection(TokioIo::new(stream), handler));
        let expiry = async {
            sleep(HANDSHAKE_TIMEOUT).await;
            if has_request.load(Ordering::Relaxed) {
                sleep(ANONYMOUS_LIFETIME).await;
                if !peer.is_anonymous() {
                    std::future::pending::<()>().await;
                }
            }
        };
        tokio::select! {
            _ = &mut connection => return,
            () = expiry => {}
            () = self.service.stopping.cancelled() => {}
        }
        if has_request.load(Ordering::Relaxed) {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(DRAIN_TIMEOUT, connection).await;
        }
    }
}
