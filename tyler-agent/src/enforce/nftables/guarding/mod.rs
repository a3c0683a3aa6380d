//! Drives the firewall with as much of the settings as the lockout check allows, and records what is in force.

mod check;
mod trying;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};
use tyler_spec::{Entry, Guarding, ListName, Report, Verified};

use self::check::Check;
pub use self::check::{ALLOW_LOCKOUT, GuardSettings, preview, settings};
use self::trying::Trying;
use crate::enforce::nftables::firewall::{self, Firewall, Policy, Routed};
use crate::enforce::nftables::guard;
use crate::enforce::nftables::lockout::{self, HeldBack, Kept};
use crate::enforce::nftables::proven::{Proven, Store};
use crate::enforce::{Details, Enforcer, Traffic};
use crate::system::network::{NewRoute, RouteWatch};
use crate::system::state_dir;
use crate::verify;
use crate::verify::has_list;

/// How often a change that is held back is checked again.
const RECHECK_EVERY: Duration = Duration::from_secs(1);
/// Routes come in bursts, which are recorded together.
const GATHER_ROUTES: Duration = Duration::from_secs(1);

pub struct Guards {
    firewall: Firewall,
    check: Check,
    store: Store,
    held_back: Vec<HeldBack>,
    trying: Trying,
    /// How many of the firewall's guards, at their end, are on trial.
    on_trial: usize,
    /// While a change is held back or a list is lost: the snapshot to check it against, and when.
    recheck: Option<(Option<Verified>, Instant)>,
    /// From a start with no cache until the first snapshot, which may lack their lists.
    ssh_members: Vec<(u16, ListName, Vec<Entry>)>,
    saving_error: Option<String>,
    routes_error: Option<String>,
    /// Only while a prefix of interfaces could come to cover an uplink.
    routes: Option<RouteWatch>,
    record_routes_at: Option<Instant>,
    directory: PathBuf,
    /// Whether the process exits once the rules are written, and so will see no new uplink.
    is_brief: bool,
}

impl Guards {
    pub fn for_run(guarding: GuardSettings, directory: &Path) -> anyhow::Result<Self> {
        Self::new(guarding, directory, Firewall::open)
    }

    /// After `uninstall`, which may have been the way out of a lockout, this guards SSH again only as a boot would.
    pub fn for_restore(guarding: GuardSettings, directory: &Path) -> anyhow::Result<Self> {
        let mut guards = Self::new(guarding, directory, Firewall::open_briefly)?;
        if let Some(proven) = &mut guards.check.proven {
            proven.is_from_earlier_boot |= proven.policy.guards.is_empty() && guards.store.is_installed();
        }
        guards.is_brief = true;
        Ok(guards)
    }

    fn new(
        guarding: GuardSettings,
        directory: &Path,
        open: fn(Policy) -> anyhow::Result<Firewall>,
    ) -> anyhow::Result<Self> {
        let mut firewall = open(guarding.policy.clone())?.with_state_dir(directory);
        let check = Check::new(guarding, directory, state_dir::is_writable(directory));
        if !check.may_find_stale_gate {
            firewall.inherit(verify::has_cache(directory), check.ports());
        }
        let routes = check.has_prefixes().then(RouteWatch::open).and_then(|watch| {
            watch.inspect_err(|error| warn!("new routes are noticed only at each check: {error}")).ok()
        });
        Ok(Self {
            firewall,
            check,
            store: Store::new(directory),
            held_back: Vec::new(),
            trying: Trying::new(directory),
            on_trial: 0,
            recheck: None,
            ssh_members: Vec::new(),
            saving_error: None,
            routes_error: None,
            routes,
            record_routes_at: None,
            directory: directory.into(),
            is_brief: false,
        })
    }

    /// Call this before the first write.
    pub fn note_traffic(&mut self, is_wanted: bool) {
        self.firewall.note_traffic(is_wanted);
    }

    pub fn would_hold_back(&self, snapshot: Option<&Verified>) -> bool {
        !self.check.decide(snapshot).1.is_empty()
    }

    /// For a start with no cache, before the gate is written.
    pub fn note_ssh_members(&mut self) {
        let ports = self.check.ports();
        let is_wanted = !self.check.guarding.allow_lockout && !self.check.may_find_stale_gate;
        let proven = self.check.proven.as_ref().filter(|_| is_wanted);
        self.ssh_members = proven.map(|proven| lockout::members_in_gate(&proven.policy, &ports)).unwrap_or_default();
    }

    /// For a snapshot that takes the cached one's place before either is in force.
    pub fn follow_refresh(&mut self, cached: &Verified, new: &Verified) {
        self.check.keep_lost_lists(cached, new);
    }

    pub fn held_back(&self) -> &[HeldBack] {
        &self.held_back
    }

