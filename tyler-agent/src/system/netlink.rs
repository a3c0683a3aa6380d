//! Receives and reads netlink messages and attributes, as `linux/netlink.h` lays them out.

use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, RecvFlags};
use tokio::io::Interest;
use tokio::net::UnixDatagram;

/// How often to look if the runtime cannot watch a socket.
const POLL_INSTEAD: Duration = Duration::from_millis(50);
/// The kernel fills dump datagrams up to 32 KiB.
const RECEIVE_BYTES: usize = 36 * 1024;
pub const MESSAGE_HEADER: usize = 16;
const NETFILTER_HEADER: usize = 4;
const NESTED: u16 = 0x8000;
const TYPE_MASK: u16 = 0x3fff;

pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    /// In an event, the socket that made the change.
    pub port: u32,
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The error number that an acknowledgement or the end of a dump carries; 0 is success.
    pub fn error_number(&self) -> i32 {
        self.payload.first_chunk().map_or(0, |bytes| i32::from_ne_bytes(*bytes).saturating_neg())
    }

    pub fn family(&self) -> Option<u8> {
        self.payload.first().copied()
    }

    /// Of a netfilter message.
    pub fn attributes(&self) -> Attributes<'a> {
        self.attributes_after(NETFILTER_HEADER)
    }

    pub fn attributes_after(&self, header_bytes: usize) -> Attributes<'a> {
        Attributes(self.payload.get(header_bytes..).unwrap_or_default())
    }
}

/// Resolves once a message is queued, or some were lost.
pub async fn readable(socket: &OwnedFd) {
    // Only readiness is asked of this wrapper, so the family of the socket does not matter.
    match socket.try_clone().and_then(|socket| UnixDatagram::from_std(socket.into())) {
        // An overrun shows as an error on the socket.
        Ok(socket) => _ = socket.ready(Interest::READABLE | Interest::ERROR).await,
        Err(_) => tokio::time::sleep(POLL_INSTEAD).await,
    }
}

/// Hands over every queued message, and leaves the queue empty even when some were lost.
pub fn receive(socket: &OwnedFd, mut each: impl FnMut(&Message<'_>)) -> Result<(), Errno> {
    let mut buffer = vec![0; RECEIVE_BYTES];
    let mut outcome = Ok(());
    loop {
        match net::recv(socket, &mut buffer, RecvFlags::empty()) {
            Ok((length, _)) => messages(&buffer[..length]).for_each(|message| each(&message)),
            Err(Errno::AGAIN) => return outcome,
            Err(Errno::INTR) => {}
            Err(Errno::NOBUFS) if outcome.is_ok() => outcome = Err(Errno::NOBUFS),
            Err(errno) => return Err(errno),
        }
    }
}

/// The messages of a datagram. One that was cut short yields what arrived of it.
pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let &[l0, l1, l2, l3, k0, k1, f0, f1, s0, s1, s2, s3, p0, p1, p2, p3] =
            datagram.first_chunk::<MESSAGE_HEADER>()?;
        let length = (u32::from_ne_bytes([l0, l1, l2, l3]) as usize).min(datagram.len());
        let payload = datagram.get(MESSAGE_HEADER..length)?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message {
            kind: u16::from_ne_bytes([k0, k1]),
            flags: u16::from_ne_bytes([f0, f1]),
            sequence: u32::from_ne_bytes([s0, s1, s2, s3]),
            port: u32::from_ne_bytes([p0, p1, p2, p3]),
            payload,
        })
    })
}

/// A run of attributes.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// Each attribute's type, with its flag bits, and its value.
    fn entries(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let &[l0, l1, t0, t1] = rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([l0, l1]));
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((u16::from_ne_bytes([t0, t1]), value))
        })
    }

    /// The members of a list.
    pub fn items(self) -> impl Iterator<Item = Self> {
        self.entries().map(|(_, value)| Self(value))
    }

    pub fn bytes(self, wanted: u16) -> Option<&'a [u8]> {
        self.entries().find(|(kind, _)| kind & TYPE_MASK == wanted).map(|(_, value)| value)
    }

    pub fn nested(self, wanted: u16) -> Self {
        Self(self.bytes(wanted).unwrap_or_default())
    }

    pub fn text(self, wanted: u16) -> Option<&'a str> {
        str::from_utf8(self.bytes(wanted)?.strip_suffix(&[0])?).ok()
    }

    pub fn u32(self, wanted: u16) -> Option<u32> {
        self.bytes(wanted)?.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn u64(self, wanted: u16) -> Option<u64> {
        self.bytes(wanted)?.try_into().ok().map(u64::from_be_bytes)
    }

    /// Whether `held` repeats every one of these attributes. The kernel adds defaults and chooses its own order.
    pub fn are_among(self, held: Attributes<'_>) -> bool {
        self.entries().all(|(kind, value)| {
            held.bytes(kind & TYPE_MASK).is_some_and(|theirs| {
                if kind & NESTED != 0 {
                    return Self(value).are_among(Attributes(theirs));
                }
                // libnftnl sends a counter's name without the zero that the kernel ends it with.
                theirs == value || theirs.strip_suffix(&[0]) == Some(value)
            })
        })
    }
}
