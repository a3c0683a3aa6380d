//! Drives the firewall with as much of the settings as the lockout check allows, and records what is in force.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};
use tyler_settings::Reader;
use tyler_spec::{Entry, ListName, Report, Verified};

use crate::enforcer::{Enforcer, brings};
use crate::firewall::{self, Firewall, HostOutlook, Policy, Retained, Routed};
use crate::guard::{self, Guard};
use crate::lockout::{self, Facts, HeldBack, Kept, OldPrefixes, Peer};
use crate::network::{self, NewRoute, RouteWatch};
use crate::proven::{Proven, Store};
use crate::settings::ALLOW_LOCKOUT;
use crate::state::SshLists;
use crate::status::Details;
use crate::{clock, state, state_dir};

/// How often a change that is held back is checked again.
const RECHECK_EVERY: Duration = Duration::from_secs(1);
/// Routes come in bursts, which are recorded together.
const GATHER_ROUTES: Duration = Duration::from_secs(1);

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

impl Guarding {
    /// The lists that a new API key must bring for its snapshots to count.
    pub fn ssh_lists(&self, directory: &Path) -> SshLists {
        let (wanted, store, allow_lockout) = (self.policy.clone(), Store::new(directory), self.allow_lockout);
        Box::new(move |old, new| {
            let in_force = store.load().map(|proven| proven.policy).unwrap_or_default();
            let ports = lockout::ssh_ports().into_iter().filter(|_| !allow_lockout).collect();
            lockout::needed_lists(&ports, (&in_force, old), (&wanted, new))
        })
    }

    /// Whether nothing is to be guarded but ports on which the guard is held back.
    pub fn is_held_back_whole(&self, directory: &Path) -> bool {
        self.without_open_ports(&Store::new(directory).refusals()).guards.is_empty()
    }

    fn without_open_ports(&self, refusals: &BTreeMap<u16, Kept>) -> Policy {
        let open = refusals.iter().filter(|(_, kept)| **kept == Kept::OpenPort);
        let open: Vec<_> = open.map(|(port, _)| Guard::on_tcp(*port, ListName::default())).collect();
        Policy { guards: guard::subtract(&self.policy.guards, &open), ..self.policy.clone() }
    }
}

/// What a start would put in force, and what it would hold back. Changes nothing.
pub fn preview(guarding: Guarding, directory: &Path) -> (Policy, Vec<HeldBack>) {
    let mut check = Check { is_start: false, ..Check::new(guarding, directory, true) };
    check.check_old_prefixes();
    check.decide(state::cached(directory).ok().as_ref())
}

/// The wanted policy, and what it is checked against.
struct Check {
    guarding: Guarding,
    /// `None` if guards may have been in force that nothing tells of. Then nobody must be able to keep a port open.
    proven: Option<Proven>,
    ssh_ports: BTreeSet<u16>,
    refusals: BTreeMap<u16, Kept>,
    /// Where prefixes of interfaces have led. `None` if some were in force and nothing tells.
    routed: Option<Routed>,
    old_prefixes: Option<OldPrefixes>,
    is_start: bool,
}

