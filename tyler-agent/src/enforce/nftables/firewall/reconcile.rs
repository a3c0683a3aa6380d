//! The check: reads the kernel's ruleset and corrects whatever differs from the plan.

use std::time::Instant;

use tracing::{debug, info, warn};
use tyler_spec::Verified;

use super::containers::Containers;
use super::inheritance::Inheritance;
use super::long_sets::Assumed;
use super::netlink::{Error, EventScope};
use super::plan::{self, Environment, HostForm};
use super::ruleset::{Change, GatePart, HeldSet, HeldTable, HostPart, Table, TableState, guarding};
use super::{Firewall, Written, host, host_names, notes, withdrawals};
use crate::system::clock;

/// A write fails if another program changes the ruleset under it. The last attempt trusts nothing that it has read.
const ATTEMPTS: usize = 4;

impl Firewall {
    pub(super) fn reconcile(&mut self, snapshot: Option<&Verified>) -> Result<(), Error> {
        self.reconcile_assuming(snapshot, Assumed::default())
    }

    pub(super) fn reconcile_assuming(
        &mut self,
        snapshot: Option<&Verified>,
        mut assumed: Assumed,
    ) -> Result<(), Error> {
        let (unbroken_since, was_shared) = (self.usage.unbroken_since.take(), self.usage.is_list_shared);
        if self.policy.own_gate && self.available.is_none() {
            self.available = Some(self.writer.best_protection()?);
        }
        if self.repairs.is_none() {
            // The gate that an earlier agent left may have to be made anew.
            self.exchange_peers();
        }
        let (commits, is_start) = (self.writer.commits, self.long.are_unproven);
        for attempt in 1..=ATTEMPTS {
            match self.correct(snapshot, &mut assumed, attempt == ATTEMPTS) {
                Err(error) if attempt == ATTEMPTS => return Err(error),
                Err(error @ Error::Owned(_)) => return Err(error),
                Err(Error::NoLabels) => self.environment.lacks_labels = true,
                Err(error) => debug!("the ruleset could not be corrected at attempt {attempt}: {error}"),
                Ok(()) => break,
            }
            assumed = Assumed::default();
        }
        self.exchange_peers();
        let has_changed = self.writer.commits != commits;
        if has_changed {
            info!("brought the ruleset in line with the plan");
        }
        self.read_what_was_assumed(&assumed, has_changed);
        let is_unbroken = !self.writer.netlink.take_disturbance() && !has_changed && !was_shared;
        self.usage.unbroken_since = unbroken_since.filter(|_| is_unbroken).or_else(|| Some(Instant::now()));
        let is_repair = !std::mem::take(&mut self.has_new_policy) && has_changed && !is_start;
        self.repairs = Some(self.repairs.map_or(0, |count| count + u64::from(is_repair)));
        match self.writer.netlink.read_drops() {
            Ok(readings) => self.drops.follow(readings),
            Err(error) => debug!("dropped packets are counted at the next check: {error}"),
        }
        if self.survey() {
            // The survey took in events that the correction came too early for.
            self.writer.netlink.raise(EventScope::Neighbours);
        }
        Ok(())
    }

