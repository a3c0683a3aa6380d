//! The nftables enforcer: the gate, and the host chain where the host has an input chain.

mod containers;
mod displaced;
mod drop_count;
mod elements;
mod findings;
mod gate;
mod handover;
mod host;
mod host_names;
#[cfg(test)]
mod host_tests;
mod inheritance;
mod inspect;
#[cfg(test)]
mod kernel_tests;
mod list_spans;
#[cfg(test)]
mod long_set_tests;
mod long_sets;
mod lost_lists;
mod names;
mod netlink;
mod notes;
mod plan;
mod policy;
mod read_back;
mod read_policy;
mod reconcile;
mod refusals;
mod reservations;
mod routed;
mod ruleset;
mod settings;
mod udp_peers;
mod usage;
mod withdrawals;
mod writer;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until};
use tracing::{debug, warn};
use tyler_spec::{Report, Verified};

pub use self::containers::Containers;
use self::displaced::DisplacedElements;
use self::drop_count::DropCount;
use self::elements::KnownElements;
use self::findings::Finding;
use self::inheritance::Inheritance;
pub use self::inspect::{
    HostEffect, Inspection, containers, host_effect, inspect, lists_newer_than, members_in_force, policy_in_force,
    state_dirs_in_force, uninstall,
};
use self::list_spans::ListSpans;
use self::long_sets::LongSets;
pub use self::lost_lists::LostLists;
use self::netlink::{Error, EventScope, Netlink};
use self::plan::{Environment, HostForm};
pub use self::policy::{Policy, Retained, WaysIn};
pub use self::read_policy::InForce;
use self::reservations::Reservations;
pub use self::routed::Routed;
use self::ruleset::{Change, Ruleset, Set, Table, in_table};
pub use self::settings::{SETTINGS, as_settings, policy, stored_policy};
use self::writer::{Protection, Writer};
use crate::enforce::Enforcer;
use crate::enforce::nftables::guard::{Guard, Ports, Protocol};
use crate::system::clock;
use crate::system::throttle::Throttle;
use crate::verify::has_list;

/// A step of the wall clock beyond this leaves the kernel's timeouts out of line with the ends they stand for.
const CLOCK_STEP_MS: u64 = 1000;
/// Lets a burst of events gather, which bounds the wake-ups that a busy neighbour can cause.
const GATHER_EVENTS: Duration = Duration::from_millis(10);

pub struct Firewall {
    policy: Policy,
    environment: Environment,
    writer: Writer,
    /// The best that the kernel offers, once it has been asked.
    available: Option<Protection>,
    /// A twin is of no use to a command that exits at once.
    is_brief: bool,
    displaced: DisplacedElements,
    /// Cleared at the first read of the gate.
    inheritance: Option<Inheritance>,
    inherited_in_words: Option<&'static str>,
    reservations: Reservations,
    /// `None` whenever the kernel's state is in doubt.
    written: Option<Written>,
    /// Why the last check could not put the host chain right.
    host_trouble: Option<String>,
    /// Why the UDP peers could not be saved or brought back.
    peers_trouble: Option<String>,
    findings: Vec<Finding>,
    /// `None` until the rules are first in force.
    repairs: Option<u64>,
    /// Whether the next write is for a change of policy, and so is no repair.
    has_new_policy: bool,
    /// Whether the next check answers an event, and so counts against `checks`.
    is_check_provoked: bool,
    checks: Throttle,
    surveys: Throttle,
    /// The kernel sends no event for a peer that a rule has noted.
    exchange_at: Instant,
    usage: usage::Noting,
    drops: DropCount,
    long: LongSets,
    lists: ListSpans,
}

/// What the kernel holds unless someone else has changed it.
struct Written {
    ruleset: Ruleset,
    /// If the host chain is in place: those of its sets that the operator declared without timeouts.
    untimed_host_sets: Option<Vec<String>>,
    /// One moment on both clocks.
    checked_at: (Instant, u64),
}

