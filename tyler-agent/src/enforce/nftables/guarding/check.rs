//! The settings that are wanted, and what the lockout check holds them against.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use tyler_settings::{Reader, Setting};
use tyler_spec::{Entry, ListName, Verified};

use crate::enforce::nftables::firewall::{self, HostEffect, Policy, Retained, Routed};
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::lockout::{self, Facts, HeldBack, Kept, OldPrefixes, Peer};
use crate::enforce::nftables::proven::{Proven, Store};
use crate::system::{clock, network};
use crate::verify::SshLists;

pub const ALLOW_LOCKOUT: Setting =
    Setting::switch("ALLOW_LOCKOUT", "Apply these settings even if they shut out an SSH login");

/// What `run` and `restore` are told beside where to find snapshots.
pub struct GuardSettings {
    pub(super) policy: Policy,
    pub(super) allow_lockout: bool,
    /// What was doubtful in the settings.
    pub warnings: Vec<String>,
}

pub fn settings(reader: &mut Reader) -> Option<GuardSettings> {
    let allow_lockout = reader.switch(ALLOW_LOCKOUT.name).unwrap_or(false);
    Some(GuardSettings { policy: firewall::policy(reader)?, allow_lockout, warnings: reader.warnings().to_vec() })
}

impl GuardSettings {
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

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

/// What a start with `snapshot` would put in force, and what it would hold back. Changes nothing.
pub fn preview(guarding: GuardSettings, directory: &Path, snapshot: Option<&Verified>) -> (Policy, Vec<HeldBack>) {
    let mut check = Check { is_start: false, ..Check::new(guarding, directory, true) };
    check.check_old_prefixes(snapshot);
    check.decide(snapshot)
}

/// The wanted policy, and what it is checked against.
pub(super) struct Check {
    pub guarding: GuardSettings,
    /// `None` if guards may have been in force that nothing tells of. Then nobody must be able to keep a port open.
    pub proven: Option<Proven>,
    pub ssh_ports: BTreeSet<u16>,
    pub refusals: BTreeMap<u16, Kept>,
    /// Where prefixes of interfaces have led. `None` if some were in force and nothing tells.
    pub routed: Option<Routed>,
    pub old_prefixes: Option<OldPrefixes>,
    pub may_find_stale_gate: bool,
    pub lists_in_gate: BTreeMap<String, Vec<Entry>>,
    pub is_start: bool,
}

impl Check {
    /// A folder that cannot record a start cannot show that there was none.
    pub fn new(guarding: GuardSettings, directory: &Path, can_record: bool) -> Self {
        let store = Store::new(directory);
        let of_this_boot = |policy| Proven { policy, is_from_earlier_boot: false };
        let (refusals, ssh_ports) = (store.refusals(), lockout::ssh_ports());
        let gate = firewall::policy_in_force().ok().flatten();
        let may_be_uninstalled =
            |proven: &Proven| gate.is_none() && store.has_old_copy() && !proven.is_from_earlier_boot;
        let mut proven = match store.last_in_force(gate.as_ref()) {
            Some(proven) if may_be_uninstalled(&proven) => Some(of_this_boot(Policy::default())),
            Some(proven) => Some(proven),
            None if store.is_installed() && !refusals.is_empty() => {
                Some(of_this_boot(guarding.without_open_ports(&refusals)))
            }
            None if store.is_installed() || (!can_record && refusals.is_empty()) => None,
            None => Some(of_this_boot(Policy::default())),
        };
        let (stored, is_of_first_release) = (store.load(), gate.as_ref().is_some_and(|gate| store.is_upgrade_of(gate)));
        if let Some(proven) = proven.as_mut().filter(|_| is_of_first_release) {
            let ranges = stored.iter().flat_map(|stored| stored.policy.retained.ranges.clone()).collect();
            proven.policy.retained =
                Retained { ports: ssh_ports.clone(), ranges, redirects: true, ..Retained::default() };
            proven.is_from_earlier_boot = false;
        }
        // Earlier releases had prefixes and kept no record of them.
        let had_prefixes = stored.as_ref().or(proven.as_ref().filter(|_| is_of_first_release));
        let can_begin = proven.is_some() && !had_prefixes.is_some_and(|it| it.policy.has_prefixes());
        let routed = Routed::load(directory).or(can_begin.then(Routed::default));
        let routed =
            routed.map(|routed| proven.iter().fold(routed, |it, old| it.after_change(&old.policy, &guarding.policy)));
        let with_old_prefixes = proven.as_ref().filter(|proven| {
            let is_new = |name: &String| name.ends_with('*') && !proven.policy.always_allowed_interfaces.contains(name);
            let are_the_same = !guarding.policy.always_allowed_interfaces.iter().any(is_new);
            // Within the boot of an upgrade, the owner's login may be there to be checked.
            let needs_check = if store.has_old_copy() {
                stored.as_ref().is_some_and(|stored| stored.is_from_earlier_boot)
                    || store.has_old_prefixes()
                    || !lockout::has_login(&ssh_ports)
            } else {
                are_the_same
            };
            proven.policy.has_prefixes() && store.has_unchecked_prefixes() && needs_check
        });
        let last_policy = proven.as_ref().map_or(&guarding.policy, |proven| &proven.policy);
        let are_recorded = with_old_prefixes.is_some();
        let may_be_old = are_recorded || (last_policy.has_prefixes() && store.may_have_unrecorded_prefixes());
        let old_prefixes = may_be_old.then(|| OldPrefixes::new(last_policy, are_recorded, lockout::last_login()));
        let may_find_stale_gate = store.may_be_stale(gate.as_ref());
        Self {
            guarding,
            proven,
            ssh_ports,
            refusals,
            routed,
            old_prefixes,
            may_find_stale_gate,
            lists_in_gate: BTreeMap::new(),
            is_start: true,
        }
    }