    /// A refusal is recorded before anything else, so that no crash lets the change through at the next boot.
    fn review(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        if let Some(cached) = snapshot.filter(|_| self.check.is_start && !self.check.may_find_stale_gate) {
            self.check.lists_in_gate = firewall::lists_newer_than(cached);
        }
        if let (Some((Some(old), _)), Some(new)) = (&self.recheck, snapshot) {
            self.check.keep_lost_lists(old, new);
        }
        if let (Some(proven), Some(new)) = (&mut self.check.proven, snapshot) {
            for (port, list, members) in self.ssh_members.drain(..).filter(|(_, list, _)| !has_list(new, list.as_str()))
            {
                lockout::keep_lost_list(&mut proven.policy, list.as_str(), port, &members);
            }
        }
        let newly_refused = self.check.check_old_prefixes(snapshot);
        newly_refused.iter().for_each(|port| self.store.set_refusal(*port, Some(Kept::WaysIn)));
        if let Some(old) = &self.check.old_prefixes {
            self.store.mark_old_prefixes(old.are_recorded());
        }
        if !self.is_brief {
            self.trying.follow(&mut self.check, snapshot);
        }
        let (policy, held_back) = self.decide(snapshot);
        let refusals: BTreeMap<u16, Kept> = held_back.iter().map(|held| (held.port, held.kept)).collect();
        let ports = refusals.keys().chain(self.check.refusals.keys());
        for port in ports.filter(|port| refusals.get(port) != self.check.refusals.get(port)) {
            self.store.set_refusal(*port, refusals.get(port).copied());
        }
        let has_changed = self.check.is_start || refusals != self.check.refusals || !newly_refused.is_empty();
        if has_changed || self.is_warning_outdated(&held_back) {
            self.held_back = held_back;
        }
        let may_change = !refusals.is_empty() || !policy.retained.lost_lists.is_empty();
        self.recheck = may_change.then(|| (snapshot.cloned(), Instant::now() + RECHECK_EVERY));
        if self.check.is_start || policy != *self.firewall.policy() {
            self.announce(&policy);
            self.firewall.set_policy(policy)?;
        }
        (self.check.refusals, self.check.is_start) = (refusals, false);
        self.on_trial = self.trying.guards().len();
        Ok(())
    }

    fn decide(&self, snapshot: Option<&Verified>) -> (Policy, Vec<HeldBack>) {
        let (mut policy, held_back) = self.check.decide(snapshot);
        policy.guards.extend(self.trying.guards());
        (policy, held_back)
    }

    /// Where scanners can connect they come and go, and would rewrite the warning each time.
    fn is_warning_outdated(&self, held_back: &[HeldBack]) -> bool {
        let keeps_scanners_out = self.firewall.policy().retained.interfaces.is_empty();
        let names_a_member =
            |held: &&HeldBack| keeps_scanners_out && held.kept != Kept::OpenPort && held.names_a_peer();
        !held_back.iter().map(HeldBack::lasting_facts).eq(self.held_back.iter().map(HeldBack::lasting_facts))
            || held_back.iter().filter(names_a_member).any(|held| !self.held_back.contains(held))
    }

    fn announce(&self, policy: &Policy) {
        if !policy.guards.is_empty() {
            info!("guarding {}", guard::joined(&policy.guards));
        }
        for (list, _) in self.check.proven.iter().flat_map(|proven| proven.policy.retained.lost_lists.iter()) {
            if policy.retained.lost_lists.ports(list).next().is_none() {
                info!("erasing the grants that were kept of the list {list}");
            }
        }
        let before = self.check.proven.as_ref().map_or(&[][..], |proven| &proven.policy.guards);
        let opened = guard::subtract(before, &policy.guards);
        if !opened.is_empty() {
            warn!("NO LONGER guarding {}, which the settings now leave out", guard::joined(&opened));
        }
    }

    /// Call this once the kernel has taken the policy.
    fn record(&mut self) {
        let mut policy = self.firewall.policy().clone();
        policy.guards.truncate(policy.guards.len().saturating_sub(self.on_trial));
        self.saving_error = self.store.save(&policy).err();
        self.check.old_prefixes.take_if(|old| old.is_settled(!self.held_back.is_empty(), self.saving_error.is_none()));
        if self.check.old_prefixes.is_none() {
            self.store.mark_prefixes_checked();
        }
        self.check.proven = Some(Proven { policy, is_from_earlier_boot: false });
    }

    /// `restore` sees too few routes to begin a record for prefixes that were in force before.
    fn record_routes(&mut self) {
        self.record_routes_at = None;
        let policy = self.firewall.policy();
        if !policy.has_prefixes() || (self.is_brief && self.check.routed.is_none()) {
            return;
        }
        let earlier = self.check.routed.take().unwrap_or_default();
        let routed = self.check.routed.insert(earlier.with_current(policy));
        self.routes_error = routed.save(&self.directory).err().map(|error| {
            let consequence = "after a boot, a prefix of interfaces may admit too few or too many until the agent runs";
            format!("cannot record the routes in {}: {error}; {consequence}", self.directory.display())
        });
    }

