//! The commands that change the firewall: `run`, `restore` and `uninstall`.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tracing::{error, info, warn};

use crate::enforce::nftables::firewall::{self, Firewall, Policy, Retained, Routed};
use crate::enforce::nftables::guard;
use crate::enforce::nftables::guarding::{GuardSettings, Guards};
use crate::enforce::nftables::lockout::{self, Lockout, OldPrefixes};
use crate::enforce::nftables::proven::Store;
use crate::enforce::nftables::trial::Trial;
use crate::privsep::Isolation;
use crate::report::usage::SavedUsage;
use crate::run::settings::SyncSettings;
use crate::run::start;
use crate::system::network;
use crate::system::state_dir::{self, StateDir};
use crate::verify::State;
use crate::{run, verify};

pub async fn run(mut sync: SyncSettings, guarding: GuardSettings) -> anyhow::Result<()> {
    let claim = StateDir::claim(sync.state.directory());
    if claim.is_err() && is_gate_missing() {
        fall_back(sync.state.directory(), None).await;
    }
    let directory = claim?;
    sync.state.ssh_lists = guarding.ssh_lists(directory.path());
    let store = Store::new(directory.path());
    let mut guards = Guards::for_run(guarding, directory.path())?;
    guards.note_traffic(sync.usage_interval.is_some());
    let mut held = sync.state.restore();
    if held.snapshot.is_err() {
        guards.note_ssh_members();
    }
    let is_first = !store.is_installed() && is_gate_missing();
    let needs_grant = !store.is_installed() && guards.would_hold_back(held.snapshot.as_ref().ok());
    if needs_grant || (held.snapshot.is_ok() && is_cache_suspect(directory.path())) {
        let cached = held.snapshot.clone();
        start::refresh(&sync, &mut held).await;
        if let (Ok(cached), Ok(new)) = (&cached, &held.snapshot) {
            guards.follow_refresh(cached, new);
        }
    }
    let stop = run::stop_signal()?;
    // Before anything else that can fail, so that no other fault leaves the ports open.
    if let Err(error) = start::enforce(&mut held, &mut guards).await {
        drop((guards, directory));
        if !is_first {
            fall_back(sync.state.directory(), None).await;
        }
        return Err(error);
    }
    if !store.is_installed() && !guards.held_back().is_empty() {
        if let (Some((document, checked_with)), Ok(snapshot)) = (&held.unsaved, &held.snapshot) {
            _ = sync.state.save(document, checked_with, snapshot).inspect_err(|warning| warn!("{warning}"));
        }
        return Err(Lockout(guards.held_back().to_vec()).into());
    }
    store.mark_installed();
    run::run(sync, &directory, held, guards, Isolation::Process, stop).await
}

pub async fn restore(directory: &Path, guarding: GuardSettings) -> anyhow::Result<()> {
    let shown = directory.display();
    let Ok(_claim) = StateDir::claim(directory) else {
        // An agent whose only guard is held back keeps no gate either.
        if is_gate_missing() && !guarding.is_held_back_whole(directory) {
            let state = if fall_back(directory, None).await { "guarded as they last were" } else { "NOT guarded" };
            bail!(
                "the ports are {state}: {shown} is held by a tyler-agent that keeps no gate, such as `proxy` or \
                 `tailnet`; give each its own STATE_DIR"
            );
        }
        info!("an agent is running on {shown} and keeps the rules; there is nothing to restore");
        return Ok(());
    };
    if is_cache_suspect(directory) {
        warn!("{shown} cannot be written, so its cache may be out of date; the gate in the kernel stays as it is");
        return Ok(());
    }
    let mut guards = Guards::for_restore(guarding, directory)?;
    start::enforce_cached(verify::cached(directory), &mut guards).await?;
    ensure!(guards.held_back().is_empty(), Lockout(guards.held_back().to_vec()));
    Store::new(directory).mark_installed();
    Ok(())
}

