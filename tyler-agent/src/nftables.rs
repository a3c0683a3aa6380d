//! The commands that change the firewall: `run`, `restore` and `uninstall`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, ensure};
use tracing::{error, info, warn};

use crate::firewall::{self, Firewall, Policy};
use crate::guarding::{Guarding, Guards};
use crate::lockout::Lockout;
use crate::proven::Store;
use crate::settings::SyncSettings;
use crate::state_dir::{self, StateDir};
use crate::{agent, guard, start, state};

pub async fn run(sync: SyncSettings, guarding: Guarding) -> anyhow::Result<()> {
    let directory = StateDir::claim(sync.state.directory())?;
    let store = Store::new(directory.path());
    let mut guards = Guards::for_run(guarding, directory.path())?;
    let mut held = sync.state.restore();
    let is_first = !store.is_installed() && is_gate_missing();
    let needs_grant = !store.is_installed() && guards.would_hold_back(held.snapshot.as_ref().ok());
    if needs_grant || (held.snapshot.is_ok() && is_cache_suspect(directory.path())) {
        start::refresh(&sync, &mut held).await;
    }
    let stop = agent::stop_signal()?;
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
    agent::run(sync, &directory, held, guards, Guards::details, stop).await
}

pub async fn restore(directory: &Path, guarding: Guarding) -> anyhow::Result<()> {
    let shown = directory.display();
    let Ok(_claim) = StateDir::claim(directory) else {
        ensure!(
            // An agent whose only guard is held back keeps no gate either.
            !is_gate_missing() || !Store::new(directory).refused_ports().is_empty(),
            "the ports are NOT guarded: {shown} is held by a tyler-agent that keeps no gate, such as `proxy` or \
             `tailnet`; give each its own STATE_DIR"
        );
        info!("an agent is running on {shown} and keeps the rules; there is nothing to restore");
        return Ok(());
    };
    if is_cache_suspect(directory) {
        warn!("{shown} cannot be written, so its cache may be out of date; the gate in the kernel stays as it is");
        return Ok(());
    }
    let mut guards = Guards::for_restore(guarding, directory)?;
    start::enforce_cached(state::cached(directory), &mut guards).await?;
    ensure!(guards.held_back().is_empty(), Lockout(guards.held_back().to_vec()));
    Store::new(directory).mark_installed();
    Ok(())
}

/// Enforces the proven policy, for a start that cannot use its settings. Returns whether there is one in force.
/// `spare` serves a host whose last agent, of release 0.1.0, recorded none.
pub async fn fall_back(directory: &Path, spare: Option<Policy>) -> bool {
    let store = Store::new(directory);
    let spare = || spare.filter(|_| store.is_installed() && is_gate_missing());
    let policy = store.load().map(|proven| proven.policy).or_else(spare);
    let Some(policy) = policy.filter(|policy| !policy.guards.is_empty()) else {
        return store.is_installed() && !is_gate_missing();
    };
    let Ok(_claim) = StateDir::claim(directory) else { return !is_gate_missing() };
    if is_cache_suspect(directory) {
        return true;
    }
    let guards = guard::joined(&policy.guards);
    let enforce = async { start::enforce_cached(state::cached(directory), &mut Firewall::open_briefly(policy)?).await };
    let outcome = enforce.await;
    match &outcome {
        Ok(()) => warn!("guarding {guards} by the last settings that worked, since these cannot be used"),
        Err(error) => error!("cannot guard {guards} by the last settings that worked: {error:#}"),
    }
    outcome.is_ok()
}

pub fn uninstall(directory: &Path) -> anyhow::Result<()> {
    // No agent holds a folder that is not there, and claiming it would make it.
    let claim = directory.exists().then(|| StateDir::claim(directory)).transpose()?;
    let store = Store::new(directory);
    let guards = store.load().map(|proven| proven.policy.guards).unwrap_or_default();
    let removal = firewall::uninstall(&guards).context("cannot remove the rules")?;
    if claim.is_some() {
        // With no guard on record, the next start is checked for lockout as a first one is.
        _ = store.save(&Policy::default()).inspect_err(|warning| warn!("{warning}"));
    }
    let summary =
        if removal.removed.is_empty() { "no rules of Tyler's were found" } else { "Tyler guards no port now" };
    _ = writeln!(io::stdout(), "{}", [removal.removed, vec![summary.into()], removal.shut].concat().join("\n"));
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