impl Firewall {
    pub fn open(policy: Policy) -> anyhow::Result<Self> {
        let now = Instant::now();
        let mut firewall = Self {
            policy: Policy::default(),
            environment: Environment::default(),
            writer: Writer { netlink: Netlink::open()?, commits: 0, state_dir: None },
            available: None,
            is_brief: false,
            displaced: DisplacedElements::default(),
            inheritance: None,
            inherited_in_words: None,
            reservations: Reservations::default(),
            written: None,
            host_trouble: None,
            peers_trouble: None,
            findings: Vec::new(),
            repairs: None,
            has_new_policy: false,
            is_check_provoked: false,
            checks: Throttle::for_checks(now),
            surveys: Throttle::for_surveys(now),
            exchange_at: now,
            usage: usage::Noting::default(),
            drops: DropCount::default(),
            long: LongSets::default(),
            lists: ListSpans::default(),
        };
        firewall.set_policy(policy)?;
        Ok(firewall)
    }

    /// For a command that writes the rules and exits.
    pub fn open_briefly(policy: Policy) -> anyhow::Result<Self> {
        Ok(Self { is_brief: true, ..Self::open(policy)? })
    }

    /// Keeps what must outlive the gate in `directory`.
    pub fn with_state_dir(mut self, directory: &Path) -> Self {
        self.writer.state_dir = Some(directory.into());
        self
    }

    /// Lets members of a gate that is there already stay until there is a snapshot that is not older than they are.
    pub fn inherit(&mut self, has_cache: bool, ssh_ports: BTreeSet<u16>) {
        self.inheritance = Some(if has_cache { Inheritance::OnPorts(ssh_ports) } else { Inheritance::All });
    }

