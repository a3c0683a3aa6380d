//! Small servers that run on threads of this process.

use std::io;
use std::net::{Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;

use anyhow::Result;

use crate::{Host, sys};

/// Listens until dropped.
#[must_use]
pub struct Service(Vec<OwnedFd>);

impl Service {
    /// Hands each connection to `serve` on a thread of its own.
    pub fn new(
        listener: TcpListener,
        serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Self> {
        let service = Self(vec![listener.try_clone()?.into()]);
        let serve = Arc::new(serve);
        thread::spawn(move || {
            while let Ok((connection, _)) = listener.accept() {
                let serve = serve.clone();
                thread::spawn(move || serve(connection));
            }
        });
        Ok(service)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.0.iter().for_each(sys::shut_down);
    }
}

impl Host {
    /// Opens a TCP port on both address families.
    pub fn listen(&self, port: u16) -> io::Result<TcpListener> {
        self.enter(|| TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)))
    }

    pub fn serve(
        &self,
        port: u16,
        serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Service> {
        Service::new(self.listen(port)?, serve)
    }

    /// Sends back whatever reaches `port` by TCP or UDP.
    pub fn echo(&self, port: u16) -> Result<Service> {
        let mut service = self.serve(port, |connection| io::copy(&mut &connection, &mut &connection).map(drop))?;
        let socket = self.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, port)))?;
        service.0.push(socket.try_clone()?.into());
        thread::spawn(move || {
            let mut datagram = [0; 1500];
            // A socket that has been shut down reads as empty.
            while socket.peek(&mut datagram).is_ok_and(|length| length > 0) {
                let _ = socket.recv_from(&mut datagram).map(|(length, peer)| socket.send_to(&datagram[..length], peer));
            }
        });
        Ok(service)
    }
}