/// Enforces the proven policy, for a start that cannot use its settings. Returns whether there is one in force.
/// `spare` serves a host whose last agent, of release 0.1.0, recorded none.
pub async fn fall_back(directory: &Path, spare: Option<Policy>) -> bool {
    let store = Store::new(directory);
    let gate = firewall::policy_in_force().ok().flatten();
    // A gate alone does not tell where its host chain goes, and needs no help.
    let proven = store.load().and_then(|_| store.last_in_force(gate.as_ref()));
    let (may_be_stale, is_upgrade) =
        (store.may_be_stale(gate.as_ref()), gate.is_some_and(|it| store.is_upgrade_of(&it)));
    let spare = || spare.filter(|_| store.is_installed() && (may_be_stale || is_gate_missing()));
    let policy = proven.map(|proven| proven.policy).or_else(spare);
    let may_hold_trial = || Trial::load(directory).is_some() && !is_gate_missing();
    let Some(mut policy) = policy.filter(|policy| !policy.guards.is_empty() || may_hold_trial()) else {
        return store.is_installed() && !is_gate_missing();
    };
    let claim = StateDir::claim(directory);
    // The folder's holder may be a proxy, which keeps no gate. A gate of release 0.1.0 lets in more than its
    // replacement would, and only a start with sound settings can check that. A stale one must go all the same.
    if !is_gate_missing() && (claim.is_err() || (is_upgrade && !may_be_stale)) {
        return true;
    }
    if is_cache_suspect(directory) {
        return true;
    }
    if is_upgrade {
        policy.retained = Retained { ports: lockout::ssh_ports(), redirects: true, ..policy.retained };
    }
    let mut routed = Routed::load(directory);
    if policy.has_prefixes() {
        limit_prefixes(&mut policy, &mut routed, directory);
    }
    let guards = guard::joined(&policy.guards);
    let enforce = async {
        let mut firewall = Firewall::open_briefly(policy)?.with_state_dir(directory);
        if !may_be_stale {
            firewall.inherit(verify::has_cache(directory), lockout::ssh_ports());
        }
        firewall.bound_prefixes(routed);
        start::enforce_cached(verify::cached(directory), &mut firewall).await
    };
    let outcome = enforce.await;
    match &outcome {
        Ok(()) => warn!("guarding {guards} by the last settings that worked, since these cannot be used"),
        Err(error) => error!("cannot guard {guards} by the last settings that worked: {error:#}"),
    }
    outcome.is_ok()
}

/// Keeps the internet from coming in by a prefix of interfaces, with no lockout check to go by.
fn limit_prefixes(policy: &mut Policy, routed: &mut Option<Routed>, directory: &Path) {
    let (store, uplinks) = (Store::new(directory), network::uplinks());
    let cached = || verify::cached(directory).ok();
    // No grant can arrive while the settings are bad, so doubt about old prefixes must not shut the owner out.
    if store.has_unchecked_prefixes() {
        if uplinks.is_empty() {
            let until = "until the agent is started with the network up";
            return warn!("{until}, a prefix in ALWAYS_ALLOW_INTERFACES admits EVERYONE if it covers the uplink");
        }
        let mut old = OldPrefixes::new(policy, true, lockout::last_login());
        for port in old.retain(policy, &uplinks, &lockout::ssh_ports(), cached().as_ref()) {
            let why = "a prefix in ALWAYS_ALLOW_INTERFACES covers the uplink, and you may rely on that";
            warn!("until the settings are mended, port {port} stays open to EVERYONE: {why}");
        }
    } else if store.may_have_unrecorded_prefixes() {
        let mut old = OldPrefixes::new(policy, false, lockout::last_login());
        if uplinks.is_empty() {
            old.retain_last_login(policy, &lockout::ssh_ports(), cached().as_ref());
        } else {
            old.retain(policy, &uplinks, &lockout::ssh_ports(), cached().as_ref());
        }
    }
    // A bounded prefix keeps the internet out already, and an owner nearby in.
    let is_open = |name: &String| routed.as_ref().is_none_or(|routed| routed.unbounded().any(|it| it == name));
    policy.exclude(&policy.uplinks.iter().cloned().chain(uplinks.into_iter().filter(is_open)).collect());
    routed.get_or_insert_with(|| Routed::guess(policy));
}

