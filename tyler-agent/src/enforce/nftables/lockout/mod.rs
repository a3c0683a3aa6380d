//! The check that keeps a change of settings from shutting out whoever is connected by SSH.

mod connections;
mod decide;
mod list_replacement;
mod new_key;
mod old_prefixes;
mod ssh;

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use tracing::warn;
use tyler_spec::{Entry, ListName, Range, Verified};

pub use self::decide::{Facts, decide};
pub use self::list_replacement::ListReplacement;
pub use self::new_key::check_new_key;
pub use self::old_prefixes::OldPrefixes;
pub use self::ssh::{knows_logins, last_login, own_peer, ports as ssh_ports};
use crate::enforce::nftables::firewall::{self, LostLists, Policy};
use crate::system::{clock, network};
use crate::verify::has_list;

const MAX_NAMED: usize = 10;
const MAX_KEPT_MEMBERS: usize = 1024;

/// An open connection to an SSH port.
#[derive(Clone)]
pub struct Peer {
    address: IpAddr,
    port: u16,
    interface: Option<String>,
    /// KnownElements to have logged in. Anyone else may be a scanner.
    is_logged_in: bool,
}

impl Peer {
    /// On a host that does not tell of logins, any connection must do.
    fn counts_as_login(&self, knows_logins: bool) -> bool {
        self.is_logged_in || !knows_logins
    }

    fn is_among(&self, entries: &[Entry], now: u64) -> bool {
        is_among(self.address, entries, now)
    }
}

fn is_among(address: IpAddr, entries: &[Entry], now: u64) -> bool {
    entries.iter().any(|entry| entry.cidr.contains(address) && entry.expires_at.is_none_or(|end| end > now))
}

/// Leaves out this host's own connections, which say nothing of whether its owner can get in.
pub fn peers(ports: &BTreeSet<u16>) -> Vec<Peer> {
    let logged_in = ssh::logged_in();
    let peer = |(address, port)| Peer {
        address,
        port,
        interface: network::interface_towards(address),
        is_logged_in: logged_in.contains(&address),
    };
    let is_remote = |peer: &Peer| !peer.address.is_loopback() && peer.interface.as_deref() != Some("lo");
    connections::peers(ports).into_iter().map(peer).filter(is_remote).collect()
}

pub fn has_login(ports: &BTreeSet<u16>) -> bool {
    let knows_logins = knows_logins();
    peers(ports).iter().any(|peer| peer.counts_as_login(knows_logins))
}

/// The lists of `wanted` on `ports`, and those of a held-back change that it cannot replace yet. With nobody connected
/// an old list may go, since [`keep_lost_lists`] keeps its members and a grant on a wanted one must get through.
pub fn needed_lists(
    ports: &BTreeSet<u16>,
    (in_force, old): (&Policy, &Verified),
    (wanted, new): (&Policy, &Verified),
) -> BTreeSet<ListName> {
    let (peers, now, mut lists) = (peers(ports), clock::now(), BTreeSet::new());
    for &port in ports {
        let stays_in =
            |peer: &Peer| wanted.guards_on(port).any(|guard| peer.is_among(new.list(guard.list.as_str()), now));
        let at_risk = || peers.iter().filter(|peer| peer.port == port && !stays_in(peer));
        let has_no_successor = wanted.guards_on(port).all(|guard| !has_list(new, guard.list.as_str()));
        let kept = in_force.guards_on(port);
        let is_proven = peers.iter().any(|peer| peer.port == port && stays_in(peer));
        let is_too_long = |list: &ListName| old.list(list.as_str()).len() > MAX_KEPT_MEMBERS && !is_proven;
        let kept = kept.filter(|guard| {
            has_no_successor
                || is_too_long(&guard.list)
                || at_risk().any(|peer| peer.is_among(old.list(guard.list.as_str()), now))
        });
        lists.extend(wanted.guards_on(port).chain(kept).map(|guard| guard.list.clone()));
    }
    lists
}

/// Whether the key does not bring `list`, and nothing is kept of it.
pub fn is_missing(list: &ListName, snapshot: &Verified, lost_lists: &LostLists) -> bool {
    !has_list(snapshot, list.as_str()) && lost_lists.ports(list.as_str()).next().is_none()
}

pub fn remedy_for_missing(list: &ListName) -> String {
    format!(
        "mend the list's name in NFT_PORTS, or make a key with `tyler-server agent add NAME --list {list}` and your \
         other lists"
    )
}

/// A new API key may not bring a list that guards `port`. The list then stays as it last was.
pub fn keep_lost_lists(policy: &mut Policy, port: u16, old: &Verified, new: &Verified) {
    let lists: Vec<String> = policy.guards_on(port).map(|guard| guard.list.to_string()).collect();
    for list in lists.iter().filter(|list| has_list(old, list) && !has_list(new, list)) {
        keep_lost_list(policy, list, port, old.list(list));
    }
}

pub fn keep_lost_list(policy: &mut Policy, list: &str, port: u16, entries: &[Entry]) {
    let mut entries = entries.to_vec();
    if entries.len() > MAX_KEPT_MEMBERS {
        let peers = peers(&[port].into());
        entries.sort_by_cached_key(|entry| !peers.iter().any(|peer| entry.cidr.contains(peer.address)));
        warn!(
            "API_KEY is not given the list {list}; of its {} grants, only {MAX_KEPT_MEMBERS} are kept for port {port}, \
             first those of whoever is connected",
            entries.len()
        );
        entries.truncate(MAX_KEPT_MEMBERS);
        entries.sort_by_key(|entry| entry.cidr);
    }
    policy.retained.lost_lists.keep(list, port, &entries);
}

