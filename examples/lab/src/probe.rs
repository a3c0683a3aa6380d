//! Real packets, and what became of them.

use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::{Host, wait_until};

/// Silence for this long counts as a drop. An answer in the lab takes microseconds.
const SILENCE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Answered,
    /// Nothing came back at all.
    Dropped,
    /// A reset or an ICMP error came back.
    Refused,
}

impl Outcome {
    fn of<T>(attempt: io::Result<T>) -> io::Result<Self> {
        let Err(error) = attempt else { return Ok(Self::Answered) };
        match error.kind() {
            ErrorKind::TimedOut | ErrorKind::WouldBlock => Ok(Self::Dropped),
            ErrorKind::ConnectionRefused | ErrorKind::HostUnreachable | ErrorKind::PermissionDenied => {
                Ok(Self::Refused)
            }
            _ => Err(error),
        }
    }
}

impl Host {
    pub fn connect(&self, target: impl Into<SocketAddr>) -> io::Result<TcpStream> {
        let target = target.into();
        self.enter(|| TcpStream::connect_timeout(&target, SILENCE))
    }

    /// Tries a TCP handshake.
    pub fn tcp(&self, target: impl Into<SocketAddr>) -> Result<Outcome> {
        let target = target.into();
        Outcome::of(self.connect(target)).with_context(|| format!("TCP from {} to {target}", self.name))
    }

    /// Sends one datagram and listens for a reply.
    pub fn udp(&self, target: impl Into<SocketAddr>) -> Result<Outcome> {
        let target = target.into();
        let socket = self.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)))?;
        socket.set_read_timeout(Some(SILENCE))?;
        socket.connect(target)?;
        socket.send(b"knock")?;
        Outcome::of(socket.recv(&mut [0; 16])).with_context(|| format!("UDP from {} to {target}", self.name))
    }

    pub fn wait_for_tcp(&self, target: impl Into<SocketAddr>, wanted: Outcome) -> Result<()> {
        let target = target.into();
        wait_until(&format!("TCP from {} to {target} to be {wanted:?}", self.name), || Ok(self.tcp(target)? == wanted))
    }

    pub fn wait_for_udp(&self, target: impl Into<SocketAddr>, wanted: Outcome) -> Result<()> {
        let target = target.into();
        wait_until(&format!("UDP from {} to {target} to be {wanted:?}", self.name), || Ok(self.udp(target)? == wanted))
    }
}
