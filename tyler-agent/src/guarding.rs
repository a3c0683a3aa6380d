//! Drives the firewall with as much of the settings as the lockout check allows, and records what is in force.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};
use tyler_settings::Reader;
use tyler_spec::{Report, Verified};

use crate::enforcer::Enforcer;
use crate::firewall::{self, Firewall, Policy};
use crate::lockout::{self, Facts, HeldBack};
use crate::proven::{Proven, Store};
use crate::settings::ALLOW_LOCKOUT;
use crate::status::Details;
use crate::{clock, guard, network, state, state_dir};

/// How often a change that is held back is checked again.
const RECHECK_EVERY: Duration = Duration::from_secs(1);

/// What `run` and `restore` are told beside where to find snapshots.
pub struct Guarding {
    policy: Policy,
    allow_lockout: bool,
    /// What was doubtful in the settings.
    pub warnings: Vec<String>,
}

pub fn settings(reader: &mut Reader) -> Option<Guarding> {
    let allow_lockout = reader.switch(ALLOW_LOCKOUT.name).unwrap_or(false);
    Some(Guarding { policy: firewall::policy(reader)?, allow_lockout, warnings: reader.warnings().to_vec() })
}

/// What a start would put in force, and what it would hold back. Changes nothing.
pub fn preview(guarding: Guarding, directory: &Path) -> (Policy, Vec<HeldBack>) {
    let check = Check { is_start: false, ..Check::new(guarding, directory, true) };
    check.decide(state::cached(directory).ok().as_ref())
}

/// The wanted policy, and what it is checked against.
struct Check {
    guarding: Guarding,
    /// `None` if guards may have been in force that nothing tells of. Then nobody must be able to keep a port open.
    proven: Option<Proven>,
    ssh_ports: BTreeSet<u16>,
    refused: BTreeSet<u16>,
    is_start: bool,
}

impl Check {
    /// A folder that cannot record a start cannot show that there was none.
    fn new(guarding: Guarding, directory: &Path, can_record: bool) -> Self {
        let store = Store::new(directory);
        let of_this_boot = |policy| Proven { policy, is_from_earlier_boot: false };
        let has_same_guards = |a: &Policy, b: &Policy| {
            guard::subtract(&a.guards, &b.guards).is_empty() && guard::subtract(&b.guards, &a.guards).is_empty()
        };
        let refused = store.refused_ports();
        let proven = match (store.load(), firewall::policy_in_force().ok().flatten()) {
            (Some(stored), in_force) if in_force.as_ref().is_none_or(|it| has_same_guards(it, &stored.policy)) => {
                Some(stored)
            }
            (_, Some(in_force)) => Some(of_this_boot(in_force)),
            _ if store.is_installed() || (!can_record && refused.is_empty()) => None,
            _ => Some(of_this_boot(Policy::default())),
        };
        Self { guarding, proven, ssh_ports: lockout::ssh_ports(), refused, is_start: true }
    }

    fn decide(&self, snapshot: Option<&Verified>) -> (Policy, Vec<HeldBack>) {
        let mut wanted = self.guarding.policy.clone();
        // Early in a boot there are no routes yet.
        let remembered = || self.proven.as_ref().map(|proven| proven.policy.uplinks.clone()).unwrap_or_default();
        wanted.exclude(&Some(network::uplinks()).filter(|found| !found.is_empty()).unwrap_or_else(remembered));
        let proven = self.proven.as_ref().filter(|proven| proven.policy != wanted && !self.guarding.allow_lockout);
        let Some(proven) = proven else { return (wanted, Vec::new()) };
        let facts = Facts {
            ssh_ports: &self.ssh_ports,
            peers: &lockout::peers(&(&self.ssh_ports | &self.refused)),
            refused: &self.refused,
            is_start: self.is_start,
            has_rebooted: proven.is_from_earlier_boot,
            relies_on_host_chain: &|port| firewall::relies_on_host_chain(&proven.policy, port),
            snapshot,
            now: clock::now(),
        };
        lockout::decide(&proven.policy, &wanted, &facts)
    }
}

pub struct Guards {
    firewall: Firewall,
    check: Check,
    store: Store,
    held_back: Vec<HeldBack>,
    /// While a change is held back: the snapshot to check it against, and when.
    recheck: Option<(Option<Verified>, Instant)>,
    saving_error: Option<String>,
}

impl Guards {
    pub fn for_run(guarding: Guarding, directory: &Path) -> anyhow::Result<Self> {
        Self::new(guarding, directory, Firewall::open)
    }

