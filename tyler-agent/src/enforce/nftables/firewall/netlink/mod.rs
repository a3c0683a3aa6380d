//! The edge to nf_tables: one socket that commits transactions and dumps objects.
//!
//! The kernel answers during the `send` or `recv` call itself, so nothing here waits for another party.

mod binding;
mod encode;
mod expression;
mod legacy;
mod old_rules;
mod packet;
mod read;
mod summary;
mod trace;
mod watch;

use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::netlink::{NETFILTER, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType, sockopt};

use self::binding::{Body, Header};
pub use self::encode::is_encoding_of;
pub use self::legacy::LegacyFilter;
pub use self::packet::{Interface, Packet};
pub use self::read::{Listing, Page};
pub use self::trace::refusing_chain;
use self::watch::Watcher;
pub use self::watch::{EventScope, SCRIPT_PAUSE, Script};
use super::ruleset::{Change, IpVersion, Ownership, Step, Table};
use crate::system::netlink::{Message, receive};

const TABLE_OWNER: u32 = 2;
const TABLE_PERSIST: u32 = 4;
const SET_INTERVAL: u32 = 4;
const SET_TIMEOUT: u32 = 0x10;
const SET_DYNAMIC: u32 = 0x20;
const OBJECT_COUNTER: u32 = 1;
const LOOPBACK_INDEX: u32 = 1;
const DIRECTION_REPLY: u8 = 1;
const DATA_VALUE: u16 = 1;
const ELEMENT_IS_END: u32 = 1;
const RULE_EXPRESSIONS: u16 = 4;
const EXPRESSION_NAME: u16 = 1;
const EXPRESSION_DATA: u16 = 2;
const DATA_VERDICT: u16 = 2;
const VERDICT_CODE: u16 = 1;
const VERDICT_CHAIN: u16 = 2;
const FIB_ADDRESS_TYPE: u32 = 3;
const FIB_OF_DESTINATION: u32 = 2;
/// Conntrack's bit for the state `new`.
const STATE_NEW: u32 = 8;
const TCP_FLAGS_OFFSET: u32 = 13;
const TCP_SYN: u8 = 2;
/// Where nft looks for a comment in the user data of a rule, an element and a set.
const RULE_COMMENT: u8 = 0;
const ELEMENT_COMMENT: u8 = 0;
const SET_COMMENT: u8 = 7;
/// Every send buffer takes a batch of this size.
const SMALL_BATCH: usize = 2048;
/// The kernel makes an event of every element, so a batch beyond this size is sent with the watcher deaf.
const NOISY_BATCH: usize = 8192;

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
    #[error("this kernel cannot give a table an owner")]
    NoOwnership,
    #[error("another running process, such as a second agent, owns table {0}; stop it first")]
    Owned(Table),
    #[error("this kernel has no conntrack labels")]
    NoLabels,
    #[error(
        "this process may not use the firewall; run it as root, or give it CAP_NET_ADMIN (in a systemd unit AmbientCapabilities=CAP_NET_ADMIN, in a container --cap-add NET_ADMIN)"
    )]
    NoPrivilege,
    #[error(
        "this kernel offers no nf_tables; run `modprobe nf_tables`, or use a kernel with CONFIG_NF_TABLES (a systemd unit must also allow AF_NETLINK)"
    )]
    NoNfTables,
    #[error("the kernel did not answer")]
    Unanswered,
    #[error("the ruleset kept changing while it was being read")]
    Interrupted,
}

impl Error {
    pub fn is_overlap(&self) -> bool {
        matches!(self, Self::Refused { errno: Errno::EXIST, .. })
    }

    pub fn is_too_large(&self) -> bool {
        matches!(self, Self::Refused { errno: Errno::MSGSIZE, .. })
    }
}

fn remedy(errno: Errno) -> &'static str {
    match errno {
        Errno::PERM => "; another running process, such as a second agent, may own the table",
        Errno::AFNOSUPPORT | Errno::OPNOTSUPP => "; the kernel needs nf_tables with its inet, ct and fib modules",
        Errno::MSGSIZE => "; the transaction exceeds the socket's buffer, so raise the sysctl net.core.wmem_max",
        _ => "",
    }
}

fn refused(step: &str) -> impl Fn(Errno) -> Error {
    move |errno| Error::Refused { step: step.into(), errno }
}

