//! The vocabulary shared by the planner and the netlink edge: what is wanted, what is held, what to change.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use tyler_spec::{Fingerprint, Span};

use crate::enforce::nftables::guard::{Ports, Protocol};

/// The comment on every rule and set that the agent makes, such that nobody would type it.
pub const MARK: &str = "tyler-agent:6f1c9a42";
/// The comment on each element that the agent puts in the host's table. It is short, since there may be very many.
pub const ELEMENT_MARK: &str = "tyler-agent";
/// The comment of release 0.1.0, which an operator's own rules may have too.
pub const OLD_MARK: &str = "tyler";
/// The bit of the packet mark by which a rule in one of iptables' tables knows that the gate has judged a packet.
pub const JUDGED_BIT: u32 = 0x1000;
/// The gate's chain that judges a packet by the port it now has.
pub const GATE_CHAIN: &str = "guarded";
/// After conntrack (-200), before DNAT (-100) and SNAT (100).
pub const GATE_PRIORITY: i32 = -150;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IpVersion {
    V4,
    V6,
}

impl IpVersion {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn address(self, number: u128) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::from_bits(number as u32).into(),
            Self::V6 => Ipv6Addr::from_bits(number).into(),
        }
    }

    pub fn address_bytes(self) -> usize {
        match self {
            Self::V4 => 4,
            Self::V6 => 16,
        }
    }

    pub fn top_address(self) -> u128 {
        match self {
            Self::V4 => u32::MAX.into(),
            Self::V6 => u128::MAX,
        }
    }
}

/// A table's family, numbered as the kernel does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Inet = 1,
    Ip = 2,
    Ip6 = 10,
}

impl Family {
    pub const ALL: [Self; 3] = [Self::Inet, Self::Ip, Self::Ip6];

    pub fn word(self) -> &'static str {
        match self {
            Self::Inet => "inet",
            Self::Ip => "ip",
            Self::Ip6 => "ip6",
        }
    }

    pub fn carries(self, ip: IpVersion) -> bool {
        !matches!((self, ip), (Self::Ip, IpVersion::V6) | (Self::Ip6, IpVersion::V4))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub family: Family,
    pub name: String,
}

impl Table {
    pub fn gate() -> Self {
        Self { family: Family::Inet, name: "tyler".into() }
    }

    /// A copy of the gate that lasts as long as the agent, where the kernel cannot keep the gate through a flush.
    pub fn twin() -> Self {
        Self { family: Family::Inet, name: "tyler_twin".into() }
    }

    /// A copy of the gate that guards while the gate is made anew.
    pub fn interim() -> Self {
        Self { family: Family::Inet, name: "tyler_interim".into() }
    }

    pub fn is_gate_or_copy(&self) -> bool {
        [Self::gate(), Self::twin(), Self::interim()].contains(self)
    }

    pub fn is_named_as_by_iptables(&self) -> bool {
        self.family != Family::Inet && ["filter", "mangle", "security"].contains(&self.name.as_str())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.family.word(), self.name)
    }
}

#[derive(Clone, Debug)]
pub struct Set {
    pub name: String,
    pub ip: IpVersion,
    /// Sorted and disjoint. The gate and the host chain share them.
    pub elements: Arc<Vec<Span>>,
}

/// An address that has used a guarded UDP port, and when it is forgotten.
pub type Peer = (IpAddr, u64);

/// For each IP version.
pub const MAX_PEERS: u32 = 65_535;
/// For each list and IP version, between two reports of usage.
pub const MAX_SENDERS: u32 = 16_384;
pub const PEER_MEMORY_SECONDS: u64 = 90 * 24 * 3600;

/// What the gate notes on a tracked connection, numbered as a bit of its conntrack label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    /// Conntrack first saw it on its way out, though its peer may have opened it, so replies must be a member's.
    PickedUp = 126,
    /// Its sender was a member.
    Admitted = 127,
}

/// One test or action of a rule. A rule stops at the first test that fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    FromLoopback,
    /// An interface name, or a prefix followed by `*`.
    FromInterface(String),
    NotFromInterface(String),
    FromSet(IpVersion, String),
    NotFromSet(IpVersion, String),
    ToSet(IpVersion, String),
    ToAddress(IpAddr),
    Is(Protocol),
    IsReply,
    /// Sent by the side that opened a connection whose destination was translated.
    IsTranslated,
    /// Of a connection whose source was translated.
    IsMasqueraded,
    /// Addressed to another host: neither local, broadcast, anycast nor multicast.
    IsForwarded,
    /// Addressed to this host, or to a group that it may be in.
    IsNotForwarded,
    ToPorts(Protocol, Ports),
    /// Addressed to these ports before any translation.
    OriginallyToPorts(Protocol, Ports),
    FromPorts(Protocol, Ports),
    /// The first packet that conntrack sees of its flow.
    IsNew,
    /// A TCP segment that cannot open a connection. Follows a test for TCP ports.
    LacksSyn,
    Has(Label),
    Lacks(Label),
    Attach(Label),
    /// Puts the sender in a set that rules fill. If that is full, the rule stops here.
    NoteSender(IpVersion, String),
    NoteRecipient(IpVersion, String),
    SetJudgedBit,
    HasJudgedBit,
    Count(String),
    Accept,
    Drop,
    Return,
    Jump(String),
    Goto(String),
}