impl Check {
    /// A folder that cannot record a start cannot show that there was none.
    fn new(guarding: Guarding, directory: &Path, can_record: bool) -> Self {
        let store = Store::new(directory);
        let of_this_boot = |policy| Proven { policy, is_from_earlier_boot: false };
        let (refusals, ssh_ports) = (store.refusals(), lockout::ssh_ports());
        let gate = firewall::policy_in_force().ok().flatten();
        let may_be_uninstalled =
            |proven: &Proven| gate.is_none() && store.has_old_copy() && !proven.is_from_earlier_boot;
        // Release 0.1.0 recorded no settings unless its unit did, so these are taken for its own.
        let has_unrecorded_prefixes = guarding.policy.has_prefixes()
            && gate.is_none()
            && can_record
            && refusals.is_empty()
            && store.has_no_record()
            && Routed::load(directory).is_none();
        let mut proven = match store.last_in_force(gate.as_ref()) {
            None if has_unrecorded_prefixes => {
                Some(Proven { policy: guarding.policy.clone(), is_from_earlier_boot: true })
            }
            Some(proven) if may_be_uninstalled(&proven) => Some(of_this_boot(Policy::default())),
            Some(proven) => Some(proven),
            None if store.is_installed() && !refusals.is_empty() => {
                Some(of_this_boot(guarding.without_open_ports(&refusals)))
            }
            None if store.is_installed() || (!can_record && refusals.is_empty()) => None,
            None => Some(of_this_boot(Policy::default())),
        };
        let (stored, is_of_first_release) = (store.load(), gate.is_some_and(|gate| gate.is_of_first_release));
        if let Some(proven) = proven.as_mut().filter(|_| is_of_first_release) {
            let ranges = stored.iter().flat_map(|stored| stored.policy.retained.ranges.clone()).collect();
            proven.policy.retained =
                Retained { ports: ssh_ports.clone(), ranges, redirects: true, ..Retained::default() };
            proven.is_from_earlier_boot = false;
        }
        // Earlier releases had prefixes and kept no record of them.
        let had_prefixes =
            stored.as_ref().or(proven.as_ref().filter(|_| is_of_first_release || has_unrecorded_prefixes));
        let can_begin = proven.is_some() && !had_prefixes.is_some_and(|it| it.policy.has_prefixes());
        let routed = Routed::load(directory).or(can_begin.then(Routed::default));
        let routed =
            routed.map(|routed| proven.iter().fold(routed, |it, old| it.after_change(&old.policy, &guarding.policy)));
        let with_old_prefixes = proven.as_ref().filter(|proven| {
            let is_new = |name: &String| name.ends_with('*') && !proven.policy.always_allowed_interfaces.contains(name);
            let are_the_same = !guarding.policy.always_allowed_interfaces.iter().any(is_new);
            // Within the boot of an upgrade, the owner's login is there to be checked.
            let needs_check = if store.has_old_copy() {
                stored.as_ref().is_some_and(|stored| stored.is_from_earlier_boot) || store.has_old_prefixes()
            } else {
                are_the_same
            };
            has_unrecorded_prefixes || (proven.policy.has_prefixes() && store.has_unchecked_prefixes() && needs_check)
        });
        let old_prefixes = with_old_prefixes.map(|proven| OldPrefixes::new(&proven.policy));
        Self { guarding, proven, ssh_ports, refusals, routed, old_prefixes, is_start: true }
    }

    /// Returns the ports on which this holds a change back.
    fn check_old_prefixes(&mut self) -> Vec<u16> {
        let (Some(old), Some(proven)) = (&mut self.old_prefixes, &mut self.proven) else { return Vec::new() };
        let ports = old.retain(&mut proven.policy, &network::uplinks(), &self.ssh_ports);
        self.refusals.extend(ports.iter().map(|port| (*port, Kept::WaysIn)));
        ports
    }

    /// Those of SSH, and those that an earlier check took for such.
    fn ports(&self) -> BTreeSet<u16> {
        self.ssh_ports.iter().chain(self.refusals.keys()).copied().collect()
    }

    /// After a boot the gate may come from a saved ruleset, and admit those who were revoked since.
    /// A folder that cannot be written may only have missed this boot.
    fn may_find_stale_gate(&self, directory: &Path) -> bool {
        self.proven.as_ref().is_some_and(|proven| proven.is_from_earlier_boot) && state_dir::is_writable(directory)
    }

    fn has_prefixes(&self) -> bool {
        self.guarding.policy.has_prefixes() || self.proven.as_ref().is_some_and(|it| it.policy.has_prefixes())
    }

    fn keep_lost_lists(&mut self, old: &Verified, new: &Verified) {
        let Some(proven) = &mut self.proven else { return };
        for &port in self.ssh_ports.iter().chain(self.refusals.keys()) {
            lockout::keep_lost_lists(&mut proven.policy, port, old, new);
        }
    }

