//! The nftables enforcer: the gate, and the host chain where the host has an input chain.

mod elements;
mod findings;
mod gate;
mod host;
mod inspect;
#[cfg(test)]
mod kernel_tests;
mod netlink;
mod pace;
mod plan;
mod ruleset;
mod settings;

use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until};
use tracing::{debug, info, warn};
use tyler_spec::{Report, Verified};

use self::elements::Known;
use self::findings::Finding;
pub use self::inspect::{Gate, inspect, uninstall};
use self::netlink::{Concern, Error, Netlink};
use self::pace::Pace;
pub use self::plan::Policy;
use self::ruleset::{Change, HeldTable, Part, Ruleset, Table, Transaction};
pub use self::settings::{SETTINGS, policy};
use crate::clock;
use crate::enforcer::Enforcer;

/// A step of the wall clock beyond this leaves the kernel's timeouts out of line with the ends they stand for.
const CLOCK_STEP_MS: u64 = 1000;
/// Lets a burst of events gather, which bounds the wake-ups that a busy neighbour can cause.
const GATHER_EVENTS: Duration = Duration::from_millis(10);

pub struct Firewall {
    policy: Policy,
    netlink: Netlink,
    /// `None` whenever the kernel's state is in doubt.
    written: Option<Written>,
    /// Why the last check could not put the host chain right.
    host_trouble: Option<String>,
    findings: Vec<Finding>,
    /// `None` until the rules are first in force.
    repairs: Option<u64>,
    /// Whether the next check answers an event, and so counts against `checks`.
    is_alarmed: bool,
    checks: Pace,
    surveys: Pace,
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
        let mut netlink = Netlink::open()?;
        netlink.watch(&plan::plan(&policy, None, 0))?;
        let now = Instant::now();
        Ok(Self {
            policy,
            netlink,
            written: None,
            host_trouble: None,
            findings: Vec::new(),
            repairs: None,
            is_alarmed: false,
            checks: Pace::for_checks(now),
            surveys: Pace::for_surveys(now),
        })
    }

    /// How often a check had to correct the ruleset since the rules were first in force.
    pub fn repairs(&self) -> u64 {
        self.repairs.unwrap_or(0)
    }

    /// Plans and hands the plan to `write`; once more, without labels, if the kernel has none.
    fn realize(
        &mut self,
        snapshot: Option<&Verified>,
        write: impl Fn(&mut Self, Ruleset, u64) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let now_ms = clock::now_ms();
        match write(self, plan::plan(&self.policy, snapshot, now_ms / 1000), now_ms) {
            Err(Error::NoLabels) if self.policy.use_labels => {
                self.policy.use_labels = false;
                self.realize(snapshot, write)
            }
            outcome => outcome,
        }
    }

    /// Looks again at what else stands in members' way. Returns whether that has changed.
    fn survey(&mut self) -> bool {
        match self.netlink.read_rules() {
            Ok(held) => {
                let found = findings::find(Some(&self.policy), &held);
                std::mem::replace(&mut self.findings, found) != self.findings
            }
            Err(error) => {
                debug!("the host's other rules were not examined: {error}");
                false
            }
        }
    }

    fn warnings(&self) -> Vec<String> {
        let no_labels = (!self.policy.use_labels).then(|| {
            format!(
                "{}, so a revoke cuts every connection; use a kernel with CONFIG_NF_CONNTRACK_LABELS",
                Error::NoLabels
            )
        });
        let findings = self.findings.iter().map(ToString::to_string);
        self.host_trouble.iter().cloned().chain(no_labels).chain(findings).collect()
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
        let has_changed = self.correct(wanted)?;
        if has_changed {
            info!("brought the ruleset in line with the plan");
        }
        self.repairs = Some(self.repairs.map_or(0, |count| count + u64::from(has_changed)));
        self.survey();
        Ok(())
    }

    /// Returns whether anything was written.
    fn correct(&mut self, wanted: Ruleset) -> Result<bool, Error> {
        (self.written, self.host_trouble) = (None, None);
        let checked_at = (Instant::now(), clock::now_ms());
        let held = match self.netlink.read(&wanted) {
            Ok(held) => held,
            Err(error) => {
                self.replace_gate(&wanted.gate)?;
                self.host_trouble = Some(format!("the gate was replaced, but the host chain was not checked: {error}"));
                return Ok(true);
            }
        };
        let host = host::repair(wanted.host.as_ref(), &held, false);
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
                self.host_trouble = Some(format!("the host chain is out of date, which may shut members out: {error}"));
                return Ok(gate_changes > 0);
            }
        }
        self.written = Some(Written { ruleset: wanted, untimed_host_sets: host.untimed_sets, checked_at });
        Ok(!transaction.is_empty())
    }

    fn replace_gate(&mut self, wanted: &Part) -> Result<(), Error> {
        match self.commit(&in_table(wanted, gate::replace(wanted, self.policy.own_gate))) {
            Err(error @ Error::NoOwnership) => {
                warn!("{error}; the gate is a plain table, which `nft flush ruleset` removes until it is repaired");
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
        Ok(self.realize(Some(snapshot), Self::update)?)
    }

    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        let started = Instant::now();
        let outcome = self.realize(snapshot, |firewall, wanted, _| firewall.reconcile(wanted));
        if std::mem::take(&mut self.is_alarmed) {
            self.checks.spend(started, Instant::now());
        }
        Ok(outcome?)
    }

    /// Cancel-safe: what the events said is kept in the watcher until a read of the ruleset answers it.
    async fn disturbed(&mut self) {
        loop {
            let (concern, now) = (self.netlink.concern(), Instant::now());
            let due = match concern {
                Concern::None => None,
                Concern::Neighbours => Some(self.surveys.next_turn(now)),
                Concern::Tyler => Some(self.checks.next_turn(now)),
            };
            if due.is_some_and(|due| due <= now) {
                if concern == Concern::Tyler {
                    self.is_alarmed = true;
                    return;
                }
                let has_changed = self.survey();
                self.surveys.spend(now, Instant::now());
                if has_changed {
                    return;
                }
                continue;
            }
            tokio::select! {
                () = self.netlink.events_arrive() => sleep(GATHER_EVENTS).await,
                () = sleep_until(due.unwrap_or(now).into()), if due.is_some() => {}
            }
        }
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.always_allowed.extend(self.policy.always_allowed.iter().map(ToString::to_string));
        report.always_allowed.extend(self.policy.always_allowed_interfaces.iter().cloned());
        report.warnings.extend(self.warnings());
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