    /// Takes effect at the next write.
    pub fn bound_prefixes(&mut self, routed: Option<Routed>) {
        (self.environment.routed, self.written) = (routed, None);
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Takes effect at the next write.
    pub fn set_policy(&mut self, policy: Policy) -> anyhow::Result<()> {
        let outlines = [HostForm::Named, HostForm::Renamed].map(|form| plan::host_outline(&policy, form));
        let sets = outlines.into_iter().flatten().flat_map(|part| part.sets).map(|set| set.name).collect();
        self.writer.netlink.watch(policy.host.as_ref().map(|names| (names.table.clone(), sets)))?;
        (self.policy, self.written, self.usage.unbroken_since) = (policy, None, None);
        self.has_new_policy = true;
        Ok(())
    }

    /// How often a check had to correct the ruleset since the rules were first in force.
    pub fn repairs(&self) -> u64 {
        self.repairs.unwrap_or(0)
    }

    /// Packets since the rules were first in force, as of the last check.
    pub fn dropped(&self) -> u64 {
        self.drops.total()
    }

    fn plan_from_scratch(&mut self, snapshot: Option<&Verified>, now: u64) -> Ruleset {
        self.lists = ListSpans::default();
        self.usage.add_to(plan::plan_after(&mut self.lists, &self.policy, &self.environment, snapshot, now))
    }

    fn protection(&self) -> Protection {
        match self.available.filter(|_| self.policy.own_gate) {
            Some(Protection::Twin) if self.is_brief => Protection::None,
            available => available.unwrap_or(Protection::None),
        }
    }

    /// Looks again at other programs' rules. Returns whether the findings or the containers have changed.
    fn survey(&mut self) -> bool {
        match self.writer.netlink.read_rules() {
            Ok(held) => {
                let containers = Containers::find(&self.policy.guards, &held);
                let found = findings::find(&self.policy, &containers, &held);
                std::mem::replace(&mut self.findings, found) != self.findings
                    || containers != self.environment.containers
            }
            Err(error) => {
                debug!("the host's other rules were not examined: {error}");
                false
            }
        }
    }

    fn warnings(&self) -> Vec<String> {
        let no_labels = self.environment.lacks_labels.then(|| {
            format!(
                "{}, so a revoke cuts every connection; use a kernel with CONFIG_NF_CONNTRACK_LABELS",
                Error::NoLabels
            )
        });
        let no_owner = (self.available == Some(Protection::None)).then(|| {
            format!(
                "{}, so `nft flush ruleset` opens the ports for a moment; use Linux 5.12 or later",
                Error::NoOwnership
            )
        });
        let findings = self.findings.iter().map(ToString::to_string);
        self.host_trouble
            .iter()
            .chain(&self.peers_trouble)
            .cloned()
            .chain(self.doubts_cache().then(|| withdrawals::OUTDATED_CACHE.into()))
            .chain(no_labels)
            .chain(no_owner)
            .chain(findings)
            .collect()
    }

    fn exchange_peers(&mut self) {
        let (twin, mut peers) = ((self.protection() == Protection::Twin).then(Table::twin), 0);
        let gates: Vec<_> = [Table::gate()].into_iter().chain(twin).collect();
        let directory = self.writer.state_dir.as_ref().filter(|_| self.policy.guards_udp());
        let error =
            directory.and_then(|it| udp_peers::exchange(&mut self.writer.netlink, &gates, it, &mut peers).err());
        // The gate has changed meanwhile, and the check that follows tries again.
        let error = error.filter(|error| !matches!(error.downcast_ref(), Some(Error::Interrupted)));
        self.peers_trouble = error.map(|error| {
            format!("{error:#}; after a boot, a former member may be able to answer a UDP service; check STATE_DIR")
        });
        self.exchange_at = Instant::now() + udp_peers::pause(peers);
    }

    /// Writes only the elements that differ from the last write, and reads nothing.
    fn update(&mut self, snapshot: Option<&Verified>) -> Result<(), Error> {
        let now_ms = clock::now_ms();
        let Some(written) = self.written.as_ref().filter(|written| !written.clock_has_stepped(now_ms)) else {
            return self.reconcile(snapshot);
        };
        let now = now_ms / 1000;
        let mut wanted =
            self.usage.add_to(plan::plan_after(&mut self.lists, &self.policy, &self.environment, snapshot, now));
        let mut in_gate = element_changes(&written.ruleset.gate.sets, &wanted.gate.sets, &[], now);
        let noted = written.ruleset.gate.withdrawal;
        self.environment.note_withdrawal(&mut wanted.gate, snapshot, |_| withdrawals::are_among(&in_gate));
        in_gate.extend(withdrawals::note_changes(noted.into_iter(), wanted.gate.withdrawal));
        let has_twin = self.protection() == Protection::Twin;
        let mut transaction = if has_twin { in_table(&Table::twin(), in_gate.clone()) } else { Vec::new() };
        transaction.extend(in_table(&Table::gate(), in_gate));
        if let (Some(old), Some(new), Some(untimed)) = (&written.ruleset.host, &wanted.host, &written.untimed_host_sets)
        {
            transaction.extend(in_table(&new.table, element_changes(&old.sets, &new.sets, untimed, now)));
        }
        if self.long.must_be_read_before(&transaction) {
            return self.reconcile(snapshot);
        }
        let deletes = transaction.iter().any(|(_, change)| matches!(change, Change::DeleteElements(..)));
        let timed_set = |table: &Table, name: &str| wanted.timed_set(table, name, written.untimed_host_sets.as_deref());
        let started = Instant::now();
        if let Err(error) = self.writer.commit_or_refill(&mut transaction, timed_set) {
            debug!("the ruleset is not as it was left ({error}); reading it back");
            return self.reconcile(snapshot);
        }
        self.long.follow(&transaction, started);
        let has_ended = |set: &Set| set.elements.iter().any(|span| span.expires_at.is_some_and(|end| end <= now));
        let withdraws = deletes || written.ruleset.gate.sets.iter().any(has_ended);
        self.written = self.written.take().map(|written| Written { ruleset: wanted, ..written });
        if withdraws {
            self.exchange_peers();
        }
        Ok(())
    }
}

impl Enforcer for Firewall {
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()> {
        // The server's word counts, even where it is the cached snapshot again.
        self.environment.outdated = None;
        Ok(self.update(Some(snapshot))?)
    }

    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        let started = Instant::now();
        let assumed = self.assume(snapshot);
        let outcome = self.reconcile_assuming(snapshot, assumed);
        if std::mem::take(&mut self.is_check_provoked) {
            self.checks.spend(started, Instant::now());
        }
        Ok(outcome?)
    }