    fn decide(&self, snapshot: Option<&Verified>) -> (Policy, Vec<HeldBack>) {
        let ssh_ports = self.ports();
        let peers = LazyCell::new(|| lockout::peers(&ssh_ports));
        let (mut policy, held_back) = self.check_settings(snapshot, || &peers);
        if let Some(proven) = self.proven.as_ref().filter(|proven| !proven.policy.retained.lost_lists.is_empty()) {
            let succession = lockout::Succession {
                in_force: &policy,
                wanted: &self.guarding.policy,
                peers: &peers,
                knows_logins: lockout::knows_logins(),
                ssh_ports: &ssh_ports,
                snapshot,
                allow_lockout: self.guarding.allow_lockout,
                now: clock::now(),
            };
            policy.retained.lost_lists = succession.what_stays_of(&proven.policy.retained.lost_lists);
        }
        (policy, held_back)
    }

    fn check_settings<'a>(
        &self,
        snapshot: Option<&Verified>,
        peers: impl FnOnce() -> &'a [Peer],
    ) -> (Policy, Vec<HeldBack>) {
        let mut wanted = self.guarding.policy.clone();
        // Routes come and go, as in a boot or while a link is down.
        let remembered = self.proven.iter().flat_map(|proven| proven.policy.uplinks.clone());
        let uplinks = remembered.chain(self.has_prefixes().then(network::uplinks).unwrap_or_default()).collect();
        wanted.exclude(&uplinks);
        let proven = self.proven.as_ref().filter(|proven| proven.policy != wanted && !self.guarding.allow_lockout);
        let Some(proven) = proven else { return (wanted, Vec::new()) };
        let refused = self.refusals.keys().copied().collect();
        let facts = Facts {
            ssh_ports: &self.ssh_ports,
            peers: peers(),
            knows_logins: lockout::knows_logins(),
            uplinks: &uplinks,
            routed: self.routed.as_ref(),
            refused: &refused,
            has_rebooted: proven.is_from_earlier_boot,
            shuts_port: &|port| self.shuts_port(proven, &wanted, port),
            snapshot,
            lost_lists: &proven.policy.retained.lost_lists,
            now: clock::now(),
        };
        lockout::decide(&proven.policy, &wanted, &facts)
    }

    /// The host's rules are absent or partial in a boot or a reload, so only a restart undoes an earlier finding.
    fn shuts_port(&self, proven: &Proven, wanted: &Policy, port: u16) -> bool {
        if proven.policy.host == wanted.host && wanted.guards_on(port).next().is_some() {
            return false;
        }
        let was_found = self.refusals.get(&port) == Some(&Kept::HostChain);
        let is_restart = self.is_start && !proven.is_from_earlier_boot;
        match firewall::host_outlook(&proven.policy, wanted, port) {
            HostOutlook::Shuts => true,
            HostOutlook::NeedsChange => false,
            HostOutlook::Opens => was_found && !is_restart,
            // A firewall that was only stopped returns at the next boot.
            HostOutlook::NotLoaded => was_found,
        }
    }
}

pub struct Guards {
    firewall: Firewall,
    check: Check,
    store: Store,
    held_back: Vec<HeldBack>,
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
    pub fn for_run(guarding: Guarding, directory: &Path) -> anyhow::Result<Self> {
        Self::new(guarding, directory, Firewall::open)
    }

    /// After `uninstall`, which may have been the way out of a lockout, this guards SSH again only as a boot would.
    pub fn for_restore(guarding: Guarding, directory: &Path) -> anyhow::Result<Self> {
        let mut guards = Self::new(guarding, directory, Firewall::open_briefly)?;
        if let Some(proven) = &mut guards.check.proven {
            proven.is_from_earlier_boot |= proven.policy.guards.is_empty() && guards.store.is_installed();
        }
        guards.is_brief = true;
        Ok(guards)
    }

