//! A client and a backend that do next to nothing: one replays a ClientHello, the other answers with plain bytes.
//! Neither copies the answer.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::fs::sendfile;
use rustix::net::{RecvFlags, Shutdown, recv, shutdown};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use tyler_lab::Host;

/// No connection starts later than this into a trial.
const TRIAL: Duration = Duration::from_millis(300);
/// For each client thread in one trial.
const MAX_CONNECTIONS: usize = 2_000;
const STALLED: Duration = Duration::from_secs(10);
const CHUNK_BYTES: usize = 256 << 10;

/// So many clients at once, each making one connection after another and reading an answer of this size.
#[derive(Clone, Copy)]
pub struct Load {
    clients: usize,
    answer_bytes: usize,
}

pub struct Tally {
    pub elapsed: Duration,
    pub bytes: usize,
    /// From connect to the end of the answer, for each connection.
    pub lifetimes: Vec<Duration>,
}

/// Listens until dropped.
pub struct Backend {
    listener: Arc<TcpListener>,
    threads: Vec<JoinHandle<()>>,
}

pub fn client_hello(name: &'static str) -> Result<Vec<u8>> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the project's one provider")]
    let provider = rustls::crypto::ring::default_provider();
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let mut hello = Vec::new();
    ClientConnection::new(config.into(), name.try_into()?)?.write_tls(&mut hello)?;
    Ok(hello)
}

impl Load {
    pub const BULK: Self = Self { clients: 8, answer_bytes: 32 << 20 };
    pub const SHORT: Self = Self { clients: 16, answer_bytes: 1 << 10 };

    /// Starts a backend with a waiting thread for each client.
    pub fn serve(self, host: &Host, port: u16, hello: &[u8]) -> Result<Backend> {
        let listener = Arc::new(host.listen(port)?);
        let mut chunk = Arc::new(tempfile::tempfile()?);
        chunk.write_all(&vec![1; CHUNK_BYTES])?;
        let start = |_| {
            let (listener, hello, chunk) = (listener.clone(), hello.to_vec(), chunk.clone());
            thread::spawn(move || {
                while let Ok((connection, _)) = listener.accept() {
                    // The client notices a short answer, and fails the measure.
                    let _ = self.answer(connection, &hello, &chunk);
                }
            })
        };
        let threads = (0..self.clients).map(start).collect();
        Ok(Backend { listener, threads })
    }

    fn answer(self, mut connection: TcpStream, hello: &[u8], chunk: &File) -> io::Result<()> {
        let mut received = vec![0; hello.len()];
        connection.read_exact(&mut received)?;
        let mut left = if received == hello { self.answer_bytes } else { 0 };
        while left > 0 {
            left -= sendfile(&connection, chunk, Some(&mut 0), left.min(CHUNK_BYTES))?;
        }
        Ok(())
    }

    /// One trial. A single connection that fails or falls short fails it.
    pub fn run(self, host: &Host, target: SocketAddr, hello: &[u8]) -> Result<Tally> {
        let start = Instant::now();
        let lifetimes = thread::scope(|scope| {
            let client = || host.enter(|| self.visit(target, hello, start + TRIAL));
            let clients: Vec<_> = (0..self.clients).map(|_| scope.spawn(client)).collect();
            clients.into_iter().map(|client| client.join().expect("a client panicked")).collect::<io::Result<Vec<_>>>()
        });
        let elapsed = start.elapsed();
        let lifetimes = lifetimes.with_context(|| format!("a connection to {target} failed"))?.concat();
        Ok(Tally { elapsed, bytes: lifetimes.len() * self.answer_bytes, lifetimes })
    }

    fn visit(self, target: SocketAddr, hello: &[u8], end: Instant) -> io::Result<Vec<Duration>> {
        let mut chunk = vec![0; CHUNK_BYTES];
        let mut lifetimes = Vec::new();
        while lifetimes.len() < MAX_CONNECTIONS && Instant::now() < end {
            let start = Instant::now();
            let mut connection = TcpStream::connect(target)?;
            connection.set_read_timeout(Some(STALLED))?;
            connection.write_all(hello)?;
            let mut received = 0;
            // On TCP this flag counts the bytes and discards them.
            while let (_, length @ 1..) = recv(&connection, &mut chunk[..], RecvFlags::TRUNC)? {
                received += length;
            }
            if received != self.answer_bytes {
                return Err(io::Error::other(format!("got {received} of {} bytes", self.answer_bytes)));
            }
            lifetimes.push(start.elapsed());
        }
        Ok(lifetimes)
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        // Wakes the threads that wait in accept, and frees the port once they have let go of it.
        let _ = shutdown(&*self.listener, Shutdown::Both);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
