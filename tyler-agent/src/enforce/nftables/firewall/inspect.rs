//! What a second process can do with the firewall: look at it, or remove it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::ensure;
use serde::Serialize;
use tracing::debug;
use tyler_spec::{Entry, ListName, Verified};

use super::containers::Containers;
use super::elements::BATCH;
use super::findings::{self, Finding};
use super::names::{ALWAYS_PREFIX, LOST_PREFIX, Source, counter_name, gate_set};
use super::netlink::{Error, Netlink};
use super::policy::Policy;
use super::read_policy::{self, InForce};
use super::ruleset::{Change, HeldCounter, HeldSet, HeldTable, IpVersion, Table, TableState, find, guarding, in_table};
use super::{host, host_names, notes, plan, refusals, withdrawals};
use crate::enforce::nftables::guard::{Guard, Ports};
use crate::system::clock;

#[derive(Debug)]
pub struct Inspection {
    pub gate: Gate,
    pub drops: Vec<Drops>,
    pub findings: Vec<Finding>,
    pub has_containers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Gate {
    Absent,
    /// Any program may change it.
    Plain,
    /// A running agent holds it, or its twin.
    Owned,
    /// In force, but its agent has exited.
    Orphaned,
}

impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Absent => "absent",
            Self::Plain => "in force, as a plain table",
            Self::Owned => "in force, owned by a running agent",
            Self::Orphaned => "in force, with no agent running",
        })
    }
}

/// What one guard has dropped since the gate was last replaced.
#[derive(Clone, Debug, Serialize)]
pub struct Drops {
    /// As in `NFT_PORTS`, or the counter's name for a guard that the policy lacks.
    pub guard: String,
    pub packets: u64,
    pub bytes: u64,
}

/// Changes nothing.
pub fn inspect(policy: &Policy) -> anyhow::Result<Inspection> {
    let tables = Netlink::open()?.read_rules()?;
    let gate = match find(&tables, &Table::twin()).or(find(&tables, &Table::gate())).map(|held| held.state) {
        None | Some(TableState::Dormant) => Gate::Absent,
        Some(TableState::Plain) => Gate::Plain,
        Some(TableState::Orphaned) => Gate::Orphaned,
        Some(TableState::OwnedByUs | TableState::OwnedByAnother) => Gate::Owned,
    };
    let drops = |counter: &HeldCounter| {
        let guard = policy.guards.iter().find(|guard| counter_name(guard) == counter.name);
        let guard = guard.map_or_else(|| counter.name.clone(), ToString::to_string);
        // A packet is counted by whichever of the gate and its twin meets it first.
        let alike = || gates(&tables).flat_map(|held| &held.counters).filter(|other| other.name == counter.name);
        Drops { guard, packets: alike().map(|it| it.packets).sum(), bytes: alike().map(|it| it.bytes).sum() }
    };
    let drops = gates(&tables).take(1).flat_map(|held| &held.counters).map(drops).collect();
    let containers = Containers::find(&policy.guards, &tables);
    let findings = findings::find(policy, &containers, &tables);
    Ok(Inspection { gate, drops, findings, has_containers: !containers.bridges.is_empty() })
}

/// This host's containers, with every port that they publish.
pub fn containers() -> Containers {
    let every_port = Guard { ports: Ports { first: 1, last: u16::MAX }, protocol: None, list: ListName::default() };
    Containers::find(&[every_port], &Netlink::open().and_then(|mut netlink| netlink.read_rules()).unwrap_or_default())
}

fn gates(tables: &[HeldTable]) -> impl Iterator<Item = &HeldTable> {
    tables.iter().filter(|held| held.table.is_gate_or_copy())
}

/// The guards and exemptions of the gate in the kernel, if one is there.
pub fn policy_in_force() -> anyhow::Result<Option<InForce>> {
    let is_exemption = |table: &Table, name: &str| {
        table.is_gate_or_copy() && [ALWAYS_PREFIX, LOST_PREFIX].iter().any(|it| name.starts_with(it))
    };
    Ok(read_policy::of(&Netlink::open()?.read_some(&|held, set| is_exemption(&held.table, &set.name))?))
}

/// Whom the gate admits by a list. Nobody, if it cannot be read.
pub fn members_in_force(list: &ListName) -> Vec<Entry> {
    let names = IpVersion::BOTH.map(|ip| gate_set(Source::List(list), ip));
    let is_wanted = |held: &HeldTable, set: &HeldSet| held.table.is_gate_or_copy() && names.contains(&set.name);
    let tables = Netlink::open().and_then(|mut netlink| netlink.read_some(&is_wanted)).unwrap_or_default();
    guarding(&tables).map(|gate| read_policy::entries(gate, Source::List(list))).unwrap_or_default()
}