    fn new(guarding: Guarding, directory: &Path, open: fn(Policy) -> anyhow::Result<Firewall>) -> anyhow::Result<Self> {
        let mut firewall = open(guarding.policy.clone())?.with_state_dir(directory);
        let check = Check::new(guarding, directory, state_dir::is_writable(directory));
        if !check.may_find_stale_gate(directory) {
            firewall.inherit(state::has_cache(directory), check.ports());
        }
        let routes = check.has_prefixes().then(RouteWatch::open).and_then(|watch| {
            watch.inspect_err(|error| warn!("new routes are noticed only at each check: {error}")).ok()
        });
        Ok(Self {
            firewall,
            check,
            store: Store::new(directory),
            held_back: Vec::new(),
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

    pub fn would_hold_back(&self, snapshot: Option<&Verified>) -> bool {
        !self.check.decide(snapshot).1.is_empty()
    }

    /// For a start with no cache, before the gate is written.
    pub fn note_ssh_members(&mut self) {
        let ports = self.check.ports();
        let is_wanted = !self.check.guarding.allow_lockout && !self.check.may_find_stale_gate(&self.directory);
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
        if let (Some((Some(old), _)), Some(new)) = (&self.recheck, snapshot) {
            self.check.keep_lost_lists(old, new);
        }
        if let (Some(proven), Some(new)) = (&mut self.check.proven, snapshot) {
            for (port, list, members) in self.ssh_members.drain(..).filter(|(_, list, _)| !brings(new, list.as_str())) {
                lockout::keep_lost_list(&mut proven.policy, list.as_str(), port, &members);
            }
        }
        let newly_refused = self.check.check_old_prefixes();
        newly_refused.iter().for_each(|port| self.store.set_refusal(*port, Some(Kept::WaysIn)));
        if self.check.old_prefixes.is_some() {
            self.store.mark_old_prefixes();
        }
        let (policy, held_back) = self.check.decide(snapshot);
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
        Ok(())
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
        let policy = self.firewall.policy().clone();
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
            let outlook = "after a boot, a prefix of interfaces may admit too few or too many until the agent runs";
            format!("cannot record the routes in {}: {error}; {outlook}", self.directory.display())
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

    async fn before_exit(&mut self, snapshot: Option<&Verified>) {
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

    fn needs_old_cache(&self) -> bool {
        let has_lost_lists = |policy: &Policy| !policy.retained.lost_lists.is_empty();
        self.saving_error.is_some()
            && has_lost_lists(self.firewall.policy())
            && !self.store.load().is_some_and(|stored| has_lost_lists(&stored.policy))
    }

    fn inherited_members(&self) -> Option<&'static str> {
        self.firewall.inherited_members()
    }

    async fn disturbed(&mut self) {
        loop {
            let due = self.recheck.as_ref().map(|(_, due)| *due);
            let (policy, record_at) = (self.firewall.policy().clone(), self.record_routes_at);
            let new_route = async { Some(self.routes.as_ref()?.added(|name| policy.covers_by_prefix(name)).await) };
            tokio::select! {
                () = self.firewall.disturbed() => return,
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
            let snapshot = self.recheck.as_mut().and_then(|(snapshot, due)| {
                *due = Instant::now() + RECHECK_EVERY;
                snapshot.as_ref()
            });
            let (policy, held_back) = self.check.decide(snapshot);
            if policy != *self.firewall.policy() || self.is_warning_outdated(&held_back) {
                return;
            }
        }
    }

    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report) {
        report.warnings.extend(self.held_back.iter().map(ToString::to_string));
        let lost = lockout::lost_list_findings(self.firewall.policy());
        report.warnings.extend(lost.map(|(problem, remedy)| format!("{problem}; {remedy}")));
        report.warnings.extend(self.saving_error.clone().or(self.routes_error.clone()));
        self.firewall.describe(snapshot, report);
    }
}
