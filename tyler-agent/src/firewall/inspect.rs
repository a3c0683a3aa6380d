//! What a second process can do with the firewall: look at it, or remove it.

use std::fmt;

use anyhow::ensure;
use serde::Serialize;

use super::findings::{self, Finding};
use super::host;
use super::netlink::Netlink;
use super::plan::{Policy, counter_name};
use super::ruleset::{Change, HeldCounter, Table, TableState};
use crate::clock;

#[derive(Debug, Serialize)]
pub struct Inspection {
    pub gate: Gate,
    pub drops: Vec<Drops>,
    pub findings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Gate {
    Absent,
    /// Any program may change it.
    Plain,
    /// A running agent holds it.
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

/// Changes nothing. Without a policy no port is known, so other firewalls are not examined.
pub fn inspect(policy: Option<&Policy>) -> anyhow::Result<Inspection> {
    let tables = Netlink::open()?.read_rules()?;
    let held = tables.iter().find(|held| held.table == Table::gate());
    let gate = match held.map(|held| held.state) {
        None | Some(TableState::Dormant) => Gate::Absent,
        Some(TableState::Plain) => Gate::Plain,
        Some(TableState::Orphaned) => Gate::Orphaned,
        Some(TableState::OwnedByUs | TableState::OwnedByAnother) => Gate::Owned,
    };
    let drops = |counter: &HeldCounter| {
        let guard = policy.iter().flat_map(|policy| &policy.guards).find(|guard| counter_name(guard) == counter.name);
        let guard = guard.map_or_else(|| counter.name.clone(), ToString::to_string);
        Drops { guard, packets: counter.packets, bytes: counter.bytes }
    };
    let drops = held.iter().flat_map(|held| &held.counters).map(drops).collect();
    Ok(Inspection { gate, drops, findings: findings::find(policy, &tables) })
}

/// Removes the gate and all that carries the mark, in one transaction. Returns a line for each thing removed.
pub fn uninstall() -> anyhow::Result<Vec<String>> {
    let mut netlink = Netlink::open()?;
    let tables = netlink.read_marked()?;
    let mut transaction = host::repair(None, &tables, false).transaction;
    if let Some(gate) = tables.iter().find(|held| held.table == Table::gate()) {
        ensure!(gate.state != TableState::OwnedByAnother, "a running agent owns the gate; stop it first");
        transaction.push((Table::gate(), Change::DeleteTable));
    }
    netlink.commit(&transaction, clock::now_ms())?;
    let lines = transaction.iter().map(|(table, change)| match change {
        Change::DeleteRule { chain, .. } => format!("Tyler's rules in chain {chain} of table {table}"),
        Change::DeleteChain(name) => format!("chain {name} of table {table}"),
        Change::DeleteSet(name) => format!("set {name} of table {table}"),
        Change::FlushSet(name) => format!("the elements of set {name} of table {table}, which other rules still name"),
        _ => format!("table {table}"),
    });
    let mut lines: Vec<_> = lines.collect();
    lines.dedup();
    Ok(lines)
}
