//! The edge to nf_tables: one socket that commits transactions and dumps objects.
//!
//! The kernel answers during the `send` or `recv` call itself, so nothing here waits for another party.

mod binding;
mod encode;
mod read;
mod wire;

use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::netlink::{NETFILTER, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use self::binding::{Body, Header};
pub use self::encode::is_encoding_of;
use self::wire::Message;
use super::ruleset::{Change, IpVersion, Table};

const TABLE_OWNER: u32 = 2;
const TABLE_PERSIST: u32 = 4;
const SET_INTERVAL: u32 = 4;
const SET_TIMEOUT: u32 = 0x10;
const ELEMENT_IS_END: u32 = 1;
const RULE_EXPRESSIONS: u16 = 4;
/// Where nft looks for a comment in the user data of a rule and of a set.
const RULE_COMMENT: u8 = 0;
const SET_COMMENT: u8 = 7;
/// The kernel fills dump datagrams up to 32 KiB.
const RECEIVE_BYTES: usize = 36 * 1024;
/// Every send buffer takes a batch of this size.
const SMALL_BATCH: usize = 2048;

/// nft's numbers for `ipv4_addr` and `ipv6_addr`.
fn key_type(ip: IpVersion) -> u32 {
    match ip {
        IpVersion::V4 => 7,
        IpVersion::V6 => 8,
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {step}: {errno}{}", remedy(*errno))]
    Refused { step: String, errno: Errno },
    #[error("this kernel has no persistent table ownership, which needs Linux 6.9")]
    NoOwnership,
    #[error("the kernel did not answer")]
    Unanswered,
    #[error("the ruleset kept changing while it was being read")]
    Interrupted,
}

fn remedy(errno: Errno) -> &'static str {
    match errno {
        Errno::PERM => "; the agent needs CAP_NET_ADMIN, and no other running process may own the table",
        Errno::PROTONOSUPPORT | Errno::AFNOSUPPORT | Errno::OPNOTSUPP => "; the kernel needs nf_tables",
        Errno::MSGSIZE => "; the transaction exceeds the socket's buffer, so raise the sysctl net.core.wmem_max",
        _ => "",
    }
}

fn refused(step: &str) -> impl Fn(Errno) -> Error {
    move |errno| Error::Refused { step: step.into(), errno }
}

/// The socket is also the gate's owner, so it stays open as long as the agent runs.
pub struct Netlink {
    socket: OwnedFd,
    port: u32,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> Result<Self, Error> {
        let open = || {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let socket = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, Some(NETFILTER))?;
            net::bind(&socket, &SocketAddrNetlink::new(0, 0))?;
            let port = SocketAddrNetlink::try_from(net::getsockname(&socket)?)?.pid();
            Ok(Self { socket, port, sequence: 0 })
        };
        open().map_err(refused("open a netfilter socket"))
    }

    /// Applies all of `transaction` or none of it. Timeouts count from `now_ms`.
    pub fn commit(&mut self, transaction: &[(Table, Change)], now_ms: u64) -> Result<(), Error> {
        let mut batch = Vec::new();
        let begin = self.next_sequence();
        binding::write(&mut batch, Header { sequence: begin, ..Header::default() }, &Body::BatchBegin);
        // The change behind each message, to name the one that fails.
        let mut origins = Vec::new();
        let mut last_message = 0;
        for entry @ (table, change) in transaction {
            encode::change(table, change, origins.len() as u32, now_ms, |kind, flags, body| {
                last_message = batch.len();
                origins.push(entry);
                let header = self.header(kind, table.family as u16, flags);
                binding::write(&mut batch, header, &body);
            });
        }
        if origins.is_empty() {
            return Ok(());
        }
        // Errors are always reported. Asking to acknowledge only the last message keeps the replies few on any kernel.
        let flags = &mut batch[last_message + 6..last_message + 8];
        let acknowledged = u16::from_ne_bytes([flags[0], flags[1]]) | libc::NLM_F_ACK as u16;
        flags.copy_from_slice(&acknowledged.to_ne_bytes());
        let last = self.sequence;
        binding::write(&mut batch, Header { sequence: self.next_sequence(), ..Header::default() }, &Body::BatchEnd);

        self.send(&batch).map_err(refused("send the transaction"))?;
        let (mut failure, mut answered) = (None, false);
        self.receive(|reply| match reply.error_number() {
            0 => answered |= reply.sequence == last,
            number => _ = failure.get_or_insert((reply.sequence, Errno::from_raw_os_error(number))),
        })
        .or_else(|errno| if failure.is_some() { Ok(()) } else { Err(refused("read the kernel's answer")(errno)) })?;

        let Some((sequence, errno)) = failure else { return if answered { Ok(()) } else { Err(Error::Unanswered) } };
        Err(match origins.get(sequence.wrapping_sub(begin).wrapping_sub(1) as usize) {
            Some((_, Change::AddTable { own: true })) if matches!(errno, Errno::OPNOTSUPP | Errno::INVAL) => {
                Error::NoOwnership
            }
            Some((table, change)) => Error::Refused { step: format!("{} table {table}", describe(change)), errno },
            None => refused("change the ruleset")(errno),
        })
    }

    fn dump(&mut self, kind: i32, family: u16, body: &Body, mut each: impl FnMut(&Message<'_>)) -> Result<(), Error> {
        let header = self.header(kind, family, libc::NLM_F_DUMP);
        let mut request = Vec::new();
        binding::write(&mut request, header, body);
        let failed = refused("read the ruleset");
        self.send(&request).map_err(&failed)?;
        let (mut ending, mut interrupted) = (None, false);
        self.receive(|message| {
            if message.sequence == header.sequence {
                interrupted |= message.flags & libc::NLM_F_DUMP_INTR as u16 != 0;
                match i32::from(message.kind) {
                    libc::NLMSG_DONE | libc::NLMSG_ERROR => ending = Some(message.error_number()),
                    _ => each(message),
                }
            }
        })
        .map_err(&failed)?;
        match ending {
            None => Err(Error::Unanswered),
            Some(0) if !interrupted => Ok(()),
            // The set was there a moment ago.
            Some(0 | libc::ENOENT) => Err(Error::Interrupted),
            Some(number) => Err(failed(Errno::from_raw_os_error(number))),
        }
    }

    /// The kernel commits only a batch that arrives in one datagram.
    fn send(&self, datagram: &[u8]) -> Result<(), Errno> {
        if datagram.len() > SMALL_BATCH && sockopt::socket_send_buffer_size(&self.socket)? / 2 < datagram.len() {
            // Inside a user namespace forcing is refused, and net.core.wmem_max is the limit.
            sockopt::set_socket_send_buffer_size_force(&self.socket, datagram.len())
                .or_else(|_| sockopt::set_socket_send_buffer_size(&self.socket, datagram.len()))?;
        }
        net::send(&self.socket, datagram, SendFlags::empty()).map(drop)
    }

    /// Hands over every queued reply, and leaves the queue empty even when replies were lost.
    fn receive(&self, mut each: impl FnMut(&Message<'_>)) -> Result<(), Errno> {
        let mut buffer = vec![0; RECEIVE_BYTES];
        let mut outcome = Ok(());
        loop {
            match net::recv(&self.socket, &mut buffer, RecvFlags::empty()) {
                Ok((length, _)) => wire::messages(&buffer[..length]).for_each(|message| each(&message)),
                Err(Errno::AGAIN) => return outcome,
                Err(Errno::INTR) => {}
                Err(Errno::NOBUFS) if outcome.is_ok() => outcome = Err(Errno::NOBUFS),
                Err(errno) => return Err(errno),
            }
        }
    }

    fn header(&mut self, kind: i32, family: u16, flags: i32) -> Header {
        Header { kind: kind as u16, family, flags: flags as u16, sequence: self.next_sequence() }
    }

    fn next_sequence(&mut self) -> u32 {
        self.sequence = self.sequence.wrapping_add(1);
        self.sequence
    }
}

fn describe(change: &Change) -> String {
    match change {
        Change::AddTable { .. } => "add".into(),
        Change::DeleteTable => "delete".into(),
        Change::AddGateEntry => "add the base chain to".into(),
        Change::AddChain(name) => format!("add chain {name} to"),
        Change::DeleteChain(name) => format!("delete chain {name} from"),
        Change::AddCounter(name) => format!("add counter {name} to"),
        Change::AddSet(name, _) => format!("add set {name} to"),
        Change::DeleteSet(name) => format!("delete set {name} from"),
        Change::FlushSet(name) => format!("empty set {name} of"),
        Change::AddElements(name, ..) => format!("add ranges to set {name} of"),
        Change::DeleteElements(name, ..) => format!("delete ranges from set {name} of"),
        Change::AddRule { chain, .. } => format!("add a rule to chain {chain} of"),
        Change::DeleteRule { chain, .. } => format!("delete a rule from chain {chain} of"),
    }
}