/// The lists that the gate holds in place of an outdated cache, by name.
pub fn lists_newer_than(cached: &Verified) -> BTreeMap<String, Vec<Entry>> {
    let tables = Netlink::open().and_then(|mut netlink| netlink.read_rules()).unwrap_or_default();
    let Some(gate) = guarding(&tables).filter(|gate| withdrawals::outdate(gate, cached)) else {
        return BTreeMap::new();
    };
    let members = |name: &str| {
        let list: ListName = name.parse().ok()?;
        let set = gate.set(&gate_set(Source::List(&list), IpVersion::V4))?;
        withdrawals::replaces_cache(set, gate).then(|| (name.to_owned(), members_in_force(&list)))
    };
    cached.list_names().filter_map(members).collect()
}

/// The folders of the agents that have written the gate, as they saw the file system.
pub fn state_dirs_in_force() -> Vec<PathBuf> {
    notes::directories(&Netlink::open().and_then(|mut netlink| netlink.read_rules()).unwrap_or_default())
}

/// What the host's own rules would do to a TCP port after a change of the host chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostEffect {
    Shuts,
    Opens,
    /// The old table is gone, and the new one refuses the port until it gets the host chain.
    NeedsChange,
    NotLoaded,
}

pub fn host_effect(proven: &Policy, wanted: &Policy, port: u16) -> HostEffect {
    let tables = Netlink::open().and_then(|mut netlink| netlink.read_rules()).unwrap_or_default();
    let old = plan::host_outline(proven, plan::HostForm::Named).and_then(|part| host::home(&part, &tables));
    let part = host_names::choose_form(wanted, &tables, false).and_then(|form| plan::host_outline(wanted, form));
    let new = part
        .filter(|_| wanted.guards_on(port).next().is_some())
        .and_then(|part| host::home(&part, &tables).filter(|home| host_names::conflict(wanted, &part, home).is_none()));
    let refuses = |home: &HeldTable| refusals::refuses_without_ours(home, port);
    match (old, new) {
        (Some(old), new) if refuses(old) && new.is_none_or(|new| new.table != old.table) => HostEffect::Shuts,
        (None, Some(new)) if refuses(new) => HostEffect::NeedsChange,
        (None, None) => HostEffect::NotLoaded,
        _ => HostEffect::Opens,
    }
}

pub struct Removal {
    /// A line for each thing removed.
    pub removed: Vec<String>,
    /// A line for each port that another firewall shuts, with the command that opens it.
    pub shut: Vec<String>,
}

/// Removes the gate and all else of the agent's, in one transaction. `guards` count if no gate tells of any.
pub fn uninstall(guards: &[Guard]) -> anyhow::Result<Removal> {
    let mut netlink = Netlink::open()?;
    let tables = netlink.read_rules()?;
    let mut transaction = host::repair(None, &tables, false).switch;
    for gate in gates(&tables) {
        ensure!(gate.state != TableState::OwnedByAnother, "a running agent owns the gate; stop it first");
        transaction.push((gate.table.clone(), Change::DeleteTable));
    }
    netlink.commit(&transaction, clock::now_ms())?;
    if let Err(error) = unmark_elements(&mut netlink, &tables) {
        debug!("the elements of a declared set keep the agent's comment: {error}");
    }
    let goes_with_its_chain = |(table, change): &&(Table, Change)| match change {
        Change::DeleteRule { chain, .. } => transaction.contains(&(table.clone(), Change::DeleteChain(chain.clone()))),
        _ => false,
    };
    let lines = transaction.iter().filter(|it| !goes_with_its_chain(it)).map(|(table, change)| match change {
        Change::DeleteRule { chain, .. } => format!("Tyler's rules in chain {chain} of table {table}"),
        Change::DeleteChain(name) => format!("chain {name} of table {table}"),
        Change::DeleteSet(name) => format!("set {name} of table {table}"),
        Change::FlushSet(name) => format!("the elements of set {name} of table {table}, which other rules still name"),
        _ => format!("table {table}"),
    });
    let mut removed: Vec<_> = lines.collect();
    removed.dedup();

    let guards = read_policy::of(&tables).map_or_else(|| guards.to_vec(), |gate| gate.policy.guards);
    let left = netlink.read_rules().unwrap_or_default();
    let shut = refusals::refusals(&guards, &Containers::find(&guards, &left), &left).into_iter().map(|refusal| {
        format!(
            "{} is now shut by {}; to open it to everyone, run `{}`",
            refusal.ports, refusal.culprit, refusal.command
        )
    });
    Ok(Removal { removed, shut: shut.collect() })
}

/// What stays in a set that the operator declared is theirs from now on, also for a later agent.
fn unmark_elements(netlink: &mut Netlink, before: &[HeldTable]) -> Result<(), Error> {
    let was_filled = |held: &HeldTable, set: &HeldSet| {
        find(before, &held.table).is_some_and(|before| host::is_in_our_use(set, before))
    };
    for held in netlink.read_some(&was_filled)? {
        for (set, ip) in held.sets.iter().filter_map(|set| Some((set, set.ip?))) {
            let marked: Vec<_> = set.elements.iter().filter(|span| set.is_marked(span)).copied().collect();
            for spans in marked.chunks(BATCH) {
                let both = [Change::DeleteElements, Change::PutBack].map(|it| it(set.name.clone(), ip, spans.into()));
                netlink.commit(&in_table(&held.table, both), clock::now_ms())?;
            }
        }
    }
    Ok(())
}
