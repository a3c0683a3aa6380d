//! The commands that change the firewall: `run`, `restore` and `uninstall`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use serde_json::json;
use tracing::{info, warn};
use tyler_settings::Reader;

use crate::firewall::{self, Firewall, Gate, Policy};
use crate::settings::{ALLOW_LOCKOUT, SyncSettings};
use crate::state::{Restored, State};
use crate::state_dir::StateDir;
use crate::status::Details;
use crate::{agent, clock, lockout, start};

/// What `run` and `restore` are told beside where to find snapshots.
pub struct Guarding {
    policy: Policy,
    allow_lockout: bool,
}

pub fn guarding(reader: &mut Reader) -> Option<Guarding> {
    let allow_lockout = reader.switch(ALLOW_LOCKOUT.name).unwrap_or(false);
    Some(Guarding { policy: firewall::policy(reader)?, allow_lockout })
}

pub async fn run(sync: SyncSettings, guarding: Guarding) -> anyhow::Result<()> {
    let directory = StateDir::claim(sync.state.directory())?;
    let policy = &guarding.policy;
    let mut firewall = Firewall::open(policy.clone())?;
    let mut restored = sync.state.restore();
    let has_gate = has_gate();
    let logins = guarding.logins_to_keep(&directory, has_gate);
    // A cache that could not be written may admit more than the gate that the last agent left.
    let cache_is_suspect = has_gate && restored.snapshot.is_ok() && !directory.is_writable();
    if cache_is_suspect || check(&logins, policy, &restored).is_err() {
        start::refresh(&sync, &mut restored).await;
    }
    check(&logins, policy, &restored)?;

    let guards: Vec<String> = policy.guards.iter().map(ToString::to_string).collect();
    info!("guarding {} for {}", guards.join(", "), sync.route.url);
    let stop = agent::stop_signal()?;
    // Before anything else that can fail, so that no other fault leaves the ports open.
    start::enforce(&mut restored, &mut firewall).await?;
    directory.mark_used();
    agent::run(sync, &directory, restored, firewall, |firewall| details(&guards, policy, firewall), stop).await
}

pub async fn restore(state: State, guarding: Guarding) -> anyhow::Result<()> {
    let Ok(directory) = StateDir::claim(state.directory()) else {
        info!(
            "an agent is running on {} and keeps the rules; there is nothing to restore",
            state.directory().display()
        );
        return Ok(());
    };
    let mut firewall = Firewall::open(guarding.policy.clone())?;
    let mut restored = state.restore();
    check(&guarding.logins_to_keep(&directory, has_gate()), &guarding.policy, &restored)?;
    start::enforce(&mut restored, &mut firewall).await?;
    directory.mark_used();
    Ok(())
}

pub fn uninstall(directory: &Path) -> anyhow::Result<()> {
    // No agent holds a folder that is not there, and claiming it would make it.
    let _held = directory.exists().then(|| StateDir::claim(directory)).transpose()?;
    let removed = firewall::uninstall().context("cannot remove the rules")?;
    let summary = if removed.is_empty() { "no rules of Tyler's were found" } else { "Tyler guards no port now" };
    _ = writeln!(io::stdout(), "{}", [removed, vec![summary.into()]].concat().join("\n"));
    Ok(())
}

impl Guarding {
    /// Empty on every start but the first, so that nobody can keep the ports open by holding a connection.
    fn logins_to_keep(&self, directory: &StateDir, has_gate: bool) -> Vec<lockout::Login> {
        if self.allow_lockout || has_gate || !directory.is_unused() { Vec::new() } else { lockout::logins() }
    }
}

fn check(logins: &[lockout::Login], policy: &Policy, restored: &Restored) -> Result<(), lockout::Lockout> {
    lockout::check(logins, policy, restored.snapshot.as_ref().ok(), clock::now())
}

/// In doubt it has, which never stops a start.
fn has_gate() -> bool {
    let inspection = firewall::inspect(None).inspect_err(|error| warn!("cannot read the ruleset: {error:#}"));
    !inspection.is_ok_and(|inspection| matches!(inspection.gate, Gate::Absent))
}

fn details(guards: &[String], policy: &Policy, firewall: &Firewall) -> Details {
    let mut details =
        vec![("enforcer", json!("nftables")), ("guards", json!(guards)), ("repairs", json!(firewall.repairs()))];
    match firewall::inspect(Some(policy)) {
        Ok(inspection) => details.extend([("gate", json!(inspection.gate)), ("drops", json!(inspection.drops))]),
        Err(error) => details.push(("gate_error", json!(format!("{error:#}")))),
    }
    details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}