    fn note_connection(&mut self) {
        self.long.is_for_connection = true;
    }

    fn has_caught_up(&self) -> anyhow::Result<bool> {
        Ok(!self.long.are_unproven)
    }

    fn doubts_cache(&self) -> bool {
        self.environment.outdated.is_some()
    }

    async fn before_exit(&mut self, snapshot: Option<&Verified>) {
        if self.long.are_unproven
            && let Err(error) = self.reconcile(snapshot)
        {
            warn!("the long lists in the kernel were not checked, and may differ from the snapshot: {error}");
        }
        self.exchange_peers();
        self.hand_over();
    }

    fn inherited_members(&self) -> Option<&'static str> {
        self.inherited_in_words.filter(|_| !self.environment.inherited.is_empty())
    }

    /// Cancel-safe: what the events said is kept in the watcher until a read of the ruleset answers it.
    async fn needs_check(&mut self) {
        while !self.long.needs_check() {
            let (event_scope, now) = (self.writer.netlink.event_scope(), Instant::now());
            let due = match event_scope {
                EventScope::None => None,
                EventScope::Neighbours => Some(self.surveys.next_allowed(now)),
                EventScope::Tyler => Some(self.checks.next_allowed(now)),
            };
            if due.is_some_and(|due| due <= now) {
                if event_scope == EventScope::Tyler {
                    self.is_check_provoked = true;
                    return;
                }
                let has_changed = self.survey();
                self.surveys.spend(now, Instant::now());
                if has_changed {
                    return;
                }
                continue;
            }
            let protection = self.protection();
            tokio::select! {
                () = self.long.read_ends(self.written.as_ref(), protection) => {}
                () = self.writer.netlink.events_arrive() => sleep(GATHER_EVENTS).await,
                () = sleep_until(self.reservations.ends_at.unwrap_or(now).into()), if self.reservations.ends_at.is_some() => {
                    self.reservations.ends_at = None;
                    return;
                }
                () = sleep_until(due.unwrap_or(now).into()), if due.is_some() => {}
                () = sleep_until(self.exchange_at.into()), if self.policy.guards_udp() => {
                    let had_trouble = self.peers_trouble.is_some();
                    self.exchange_peers();
                    if self.peers_trouble.is_some() != had_trouble {
                        return;
                    }
                }
            }
        }
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.always_allowed.extend(self.policy.always_allowed.iter().map(ToString::to_string));
        report.always_allowed.extend(self.policy.always_allowed_interfaces.iter().cloned());
        if self.policy.allows_containers {
            report.always_allowed.extend(self.environment.containers.bridges.iter().cloned());
        }
        report.warnings.extend(self.warnings());
        let is_missing = |guard: &&Guard| {
            let list = guard.list.as_str();
            let mut kept_ports = self.policy.retained.lost_lists.ports(list);
            let is_kept = kept_ports.any(|port| guard.overlap(Protocol::Tcp, Ports::one(port)).is_some());
            !is_kept && snapshot.is_some_and(|snapshot| !has_list(snapshot, list))
        };
        report.warnings.extend(self.policy.guards.iter().filter(is_missing).map(|guard| {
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

/// Removes what the gate has left in `directory`.
pub fn forget(directory: &Path) {
    _ = std::fs::remove_file(directory.join(udp_peers::FILE_NAME));
    handover::forget(directory);
    reservations::forget(directory);
}

/// Both come from one policy, so they are the same sets in the same order.
fn element_changes(old: &[Set], new: &[Set], untimed_sets: &[String], now: u64) -> Vec<Change> {
    let changes = old.iter().zip(new).flat_map(|(old, new)| {
        elements::changes(new, !untimed_sets.contains(&new.name), KnownElements::Written(&old.elements, now))
    });
    changes.collect()
}