pub type Rule = Vec<Step>;

/// Where a base chain of the gate sees packets, numbered as the kernel does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Prerouting = 0,
    Input = 1,
    Forward = 2,
    Postrouting = 4,
}

impl Point {
    pub const ALL: [Self; 4] = [Self::Prerouting, Self::Input, Self::Forward, Self::Postrouting];
}

#[derive(Clone, Debug)]
pub struct Chain {
    pub name: String,
    /// `None` for a regular chain.
    pub point: Option<Point>,
    pub rules: Vec<Rule>,
}

/// What the agent wants in the gate's table, and in each copy of it.
#[derive(Clone, Debug)]
pub struct GatePart {
    /// That of the always-allowed comes first.
    pub sets: Vec<Set>,
    /// Sets that rules fill.
    pub peer_sets: Vec<(String, IpVersion)>,
    /// Sets that rules fill, and that each report of usage empties.
    pub usage_sets: Vec<(String, IpVersion)>,
    pub counters: Vec<String>,
    pub chains: Vec<Chain>,
    pub withdrawal: Option<Withdrawal>,
}

/// The last snapshot that took access away. Versions can be compared only for one audience.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Withdrawal {
    pub version: u64,
    pub audience: Fingerprint,
}

/// What the agent wants in the host's table: `jumps` in each input chain lead to `chain`, whose `rules` decide.
/// With no `rules` there is no such chain, and the `jumps` decide.
#[derive(Clone, Debug)]
pub struct HostPart {
    pub table: Table,
    pub sets: Vec<Set>,
    pub chain: String,
    pub rules: Vec<Rule>,
    pub jumps: Vec<Rule>,
}

/// The wanted ruleset.
#[derive(Clone, Debug)]
pub struct Ruleset {
    pub gate: GatePart,
    pub host: Option<HostPart>,
}

impl Ruleset {
    /// The set of this name in `table`, unless the operator declared it without timeouts.
    pub fn timed_set(&self, table: &Table, name: &str, untimed_host_sets: Option<&[String]>) -> Option<&Set> {
        let is_timed = || untimed_host_sets.is_some_and(|untimed| untimed.iter().all(|it| it != name));
        let in_host = || self.host.as_ref().filter(|host| host.table == *table && is_timed()).map(|host| &host.sets);
        let sets = if table.is_gate_or_copy() { &self.gate.sets } else { in_host()? };
        sets.iter().find(|set| set.name == name)
    }
}

/// Who may change a table. `nft flush ruleset` spares one that has an owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    None,
    /// This process, and the table ends with it. Needs Linux 5.12.
    Transient,
    /// This process, and the table outlives it. Needs Linux 6.9.
    Persistent,
}

/// One message of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Makes the table if it is missing, and becomes its owner if it is to have one.
    AddTable(Ownership),
    DeleteTable,
    AddChain(String, Option<Point>),
    FlushChain(String),
    DeleteChain(String),
    AddCounter(String),
    DeleteCounter(String),
    AddSet(String, IpVersion),
    AddPeerSet(String, IpVersion),
    AddUsageSet(String, IpVersion),
    DeleteSet(String),
    FlushSet(String),
    AddElements(String, IpVersion, Vec<Span>),
    DeleteElements(String, IpVersion, Vec<Span>),
    /// Adds the operator's own, which get no comment.
    PutBack(String, IpVersion, Vec<Span>),
    /// Those that are there already stay as they are.
    AddPeers(String, Vec<Peer>),
    DeleteSenders(String, Vec<IpAddr>),
    /// Goes before the rule with the given handle, or last.
    AddRule {
        chain: String,
        rule: Rule,
        before: Option<u64>,
    },
    DeleteRule {
        chain: String,
        handle: u64,
    },
}

/// Changes that take effect together or not at all.
pub type Transaction = Vec<(Table, Change)>;

pub fn in_table(table: &Table, changes: impl IntoIterator<Item = Change>) -> Transaction {
    changes.into_iter().map(|change| (table.clone(), change)).collect()
}