/// The members that the kernel's gate admits to each of `ports`, by list. With no cache, nothing else tells.
pub fn members_in_gate(policy: &Policy, ports: &BTreeSet<u16>) -> Vec<(u16, ListName, Vec<Entry>)> {
    let guards = ports.iter().flat_map(|port| policy.guards_on(*port).map(|guard| (*port, guard.list.clone())));
    let with_members = guards.map(|(port, list)| (port, list.clone(), firewall::members_in_force(&list)));
    with_members.filter(|(_, _, members)| !members.is_empty()).collect()
}

/// The problem and the remedy for each.
pub fn lost_list_findings(policy: &Policy) -> impl Iterator<Item = (String, String)> {
    let in_words = |&(range, end): &(Range, Option<u64>)| {
        let end = end.and_then(|end| jiff::Timestamp::from_second(end.try_into().ok()?).ok());
        end.map_or(range.to_string(), |end| format!("{range} until {end}"))
    };
    policy.retained.lost_lists.iter().map(move |(list, entries)| {
        let grants = named_few(&entries.iter().map(in_words).collect::<Vec<_>>());
        if !policy.retained.lost_lists.ports(list).any(|port| policy.guards_by(port, list)) {
            return (
                format!("the last grants of the list {list} ({grants}) are kept, and count again once a guard on SSH that names it is in force"),
                format!("to erase them, take @{list} out of NFT_PORTS, and log in by another list or start once with ALLOW_LOCKOUT=true"),
            );
        }
        (
            format!("API_KEY is not given the list {list}, so its last grants ({grants}) pass its guard on SSH, even if revoked, and none is added or renewed"),
            format!(
                "make a key with `tyler-server agent add NAME --list {list}` and your other lists, or put another \
                 list in the place of @{list} and log in by that; meanwhile `tyler-server block add` shuts an address out"
            ),
        )
    })
}

/// What holding a change back keeps as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kept {
    OpenPort,
    /// Lists and exemptions, on a port that is guarded.
    WaysIn,
    /// The host's own rules refuse the port without it.
    HostChain,
}

/// A change to one SSH port that is not in force.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeldBack {
    pub port: u16,
    pub kept: Kept,
    /// Empty if nobody is connected who could show that the change is safe.
    shuts_out: Vec<IpAddr>,
    /// Those that pass the guard only because of this.
    interfaces: Vec<String>,
    ranges: Vec<Range>,
    /// One that the settings name for this port, and `API_KEY` is not given.
    missing_list: Option<ListName>,
}

impl HeldBack {
    pub fn names_a_peer(&self) -> bool {
        !self.shuts_out.is_empty()
    }

    /// What the warning says apart from who is connected.
    pub fn lasting_facts(&self) -> (&[Range], Option<&ListName>) {
        (&self.ranges, self.missing_list.as_ref())
    }

    pub fn problem(&self) -> String {
        let why = if self.shuts_out.is_empty() {
            "no SSH login has shown yet that you would still get in".into()
        } else {
            format!("it would shut out {}, connected by SSH", named_few(&self.shuts_out))
        };
        let state = match (self.kept, self.interfaces.join(", ")) {
            (Kept::OpenPort, _) => "is NOT guarded".into(),
            (_, names) if names.is_empty() && self.ranges.is_empty() => "keeps its old ways in".into(),
            (_, names) if names.is_empty() => format!("keeps its old ways in, and admits {}", named_few(&self.ranges)),
            (_, names) => format!("stays open to everyone who comes by {names}"),
        };
        let missing = self.missing_list.as_ref().map(|list| format!("; API_KEY is not given its list {list}"));
        format!(
            "a change of settings is held back, as {why}; port {} {state}{}",
            self.port,
            missing.unwrap_or_default()
        )
    }

    pub fn remedy(&self) -> String {
        if let Some(list) = &self.missing_list {
            return format!(
                "{}, and put it in API_KEY; or, if only the always-allowed are to get in, put your address in \
                 ALWAYS_ALLOW_IPS and be logged in from it",
                remedy_for_missing(list)
            );
        }
        let first = if self.kept == Kept::HostChain {
            format!(
                "your own firewall refused port {} without Tyler's host chain, so once the port is open there, restart the agent",
                self.port
            )
        } else {
            "authorize your address, on the server's page or with `tyler-server grant add ADDRESS --list LIST`, or put it \
             in ALWAYS_ALLOW_IPS, and be logged in from it"
                .into()
        };
        let unless =
            if self.kept == Kept::HostChain { "that firewall is gone for good" } else { "the address is not yours" };
        format!(
            "{first}; or set ALLOW_LOCKOUT=true in the agent's env file for one start, if {unless} or you have a console"
        )
    }
}

fn named_few(all: &[impl ToString]) -> String {
    let more = all.len().checked_sub(MAX_NAMED).filter(|more| *more > 0).map(|more| format!("{more} more"));
    all.iter().take(MAX_NAMED).map(ToString::to_string).chain(more).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for HeldBack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. To go on, {}", self.problem(), self.remedy())
    }
}

/// Ends a first start, or `restore`, with a status of its own.
#[derive(Debug, thiserror::Error)]
#[error("{}. Then start the agent again", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join(". "))]
pub struct Lockout(pub Vec<HeldBack>);