    /// The gate comes first, so that trouble in the host's table cannot hold it back.
    fn correct(
        &mut self,
        snapshot: Option<&Verified>,
        assumed: &mut Assumed,
        is_last_attempt: bool,
    ) -> Result<(), Error> {
        // What a start has only assumed cannot tell the operator's addresses from members of an older snapshot.
        let last_written = self.written.take().and_then(|it| it.ruleset.host).filter(|_| !self.long.are_unproven);
        let checked_at = (Instant::now(), clock::now_ms());
        let held = match self.read_assuming(assumed) {
            Err(error) if is_last_attempt => {
                let wanted = self.plan_from_scratch(snapshot, clock::now());
                self.writer.replace_gate(&wanted.gate, self.protection())?;
                self.host_trouble = Some(format!("the gate was replaced, but the host chain was not checked: {error}"));
                return Ok(());
            }
            held => held?,
        };
        if let Some(theirs) =
            held.iter().find(|it| it.table.is_gate_or_copy() && it.state == TableState::OwnedByAnother)
        {
            return Err(Error::Owned(theirs.table.clone()));
        }
        self.read_environment(&held, snapshot);
        let mut wanted = self.plan_from_scratch(snapshot, clock::now());
        let withdraws = |wanted: &GatePart| guarding(&held).is_some_and(|gate| withdrawals::are_due(gate, wanted));
        self.environment.note_withdrawal(&mut wanted.gate, snapshot, withdraws);
        match self.writer.repair_gate(&wanted.gate, &held, self.protection()) {
            Err(_) if is_last_attempt => self.writer.replace_gate(&wanted.gate, self.protection())?,
            outcome => outcome?,
        }

        let home = wanted.host.as_ref().and_then(|part| {
            host::home(part, &held).filter(|home| host_names::conflict(&self.policy, part, home).is_none())
        });
        self.usage.follow_host(wanted.host.as_ref().zip(home));
        let mut repair = host::repair(wanted.host.as_ref().filter(|_| home.is_some()), &held, is_last_attempt);
        if let Some(home) = home {
            repair.switch.extend(self.hand_back(last_written, snapshot, home));
        }
        self.host_trouble = None;
        let untimed =
            |home: &HeldTable| home.sets.iter().filter(|set| !set.has_timeouts).map(|set| set.name.clone()).collect();
        let untimed_host_sets: Option<Vec<String>> = home.map(untimed);
        match self.writer.repair_host(repair, |table, name| wanted.timed_set(table, name, untimed_host_sets.as_deref()))
        {
            Err(error) if is_last_attempt => {
                self.host_trouble = Some(format!("the host chain is out of date, which may shut members out: {error}"));
                return Ok(());
            }
            outcome => outcome?,
        }
        self.displaced.keep_only(wanted.host.as_ref());
        self.written = Some(Written { ruleset: wanted, untimed_host_sets, checked_at });
        Ok(())
    }

    /// Fits the environment to what other programs have made.
    fn read_environment(&mut self, held: &[HeldTable], snapshot: Option<&Verified>) {
        if let Some((inheritance, gate)) = self.inheritance.take().zip(guarding(held)) {
            self.inherit_from(gate, &inheritance, snapshot);
        }
        let noted = || withdrawals::noted(guarding(held)?).max_by_key(|note| note.version);
        self.environment.withdrawal = self.environment.withdrawal.or_else(noted);
        self.usage.follow(held);
        self.environment.containers = Containers::find(&self.policy.guards, held);
        self.environment.notes = notes::chain_names(self.writer.state_dir.as_deref(), held);
        let (script, directory) = (self.writer.netlink.script(), self.writer.state_dir.as_deref());
        let Some((form, reserved)) = self.reservations.choose(&self.policy, held, script, directory) else { return };
        if form == HostForm::Renamed && self.environment.host_form != form {
            info!(
                "the name in NFT_SET is yours, or may be once your rules are loaded, so the agent's sets begin with tyler_"
            );
        }
        (self.environment.host_form, self.environment.reserved_names) = (form, reserved);
    }

    fn inherit_from(&mut self, gate: &HeldTable, inheritance: &Inheritance, cached: Option<&Verified>) {
        let sets: Vec<_> = match cached {
            None => {
                self.inherited_in_words = Some(inheritance.in_words());
                let includes = |set: &&HeldSet| inheritance.includes(&set.name, &self.policy);
                gate.sets.iter().filter(|set| includes(set) && !set.elements.is_empty()).collect()
            }
            Some(cached) if withdrawals::outdate(gate, cached) => {
                // A running agent logs the warnings that it reports.
                if self.is_brief {
                    warn!("{}", withdrawals::OUTDATED_CACHE);
                }
                self.environment.outdated = Some(cached.version());
                gate.sets.iter().filter(|set| withdrawals::replaces_cache(set, gate)).collect()
            }
            Some(_) => Vec::new(),
        };
        self.environment.inherited = sets.into_iter().map(|set| (set.name.clone(), set.elements.clone())).collect();
    }

    /// What returns a set to the operator, if the agent has been filling one that turns out to be theirs.
    fn hand_back(
        &mut self,
        last_written: Option<HostPart>,
        snapshot: Option<&Verified>,
        home: &HeldTable,
    ) -> Vec<(Table, Change)> {
        let is_renamed = self.environment.host_form == HostForm::Renamed;
        let as_named = || plan::plan(&self.policy, &Environment::default(), snapshot, clock::now()).host;
        let written = last_written.or_else(|| as_named().filter(|_| is_renamed));
        let Some((named, written)) = plan::host_outline(&self.policy, HostForm::Named).zip(written) else {
            return Vec::new();
        };
        self.displaced.note(&named, &written, home);
        if is_renamed { self.displaced.hand_back(&named, home) } else { Vec::new() }
    }
}