    /// After `uninstall`, which may have been the way out of a lockout, this guards SSH again only as a boot would.
    pub fn for_restore(guarding: Guarding, directory: &Path) -> anyhow::Result<Self> {
        let mut guards = Self::new(guarding, directory, Firewall::open_briefly)?;
        if let Some(proven) = &mut guards.check.proven {
            proven.is_from_earlier_boot |= proven.policy.guards.is_empty() && guards.store.is_installed();
        }
        Ok(guards)
    }

    fn new(guarding: Guarding, directory: &Path, open: fn(Policy) -> anyhow::Result<Firewall>) -> anyhow::Result<Self> {
        let firewall = open(guarding.policy.clone())?;
        let check = Check::new(guarding, directory, state_dir::is_writable(directory));
        Ok(Self {
            firewall,
            check,
            store: Store::new(directory),
            held_back: Vec::new(),
            recheck: None,
            saving_error: None,
        })
    }

    pub fn would_hold_back(&self, snapshot: Option<&Verified>) -> bool {
        !self.check.decide(snapshot).1.is_empty()
    }

    pub fn held_back(&self) -> &[HeldBack] {
        &self.held_back
    }

    pub fn details(&self) -> Details {
        let policy = self.firewall.policy();
        let guards: Vec<String> = policy.guards.iter().map(ToString::to_string).collect();
        let mut details = vec![
            ("enforcer", json!("nftables")),
            ("guards", json!(guards)),
            ("repairs", json!(self.firewall.repairs())),
        ];
        match firewall::inspect(policy) {
            Ok(inspection) => details.extend([("gate", json!(inspection.gate)), ("drops", json!(inspection.drops))]),
            Err(error) => details.push(("gate_error", json!(format!("{error:#}")))),
        }
        details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    /// A refusal is recorded before anything else, so that no crash lets the change through at the next boot.
    fn review(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        let (policy, held_back) = self.check.decide(snapshot);
        let refused: BTreeSet<u16> = held_back.iter().map(|held| held.port).collect();
        for port in refused.symmetric_difference(&self.check.refused) {
            self.store.set_refused(*port, refused.contains(port));
        }
        // Scanners come and go, and would rewrite the warning each time.
        if self.check.is_start || refused != self.check.refused {
            self.held_back = held_back;
        }
        self.recheck = (!refused.is_empty()).then(|| (snapshot.cloned(), Instant::now() + RECHECK_EVERY));
        if self.check.is_start || policy != *self.firewall.policy() {
            self.announce(&policy);
            self.firewall.set_policy(policy)?;
        }
        (self.check.refused, self.check.is_start) = (refused, false);
        Ok(())
    }

    fn announce(&self, policy: &Policy) {
        if !policy.guards.is_empty() {
            info!("guarding {}", guard::joined(&policy.guards));
        }
        let before = self.check.proven.as_ref().map_or(&[][..], |proven| &proven.policy.guards);
        let opened = guard::subtract(before, &policy.guards);
        if !opened.is_empty() {
            warn!("NO LONGER guarding {}, which the settings now leave out", guard::joined(&opened));
        }
    }

    /// Call this once the kernel has taken the policy.
    fn record(&mut self) {
        let policy = self.firewall.policy().clone();
        self.saving_error = self.store.save(&policy).err();
        self.check.proven = Some(Proven { policy, is_from_earlier_boot: false });
    }

    async fn write(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        // A first start whose only guard is held back writes nothing.
        if !self.firewall.policy().guards.is_empty() || self.store.is_installed() {
            self.firewall.ensure(snapshot).await?;
        }
        self.record();
        Ok(())
    }
}

impl Enforcer for Guards {
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()> {
        if self.held_back.is_empty() {
            return self.firewall.enforce(snapshot).await;
        }
        self.review(Some(snapshot))?;
        self.firewall.enforce(snapshot).await?;
        self.record();
        Ok(())
    }

    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        self.review(snapshot)?;
        self.write(snapshot).await
    }

    async fn disturbed(&mut self) {
        loop {
            let Some((snapshot, due)) = &mut self.recheck else { return self.firewall.disturbed().await };
            tokio::select! {
                () = self.firewall.disturbed() => return,
                () = sleep_until(*due) => *due = Instant::now() + RECHECK_EVERY,
            }
            if self.check.decide(snapshot.as_ref()).1.len() != self.held_back.len() {
                return;
            }
        }
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.warnings.extend(self.held_back.iter().map(ToString::to_string));
        report.warnings.extend(self.saving_error.clone());
        self.firewall.describe(snapshot, report);
    }
}