    fn bound_prefixes(&mut self) {
        let policy = self.firewall.policy();
        let guess = || policy.has_prefixes().then(|| Routed::guess(policy));
        self.firewall.bound_prefixes(self.check.routed.clone().or_else(guess));
    }

    async fn write(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()> {
        self.record_routes();
        if self.is_brief {
            self.bound_prefixes();
        }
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
        self.check.lists_in_gate.clear();
        if self.recheck.is_none() && self.ssh_members.is_empty() {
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

    fn note_connection(&mut self) {
        self.firewall.note_connection();
    }

    fn has_caught_up(&self) -> anyhow::Result<bool> {
        self.firewall.has_caught_up()
    }

    fn has_news(&self) -> bool {
        self.trying.has_news()
    }

    async fn before_exit(&mut self, snapshot: Option<&Verified>) {
        if self.on_trial > 0 {
            self.trying.end();
            if let Err(error) = self.ensure(snapshot).await {
                warn!("a guard that was not confirmed stays until the agent starts again: {error:#}");
            }
        }
        if self.firewall.policy().has_prefixes() {
            self.record_routes();
            self.bound_prefixes();
            info!(
                "until the agent runs again, prefixes of interfaces are limited, in case one comes to cover the uplink"
            );
            if let Err(error) = self.firewall.ensure(snapshot).await {
                warn!("a prefix of interfaces may come to cover a new uplink while no agent runs: {error:#}");
            }
        }
        self.firewall.before_exit(snapshot).await;
    }

    fn take_traffic(&mut self, is_last: bool) -> Traffic {
        let mut traffic = self.firewall.collect_traffic(is_last);
        // Members may be getting in by a port that stays open, or by a way that the settings no longer give.
        traffic.unbroken_since.take_if(|_| !self.held_back.is_empty());
        traffic
    }

    fn needs_old_cache(&self) -> bool {
        let has_lost_lists = |policy: &Policy| !policy.retained.lost_lists.is_empty();
        self.saving_error.is_some()
            && has_lost_lists(self.firewall.policy())
            && !self.store.load().is_some_and(|stored| has_lost_lists(&stored.policy))
    }

    fn doubts_cache(&self) -> bool {
        self.firewall.doubts_cache()
    }

    fn inherited_members(&self) -> Option<&'static str> {
        self.firewall.inherited_members()
    }

    async fn needs_check(&mut self) {
        loop {
            let due = self.recheck.as_ref().map(|(_, due)| *due);
            let trial_ends_at = self.trying.ends_at();
            let (policy, record_at) = (self.firewall.policy().clone(), self.record_routes_at);
            let new_route = async { Some(self.routes.as_ref()?.added(|name| policy.covers_by_prefix(name)).await) };
            tokio::select! {
                () = self.firewall.needs_check() => return,
                () = sleep_until(trial_ends_at.unwrap_or_else(Instant::now)), if trial_ends_at.is_some() => return,
                Some(added) = new_route => {
                    self.record_routes_at.get_or_insert(Instant::now() + GATHER_ROUTES);
                    if added != NewRoute::ToInternet {
                        continue;
                    }
                    if self.check.old_prefixes.is_some() {
                        return;
                    }
                }
                () = sleep_until(record_at.unwrap_or_else(Instant::now)), if record_at.is_some() => {
                    self.record_routes();
                    continue;
                }
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            }
            if let Some((_, due)) = &mut self.recheck {
                *due = Instant::now() + RECHECK_EVERY;
            }
            let (policy, held_back) = self.decide(self.recheck.as_ref().and_then(|(snapshot, _)| snapshot.as_ref()));
            if policy != *self.firewall.policy() || self.is_warning_outdated(&held_back) {
                return;
            }
        }
    }

    fn guarding(&self) -> Guarding {
        let guards = self.firewall.policy().guards.iter().map(ToString::to_string).collect();
        Guarding { guards: Some(guards), turned_away: Some(self.firewall.dropped()), ..Guarding::default() }
    }

    fn details(&self) -> Details {
        let policy = self.firewall.policy();
        let mut details = vec![
            ("enforcer", json!("nftables")),
            ("guards", json!(self.guarding().guards)),
            ("repairs", json!(self.firewall.repairs())),
        ];
        details.extend(self.trying.detail());
        match firewall::inspect(policy) {
            Ok(inspection) => details.extend([("gate", json!(inspection.gate)), ("drops", json!(inspection.drops))]),
            Err(error) => details.push(("gate_error", json!(format!("{error:#}")))),
        }
        details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.warnings.extend(self.held_back.iter().map(ToString::to_string));
        report.warnings.extend(self.trying.warning(self.firewall.policy()));
        let lost = lockout::lost_list_findings(self.firewall.policy());
        report.warnings.extend(lost.map(|(problem, remedy)| format!("{problem}; {remedy}")));
        report.warnings.extend(self.saving_error.clone().or(self.routes_error.clone()));
        self.firewall.describe(snapshot, report);
    }
}
