//! The nftables enforcer: the gate, and the host chain where the host has an input chain.

mod elements;
mod gate;
mod host;
#[cfg(test)]
mod kernel_tests;
mod netlink;
mod plan;
mod ruleset;

use std::time::Instant;

use tracing::{debug, info, warn};
use tyler_spec::{Report, Verified};

use self::elements::Known;
use self::netlink::{Error, Netlink};
pub use self::plan::{HostNames, Policy};
use self::ruleset::{Change, HeldTable, Part, Ruleset, Transaction};
pub use self::ruleset::{Family, Table};
use crate::clock;
use crate::enforcer::Enforcer;

/// A step of the wall clock beyond this leaves the kernel's timeouts out of line with the ends they stand for.
const CLOCK_STEP_MS: u64 = 1000;

pub struct Firewall {
    policy: Policy,
    netlink: Netlink,
    /// `None` whenever the kernel's state is in doubt.
    written: Option<Written>,
    warnings: Vec<String>,
}

/// What the kernel holds unless someone else has changed it.
struct Written {
    ruleset: Ruleset,
    untimed_host_sets: Option<Vec<String>>,
    /// One moment on both clocks.
    checked_at: (Instant, u64),
}

impl Firewall {
    pub fn open(policy: Policy) -> anyhow::Result<Self> {
        Ok(Self { policy, netlink: Netlink::open()?, written: None, warnings: Vec::new() })
    }

    /// Writes only the elements that differ from the last write, and reads nothing.
    fn update(&mut self, wanted: Ruleset, now_ms: u64) -> Result<(), Error> {
        let Some(written) = self.written.take().filter(|written| !written.clock_has_stepped(now_ms)) else {
            return self.reconcile(wanted);
        };
        let now = now_ms / 1000;
        let mut transaction = element_changes(&written.ruleset.gate, &wanted.gate, &[], now);
        if let (Some(old), Some(new), Some(untimed)) = (&written.ruleset.host, &wanted.host, &written.untimed_host_sets)
        {
            transaction.extend(element_changes(old, new, untimed, now));
        }
        if let Err(error) = self.commit(&transaction) {
            debug!("the ruleset is not as it was left ({error}); reading it back");
            return self.reconcile(wanted);
        }
        self.written = Some(Written { ruleset: wanted, ..written });
        Ok(())
    }

    /// Reads the kernel's ruleset and corrects whatever differs from `wanted`.
    fn reconcile(&mut self, wanted: Ruleset) -> Result<(), Error> {
        self.written = None;
        let checked_at = (Instant::now(), clock::now_ms());
        let held = match self.netlink.read(&wanted) {
            Ok(held) => held,
            Err(error) => {
                self.replace_gate(&wanted.gate)?;
                self.warnings = vec![format!("the gate was replaced, but the host chain was not checked: {error}")];
                return Ok(());
            }
        };
        let host = host::repair(wanted.host.as_ref(), &held, false);
        self.warnings = host.warnings;
        let held_gate = held.iter().find(|held| held.table == wanted.gate.table);
        let mut transaction = in_table(&wanted.gate, gate::repair(&wanted.gate, held_gate, self.policy.own_gate));
        let gate_changes = transaction.len();
        transaction.extend(host.transaction);

        if let Err(error) = self.commit(&transaction) {
            // Take the tables one at a time, so that trouble in the host's cannot hold back the gate.
            debug!("the gate and the host chain could not be changed together: {error}");
            if self.commit(&transaction[..gate_changes]).is_err() {
                self.replace_gate(&wanted.gate)?;
            }
            if let Err(error) = self.refill_host(&wanted, &held) {
                self.warnings.push(format!("the host chain is out of date, which may shut members out: {error}"));
                return Ok(());
            }
        }
        if !transaction.is_empty() {
            info!("brought the ruleset in line with the plan");
        }
        self.written = Some(Written { ruleset: wanted, untimed_host_sets: host.untimed_sets, checked_at });
        Ok(())
    }

    fn replace_gate(&mut self, wanted: &Part) -> Result<(), Error> {
        match self.commit(&in_table(wanted, gate::replace(wanted, self.policy.own_gate))) {
            Err(error @ Error::NoOwnership) => {
                warn!("{error}; the gate is a plain table, which `nft flush ruleset` removes until the next check");
                self.policy.own_gate = false;
                self.replace_gate(wanted)
            }
            outcome => outcome,
        }
    }

    fn refill_host(&mut self, wanted: &Ruleset, held: &[HeldTable]) -> Result<(), Error> {
        self.commit(&host::repair(wanted.host.as_ref(), held, true).transaction)
    }

    fn commit(&mut self, transaction: &[(Table, Change)]) -> Result<(), Error> {
        self.netlink.commit(transaction, clock::now_ms())
    }
}

impl Enforcer for Firewall {
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()> {
        let now_ms = clock::now_ms();
        Ok(self.update(plan::plan(&self.policy, Some(snapshot), now_ms / 1000), now_ms)?)
    }

    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        Ok(self.reconcile(plan::plan(&self.policy, snapshot, clock::now()))?)
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.always_allowed.extend(self.policy.always_allowed.iter().map(ToString::to_string));
        report.always_allowed.extend(self.policy.always_allowed_interfaces.iter().cloned());
        report.warnings.extend(self.warnings.iter().cloned());
        let is_missing = |list: &str| snapshot.is_some_and(|snapshot| snapshot.list_names().all(|name| name != list));
        report.warnings.extend(self.policy.guards.iter().filter(|guard| is_missing(guard.list.as_str())).map(|guard| {
            format!("guard {guard} admits no member, as this agent is not given that list; check NFT_PORTS and the agent's lists")
        }));
    }
}

impl Written {
    fn clock_has_stepped(&self, now_ms: u64) -> bool {
        let (instant, then_ms) = self.checked_at;
        now_ms.abs_diff(then_ms + instant.elapsed().as_millis() as u64) > CLOCK_STEP_MS
    }
}

/// Both parts come from one policy, so they have the same sets in the same order.
fn element_changes(old: &Part, new: &Part, untimed_sets: &[String], now: u64) -> Transaction {
    let changes = old.sets.iter().zip(&new.sets).flat_map(|(old, new)| {
        elements::changes(new, !untimed_sets.contains(&new.name), Known::Written(&old.elements, now))
    });
    in_table(new, changes)
}

fn in_table(part: &Part, changes: impl IntoIterator<Item = Change>) -> Transaction {
    changes.into_iter().map(|change| (part.table.clone(), change)).collect()
}