/// Explains why the very first request failed.
fn unavailable(errno: Errno) -> Error {
    match errno {
        Errno::PERM | Errno::ACCESS => Error::NoPrivilege,
        // The last is how nfnetlink answers for a subsystem that it lacks.
        Errno::PROTONOSUPPORT | Errno::AFNOSUPPORT | Errno::OPNOTSUPP | Errno::INVAL => Error::NoNfTables,
        _ => refused("reach nf_tables")(errno),
    }
}

/// A netfilter socket and its port.
fn open_socket() -> Result<(OwnedFd, u32), Errno> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, Some(NETFILTER))?;
    net::bind(&socket, &SocketAddrNetlink::new(0, 0))?;
    let port = SocketAddrNetlink::try_from(net::getsockname(&socket)?)?.pid();
    Ok((socket, port))
}

/// The socket is also the gate's owner, so it stays open as long as the agent runs.
pub struct Netlink {
    socket: OwnedFd,
    port: u32,
    sequence: u32,
    commits: u32,
    /// Set by a dump during which the ruleset changed.
    was_interrupted: bool,
    watcher: Option<Watcher>,
}

impl Netlink {
    pub fn open() -> Result<Self, Error> {
        let (socket, port) = open_socket().map_err(unavailable)?;
        let mut netlink = Self { socket, port, sequence: 0, commits: 0, was_interrupted: false, watcher: None };
        netlink.generation().map_err(unavailable)?;
        Ok(netlink)
    }

    /// Follows other programs' changes, from the first call on. `host` is the host's table and the sets wanted there.
    pub fn watch(&mut self, host: Option<(Table, Vec<String>)>) -> Result<(), Error> {
        let watcher = self.watcher.take().map_or_else(|| Watcher::open(self.port), Ok);
        self.watcher.insert(watcher.map_err(refused("follow changes to the ruleset"))?).host = host;
        Ok(())
    }

    pub fn script(&self) -> Option<Script> {
        self.watcher.as_ref()?.script()
    }

    /// The gravest change that no read has answered yet.
    pub fn event_scope(&mut self) -> EventScope {
        self.watcher.as_mut().map_or(EventScope::None, Watcher::event_scope)
    }

    pub fn raise(&mut self, event_scope: EventScope) {
        self.watcher.iter_mut().for_each(|watcher| watcher.raise(event_scope));
    }

    pub fn is_gate_disturbed(&mut self) -> bool {
        self.event_scope();
        self.watcher.as_ref().is_some_and(|watcher| watcher.was_disturbed)
    }

    /// Whether, since the last call, another program may have changed the gate.
    pub fn take_disturbance(&mut self) -> bool {
        self.watcher.as_mut().is_some_and(|watcher| std::mem::take(&mut watcher.was_disturbed))
    }

    pub async fn events_arrive(&self) {
        match &self.watcher {
            Some(watcher) => watcher.events_arrive().await,
            None => std::future::pending().await,
        }
    }

    /// A number that every commit in this network namespace raises by one.
    pub fn generation(&mut self) -> Result<u32, Errno> {
        const ID: u16 = 1;
        let mut request = Vec::new();
        binding::write(&mut request, self.header(libc::NFT_MSG_GETGEN, 0, 0), &Body::Table(Vec::new()));
        self.send(&request)?;
        let mut answer = Err(Errno::NOMSG);
        receive(&self.socket, |message| {
            answer = match i32::from(message.kind) {
                libc::NLMSG_ERROR => Err(Errno::from_raw_os_error(message.error_number())),
                _ => message.attributes().u32(ID).ok_or(Errno::NOMSG),
            };
        })?;
        answer
    }

    /// A number that no other network namespace of this boot has had, unlike that of its inode. Needs Linux 5.14.
    pub fn namespace(&self) -> Option<u64> {
        let mut cookie = [0; 8];
        binding::ask(&self.socket, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, &mut cookie)?;
        Some(u64::from_ne_bytes(cookie))
    }