    /// Returns the ports on which this holds a change back.
    pub fn check_old_prefixes(&mut self, snapshot: Option<&Verified>) -> Vec<u16> {
        let Some(old) = &mut self.old_prefixes else { return Vec::new() };
        let uplinks = network::uplinks();
        let ports = if let Some(proven) = &mut self.proven {
            old.retain(&mut proven.policy, &uplinks, &self.ssh_ports, snapshot)
        } else {
            let mut policy = self.guarding.policy.clone();
            let ports = old.retain(&mut policy, &uplinks, &self.ssh_ports, snapshot);
            // Whoever is connected may have come while there was no gate, and must not count as admitted.
            policy.exclude(&uplinks.into_iter().collect());
            self.proven = (!ports.is_empty()).then_some(Proven { policy, is_from_earlier_boot: false });
            ports
        };
        self.refusals.extend(ports.iter().map(|port| (*port, Kept::WaysIn)));
        ports
    }

    /// Those of SSH, and those that an earlier check took for such.
    pub fn ports(&self) -> BTreeSet<u16> {
        self.ssh_ports.iter().chain(self.refusals.keys()).copied().collect()
    }

    pub fn has_prefixes(&self) -> bool {
        self.guarding.policy.has_prefixes() || self.proven.as_ref().is_some_and(|it| it.policy.has_prefixes())
    }

    pub fn keep_lost_lists(&mut self, old: &Verified, new: &Verified) {
        let Some(proven) = &mut self.proven else { return };
        for &port in self.ssh_ports.iter().chain(self.refusals.keys()) {
            lockout::keep_lost_lists(&mut proven.policy, port, old, new);
        }
    }

    /// What would be held back of `guards`, if the settings had them too.
    pub fn would_hold_back(&mut self, guards: &[Guard], snapshot: Option<&Verified>) -> Option<HeldBack> {
        let count = self.guarding.policy.guards.len();
        self.guarding.policy.guards.extend_from_slice(guards);
        let (_, held_back) = self.decide(snapshot);
        self.guarding.policy.guards.truncate(count);
        held_back.into_iter().find(|held| guards.iter().any(|guard| guard.covers_tcp(held.port)))
    }

    /// Takes `guards` as wanted, and as proven by a login that has passed them.
    pub fn adopt(&mut self, guards: &[Guard]) {
        for policy in self.proven.iter_mut().map(|it| &mut it.policy).chain([&mut self.guarding.policy]) {
            let new: Vec<_> = guards.iter().filter(|guard| !policy.guards.contains(guard)).cloned().collect();
            policy.guards.extend(new);
        }
    }

    pub fn decide(&self, snapshot: Option<&Verified>) -> (Policy, Vec<HeldBack>) {
        let ssh_ports = self.ports();
        let peers = LazyCell::new(|| lockout::peers(&ssh_ports));
        let (mut policy, held_back) = self.check_settings(snapshot, || &peers);
        if let Some(proven) = self.proven.as_ref().filter(|proven| !proven.policy.retained.lost_lists.is_empty()) {
            let replacement = lockout::ListReplacement {
                in_force: &policy,
                wanted: &self.guarding.policy,
                peers: &peers,
                knows_logins: lockout::knows_logins(),
                ssh_ports: &ssh_ports,
                snapshot,
                allow_lockout: self.guarding.allow_lockout,
                now: clock::now(),
            };
            policy.retained.lost_lists = replacement.what_stays_of(&proven.policy.retained.lost_lists);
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
            lists_in_gate: &self.lists_in_gate,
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
        match firewall::host_effect(&proven.policy, wanted, port) {
            HostEffect::Shuts => true,
            HostEffect::NeedsChange => false,
            HostEffect::Opens => was_found && !is_restart,
            // A firewall that was only stopped returns at the next boot.
            HostEffect::NotLoaded => was_found,
        }
    }
}