/// `installed` is the folder that the package's settings name, if none were given.
pub fn uninstall(directory: &Path, installed: Option<PathBuf>) -> anyhow::Result<()> {
    // No agent holds a folder that is not there, and claiming it would make it.
    let mut folders: BTreeSet<PathBuf> = state_dirs_of_gate().collect();
    let is_named_by_gate = !folders.is_empty();
    let installed = installed.filter(|folder| !is_named_by_gate && has_guards(folder));
    folders.extend(installed.and_then(|folder| folder.canonicalize().ok()));
    folders.extend(directory.canonicalize());
    let _claims = folders.iter().map(|folder| StateDir::claim(folder)).collect::<Result<Vec<_>, _>>()?;
    let recorded = folders.iter().filter_map(|folder| Store::new(folder).load()).flat_map(|it| it.policy.guards);
    let removal = firewall::uninstall(&recorded.collect::<Vec<_>>()).context("cannot remove the rules")?;
    let has_run_in = |folder: &&PathBuf| Store::new(folder).load().is_some() || Store::new(folder).is_installed();
    let agents: Vec<_> = folders.iter().filter(has_run_in).collect();
    let unchecked = "the next start or boot brings the guards back with NO lockout check";
    if agents.is_empty() {
        let remedy = "run this again with --state-dir";
        warn!("no agent has run in {}; if its STATE_DIR is elsewhere, {unchecked}; {remedy}", directory.display());
    } else if !is_named_by_gate {
        let taken = agents.iter().map(|folder| folder.display().to_string()).collect::<Vec<_>>().join(" and ");
        info!("taking {taken} for the agent's STATE_DIR; if that is elsewhere, {unchecked}");
    }
    for folder in agents {
        firewall::forget(folder);
        SavedUsage::remove(folder);
        Trial::erase(folder);
        // With no guard on record, the next start is checked for lockout as a first one is.
        if Store::new(folder).save(&Policy::default()).is_err() {
            warn!("cannot write in {}, so {unchecked}; take the SSH guard out of NFT_PORTS", folder.display());
        }
    }
    let summary =
        if removal.removed.is_empty() { "no rules of Tyler's were found" } else { "Tyler guards no port now" };
    let removed = removal.removed.iter().map(|part| format!("removed {part}")).collect();
    _ = writeln!(io::stdout(), "{}", [removed, vec![summary.into()], removal.shut].concat().join("\n"));
    Ok(())
}

/// The folders that the gate names, unless a path was a container's and leads elsewhere here.
fn state_dirs_of_gate() -> impl Iterator<Item = PathBuf> {
    let folders = firewall::state_dirs_in_force().into_iter().filter_map(|folder| folder.canonicalize().ok());
    folders.filter(|folder| has_guards(folder))
}

fn has_guards(directory: &Path) -> bool {
    Store::new(directory).load().is_some_and(|proven| !proven.policy.guards.is_empty())
}

/// For `proxy` and `tailnet`, whose snapshots would take the place of those that the firewall is restored from.
pub fn ensure_not_the_firewalls(state: &State) -> anyhow::Result<()> {
    ensure!(
        !(has_guards(state.directory()) && state.holds_another_agents_snapshot()),
        "{} belongs to the agent that guards this host's ports; give this one its own STATE_DIR",
        state.directory().display()
    );
    Ok(())
}

/// In doubt it is not.
pub fn is_gate_missing() -> bool {
    firewall::policy_in_force().is_ok_and(|policy| policy.is_none())
}

/// A cache that could not be written may admit more than the gate that the last agent left.
fn is_cache_suspect(directory: &Path) -> bool {
    !state_dir::is_writable(directory) && !is_gate_missing()
}