    /// A number that stays the same for as long as no other program commits.
    pub fn others_commits(&mut self) -> Option<u32> {
        Some(self.generation().ok()?.wrapping_sub(self.commits))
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

        // While the watcher is deaf, the count of commits shows whether anyone else made one.
        let deaf_since =
            if batch.len() > NOISY_BATCH && self.watcher.is_some() { self.generation().ok() } else { None };
        if deaf_since.is_some() {
            self.watcher.iter_mut().for_each(|watcher| watcher.set_muted(true));
        }
        let outcome = self.exchange(&batch, begin, last, &origins);
        self.commits = self.commits.wrapping_add(outcome.is_ok().into());
        if let Some(before) = deaf_since {
            self.watcher.iter_mut().for_each(|watcher| watcher.set_muted(false));
            if self.generation() != Ok(before.wrapping_add(outcome.is_ok().into())) {
                self.raise(EventScope::Tyler);
                self.watcher.iter_mut().for_each(|watcher| watcher.was_disturbed = true);
            }
        }
        outcome
    }

    /// Sends a batch whose messages after `begin`, up to `last`, stand for `origins`.
    fn exchange(&self, batch: &[u8], begin: u32, last: u32, origins: &[&(Table, Change)]) -> Result<(), Error> {
        self.send(batch).map_err(refused("send the transaction"))?;
        let (mut failure, mut answered) = (None, false);
        receive(&self.socket, |reply| match reply.error_number() {
            0 => answered |= reply.sequence == last,
            number => _ = failure.get_or_insert((reply.sequence, Errno::from_raw_os_error(number))),
        })
        .or_else(|errno| if failure.is_some() { Ok(()) } else { Err(refused("read the kernel's answer")(errno)) })?;

        let Some((sequence, errno)) = failure else { return if answered { Ok(()) } else { Err(Error::Unanswered) } };
        Err(match origins.get(sequence.wrapping_sub(begin).wrapping_sub(1) as usize) {
            Some((_, Change::AddTable(Ownership::Transient | Ownership::Persistent)))
                if matches!(errno, Errno::OPNOTSUPP | Errno::INVAL) =>
            {
                Error::NoOwnership
            }
            Some((_, Change::AddRule { rule, .. }))
                if errno == Errno::OPNOTSUPP
                    && rule.iter().any(|step| matches!(step, Step::Has(_) | Step::Lacks(_) | Step::Attach(_))) =>
            {
                Error::NoLabels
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
        receive(&self.socket, |message| {
            if message.sequence == header.sequence {
                interrupted |= message.flags & libc::NLM_F_DUMP_INTR as u16 != 0;
                match i32::from(message.kind) {
                    libc::NLMSG_DONE | libc::NLMSG_ERROR => ending = Some(message.error_number()),
                    _ => each(message),
                }
            }
        })
        .map_err(&failed)?;
        self.was_interrupted |= interrupted;
        match ending {
            None => Err(Error::Unanswered),
            Some(0) => Ok(()),
            // The set was there a moment ago.
            Some(libc::ENOENT) => Err(Error::Interrupted),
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
        Change::AddTable(_) => "add".into(),
        Change::DeleteTable => "delete".into(),
        Change::AddChain(name, _) => format!("add chain {name} to"),
        Change::FlushChain(name) => format!("empty chain {name} of"),
        Change::DeleteChain(name) => format!("delete chain {name} from"),
        Change::AddCounter(name) => format!("add counter {name} to"),
        Change::DeleteCounter(name) => format!("delete counter {name} from"),
        Change::AddSet(name, _) | Change::AddPeerSet(name, _) | Change::AddUsageSet(name, _) => {
            format!("add set {name} to")
        }
        Change::DeleteSet(name) => format!("delete set {name} from"),
        Change::FlushSet(name) => format!("empty set {name} of"),
        Change::AddPeers(name, ..) => format!("add peers to set {name} of"),
        Change::DeleteSenders(name, ..) => format!("delete senders from set {name} of"),
        Change::AddElements(name, ..) | Change::PutBack(name, ..) => format!("add ranges to set {name} of"),
        Change::DeleteElements(name, ..) => format!("delete ranges from set {name} of"),
        Change::AddRule { chain, .. } => format!("add a rule to chain {chain} of"),
        Change::DeleteRule { chain, .. } => format!("delete a rule from chain {chain} of"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_without_nf_tables_is_named_as_the_cause() {
        for errno in [Errno::PROTONOSUPPORT, Errno::INVAL] {
            assert!(unavailable(errno).to_string().contains("modprobe nf_tables"));
        }
    }
}
