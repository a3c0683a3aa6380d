//! The vocabulary shared by the planner and the netlink edge: what is wanted, what is held, what to change.

use std::{fmt, sync::Arc};

use tyler_spec::Span;

use crate::guard::{Ports, Protocol};

/// The comment on every rule and set that the agent makes.
pub const MARK: &str = "tyler";
/// The gate's base chains.
pub const GATE_ENTRY: &str = "prerouting";
pub const GATE_EXIT: &str = "postrouting";
/// After conntrack (-200), before DNAT (-100) and SNAT (100).
pub const GATE_PRIORITY: i32 = -150;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IpVersion {
    V4,
    V6,
}

impl IpVersion {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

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
    pub elements: Arc<[Span]>,
}

/// What the gate notes on a tracked connection, numbered as a bit of its conntrack label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    /// Conntrack first saw it in mid-stream, on its way out, and so cannot know who opened it.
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
    FromSet(IpVersion, String),
    IsReply,
    /// Addressed to another host: neither local, broadcast, anycast nor multicast.
    IsForwarded,
    ToPorts(Protocol, Ports),
    FromPorts(Protocol, Ports),
    /// The first packet that conntrack sees of its flow.
    IsNew,
    /// A TCP segment that cannot open a connection. Follows a test for TCP ports.
    LacksSyn,
    Has(Label),
    Lacks(Label),
    Attach(Label),
    Count(String),
    Accept,
    Drop,
    Return,
    Jump(String),
}

pub type Rule = Vec<Step>;

/// What the agent wants in one table: `jumps` in a base chain lead to `chain`, whose `rules` decide.
#[derive(Clone, Debug)]
pub struct Part {
    pub table: Table,
    pub sets: Vec<Set>,
    pub counters: Vec<String>,
    pub chain: String,
    pub rules: Vec<Rule>,
    pub jumps: Vec<Rule>,
    /// The gate's rules for outgoing packets, which only attach labels.
    pub exits: Vec<Rule>,
}

/// The wanted ruleset.
#[derive(Clone, Debug)]
pub struct Ruleset {
    pub gate: Part,
    pub host: Option<Part>,
}

/// One message of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Makes the table if it is missing. With `own`, also becomes its owner.
    AddTable {
        own: bool,
    },
    DeleteTable,
    AddGateEntry,
    AddGateExit,
    AddChain(String),
    DeleteChain(String),
    AddCounter(String),
    AddSet(String, IpVersion),
    DeleteSet(String),
    FlushSet(String),
    AddElements(String, IpVersion, Vec<Span>),
    DeleteElements(String, IpVersion, Vec<Span>),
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

/// A table as read back from the kernel.
#[derive(Debug)]
pub struct HeldTable {
    pub table: Table,
    pub state: TableState,
    pub chains: Vec<HeldChain>,
    pub sets: Vec<HeldSet>,
    pub counters: Vec<HeldCounter>,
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
    /// A filter at prerouting, with the gate's priority and policy.
    GateEntry,
    /// The same at postrouting.
    GateExit,
    /// A filter at input.
    Input,
    Other,
}

#[derive(Debug)]
pub struct HeldRule {
    pub handle: u64,
    pub marked: bool,
    /// As the kernel encodes them.
    pub expressions: Vec<u8>,
    pub sets: Vec<String>,
    pub jumps_to: Option<String>,
    /// Drops or rejects without looking at the sender or the connection's state.
    pub refuses_any_sender: bool,
}

#[derive(Debug)]
pub struct HeldSet {
    pub name: String,
    pub marked: bool,
    /// `None` unless this is a changeable interval set of addresses.
    pub ip: Option<IpVersion>,
    pub has_timeouts: bool,
    /// Read only for marked or wanted sets.
    pub elements: Vec<Span>,
    /// For a set whose keys hold no address, such as one of ports: its elements as the kernel encodes them.
    pub entries: Option<Vec<Vec<u8>>>,
    pub key_bytes: usize,
    pub has_intervals: bool,
}