/// A table as read back from the kernel.
#[derive(Debug)]
pub struct HeldTable {
    pub table: Table,
    pub state: TableState,
    pub chains: Vec<HeldChain>,
    pub sets: Vec<HeldSet>,
    pub counters: Vec<HeldCounter>,
}

impl HeldTable {
    pub fn rules(&self) -> impl Iterator<Item = &HeldRule> {
        self.chains.iter().flat_map(|chain| &chain.rules)
    }

    pub fn chain(&self, name: &str) -> Option<&HeldChain> {
        self.chains.iter().find(|chain| chain.name == name)
    }

    pub fn set(&self, name: &str) -> Option<&HeldSet> {
        self.sets.iter().find(|set| set.name == name)
    }

    /// Whether this is the gate or a copy of it, and packets meet its rules.
    pub fn is_guarding(&self) -> bool {
        let has_rules = |chain: &HeldChain| chain.hook == Hook::Gate(Point::Prerouting) && !chain.rules.is_empty();
        self.state != TableState::Dormant && self.chains.iter().any(has_rules)
    }
}

pub fn find<'t>(tables: &'t [HeldTable], table: &Table) -> Option<&'t HeldTable> {
    tables.iter().find(|held| held.table == *table)
}

/// The oldest of the gate and its copies that packets meet.
pub fn guarding(tables: &[HeldTable]) -> Option<&HeldTable> {
    tables.iter().find(|held| held.is_guarding())
}

#[derive(Debug)]
pub struct HeldCounter {
    pub name: String,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableState {
    Plain,
    OwnedByUs,
    /// Persistent, and its owner has exited.
    Orphaned,
    OwnedByAnother,
    /// Switched off: its chains see no packets.
    Dormant,
}

#[derive(Debug)]
pub struct HeldChain {
    pub name: String,
    pub hook: Hook,
    pub drops_by_default: bool,
    pub rules: Vec<HeldRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// A regular chain.
    None,
    /// In the gate or a copy: a filter with the gate's priority and policy.
    Gate(Point),
    /// A filter at input.
    Input,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comment {
    Mark,
    OldMark,
    Other,
}

#[derive(Debug)]
pub struct HeldRule {
    pub handle: u64,
    pub comment: Comment,
    /// Made by an agent, of this release or an earlier one.
    pub is_ours: bool,
    /// As the kernel encodes them.
    pub expressions: Vec<u8>,
    pub summary: Summary,
}

impl HeldRule {
    pub fn names_set(&self, name: &str) -> bool {
        self.summary.sets.iter().any(|set| set == name)
    }
}

/// What a rule tests and does, as far as the agent needs to know, however nft or iptables encoded it.
#[derive(Debug, Default)]
pub struct Summary {
    pub protocol: Option<Protocol>,
    /// Of the destination.
    pub ports: Option<Ports>,
    /// As in [`Step::FromInterface`].
    pub interface: Option<String>,
    pub excluded_interfaces: Vec<String>,
    pub is_from_loopback: bool,
    pub is_reply: bool,
    pub reads_label: bool,
    /// Whether it looks at the sender or the connection's state.
    pub is_selective: bool,
    pub sets: Vec<String>,
    /// One of the kernel's codes; a reject counts as a drop.
    pub verdict: Option<i32>,
    pub jumps_to: Option<String>,
    /// Where DNAT sends the packet, and to which ports if they change.
    pub translates_to: Option<(IpAddr, Option<Ports>)>,
    /// Whether it has an expression that no field above stands for.
    pub has_more: bool,
}

impl Summary {
    pub fn refuses_any_sender(&self) -> bool {
        self.verdict == Some(libc::NF_DROP) && !self.is_selective
    }

    pub fn destination(&self) -> Option<(Protocol, Ports)> {
        self.protocol.zip(self.ports)
    }
}

#[derive(Debug)]
pub struct HeldSet {
    pub name: String,
    pub comment: Comment,
    pub is_ours: bool,
    pub is_dynamic: bool,
    /// `None` unless this is a changeable interval set of addresses.
    pub ip: Option<IpVersion>,
    pub has_timeouts: bool,
    /// Read only for the agent's own and wanted sets.
    pub elements: Vec<Span>,
    /// Where those begin that have [`ELEMENT_MARK`], in order.
    pub marked: Vec<u128>,
    /// For a set whose keys hold no address, such as one of ports: its elements as the kernel encodes them.
    pub entries: Option<Vec<Vec<u8>>>,
    pub key_bytes: usize,
    pub has_intervals: bool,
}

impl HeldSet {
    pub fn is_marked(&self, span: &Span) -> bool {
        self.marked.binary_search(&span.first).is_ok()
    }
}
