//! The commands' side of a [`Trial`]: beginning, confirming and withdrawing it.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use tyler_settings::host::sockets;

use super::editor::Editor;
use crate::cli::env_file::guards_value;
use crate::cli::running::Running;
use crate::cli::say;
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::trial::Trial;
use crate::enforce::nftables::{firewall, lockout};
use crate::system::network;

pub fn pending(directory: &Path) -> Option<Trial> {
    Trial::load(directory).filter(|_| Running::ask(directory).is_some_and(|it| it.seconds_left().is_some()))
}

/// Another change would restart the agent, and so end the trial.
pub fn comes_first(pending: &Trial, editor: &Editor) -> String {
    let guards = guards_value(&pending.guards());
    format!(
        "{guards} still waits to be confirmed, so nothing was changed; first run `{}` from a new SSH login, or `{}`",
        editor.command("confirm"),
        editor.command(&format!("remove {guards}"))
    )
}

pub fn begin(editor: &Editor, guards: &[Guard], seconds: u64) -> anyhow::Result<()> {
    let (directory, named) = (editor.directory(), guard::joined(guards));
    let mut trial = Trial::new(guards, seconds);
    trial.earlier_peers = ssh_peers();
    save(&trial, directory)?;
    let running = Running::ask(directory);
    // A login would prove nothing if the kernel had refused the rules.
    let gate = firewall::policy_in_force().ok().flatten();
    let is_in_force = gate.is_some_and(|gate| guard::subtract(guards, &gate.policy.guards).is_empty());
    let Some(running) = running.as_ref().filter(|it| is_in_force && it.seconds_left().is_some()) else {
        Trial::erase(directory);
        Running::ask(directory);
        if let Some(why) = running.and_then(|it| it.refused) {
            return Err(editor.refusal(why).into());
        }
        bail!("the agent did not put {named} in force; see its log, or restart it if it was upgraded, and try again");
    };
    // Some may have connected just before the guard was in force.
    trial.earlier_peers.extend(ssh_peers());
    save(&trial, directory)?;
    running.say_what_is_guarded();
    say(format!(
        "{named} ROLLS BACK in {seconds} seconds unless you confirm it. Keep this session open, log in again by SSH, \
         and run there:\n  {}",
        editor.command("confirm")
    ));
    Ok(())
}

pub fn confirm(editor: &mut Editor) -> anyhow::Result<()> {
    let Some(trial) = pending(editor.directory()) else {
        let gate = firewall::policy_in_force().ok().flatten().map(|gate| gate.policy.guards).unwrap_or_default();
        let ended = Trial::load(editor.directory()).and_then(|trial| trial.end_in_words(&editor.guards, &gate));
        bail!(ended.unwrap_or_else(|| "no guard waits to be confirmed; `tyler-agent status` shows the guards".into()));
    };
    if let Err(why) = check_login(&trial) {
        bail!(
            "{why}, so it does not show that you can still get in. Open a NEW login from your own machine, as with \
             `ssh -o ControlPath=none`, and run this there, outside tmux or screen. At a console, run `{}`",
            editor.command(&format!("add {} --no-confirm", guards_value(&trial.guards())))
        );
    }
    keep(editor, trial)
}

/// Whether this command came by a connection that the guards have admitted.
fn check_login(trial: &Trial) -> Result<(), &'static str> {
    let peer = lockout::own_peer().ok_or("this is not an SSH login")?;
    let (sockets, guards, ssh_ports) = (sockets::tcp(), trial.guards(), lockout::ssh_ports());
    let on_ssh = || sockets.iter().filter(|socket| ssh_ports.contains(&socket.local.port()));
    let is_tried = |port| guards.iter().any(|guard| guard.covers_tcp(port));
    if trial.earlier_peers.contains(&peer) {
        return Err("this login began before the guard was in force");
    }
    let own = on_ssh().find(|socket| socket.is_established && socket.peer == peer);
    let own = own.ok_or("the SSH connection that began this session is not open on this host")?;
    if network::is_own_address(peer.ip()) {
        return Err("this login comes from the host itself, which passes every guard");
    }
    // Port 22 counts as SSH even where nothing listens on it.
    if !is_tried(own.local.port()) && on_ssh().any(|socket| socket.is_listening() && is_tried(socket.local.port())) {
        return Err("this login came by a port that the new guard does not cover");
    }
    Ok(())
}

/// The file comes first, so that no crash leaves a guard in force that the settings lack.
pub fn keep(editor: &mut Editor, mut trial: Trial) -> anyhow::Result<()> {
    let new = trial.guards().into_iter().filter(|guard| !editor.guards.contains(guard));
    editor.write(editor.guards.iter().cloned().chain(new).collect())?;
    trial.is_confirmed = true;
    save(&trial, editor.directory()).context("restart the agent to keep the guard in force")?;
    let running = Running::ask(editor.directory()).context("no agent answers; start it to put the guard in force")?;
    Trial::erase(editor.directory());
    say(format!("{} is confirmed, and stays.", guard::joined(&trial.guards())));
    running.say_what_is_guarded();
    Ok(())
}

/// Ends a trial now, or forgets one that has rolled back.
pub fn withdraw(editor: &Editor, guards: &[Guard]) -> anyhow::Result<()> {
    // Without the file, a gate that a killed agent has left would pass for proven.
    if Running::ask(editor.directory()).is_none() {
        let is_left = !guards.iter().all(|it| editor.guards.contains(it));
        ensure!(!is_left, "no agent answers; start it, which takes back every guard that was not confirmed");
    }
    Trial::erase(editor.directory());
    Running::ask(editor.directory());
    say(format!("{} no longer waits to be confirmed.", guard::joined(guards)));
    Ok(())
}

/// In any state, since a connection that is still opening may not have met the guard.
fn ssh_peers() -> BTreeSet<SocketAddr> {
    let ports = lockout::ssh_ports();
    let to_ssh = sockets::tcp().into_iter().filter(|it| !it.is_listening() && ports.contains(&it.local.port()));
    to_ssh.map(|socket| socket.peer).collect()
}

fn save(trial: &Trial, directory: &Path) -> anyhow::Result<()> {
    trial.save(directory).with_context(|| format!("cannot write in {}; check the disk", directory.display()))
}
