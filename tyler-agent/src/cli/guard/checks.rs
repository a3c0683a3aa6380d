//! What `guard` and `join` ask of a change before they make it.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, bail};
use tyler_settings::Reader;
use tyler_spec::Verified;

use crate::cli::env_file::guards_value;
use crate::enforce::nftables::firewall;
use crate::enforce::nftables::guard::Guard;
use crate::enforce::nftables::guarding::{self, ALLOW_LOCKOUT, GuardSettings};
use crate::enforce::nftables::lockout::{self, HeldBack};
use crate::enforce::nftables::proven::Store;

/// The lockout check held the change back.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// The firewall's settings in `reader`, with other guards.
pub fn settings_with(reader: &Reader, guards: &[Guard]) -> anyhow::Result<GuardSettings> {
    let settings = [firewall::SETTINGS, &[ALLOW_LOCKOUT]].concat();
    let given =
        settings.iter().filter(|it| it.name != "NFT_PORT").filter_map(|it| Some((it.name, reader.text(it.name)?)));
    let given: Vec<_> = given.chain([("NFT_PORTS", guards_value(guards))]).collect();
    let pairs: Vec<_> = given.iter().map(|(name, value)| (*name, value.as_str())).collect();
    let mut changed = Reader::from_pairs(&settings, &pairs);
    let guarding = guarding::settings(&mut changed);
    changed.finish()?;
    guarding.context("the guards cannot be used")
}

pub fn require_lists(guards: &[Guard], lists: &[impl ToString]) -> anyhow::Result<()> {
    let lists: Vec<String> = lists.iter().map(ToString::to_string).collect();
    let Some(guard) = guards.iter().find(|guard| !lists.contains(&guard.list.to_string())) else { return Ok(()) };
    bail!(
        "{guard} would admit no member, since this agent does not read the list {list}; put one that it reads ({}) \
         after the @, or make an agent with `tyler-server agent add NAME --list {list}`",
        lists.join(", "),
        list = guard.list
    )
}

/// What a start with these settings would hold back.
pub fn lockout_check(
    reader: &Reader,
    guards: &[Guard],
    directory: &Path,
    snapshot: Option<&Verified>,
) -> anyhow::Result<Vec<HeldBack>> {
    Ok(guarding::preview(settings_with(reader, guards)?, directory, snapshot).1)
}

/// The guards in the kernel, whatever the file says, but for those on trial.
pub fn in_force(directory: &Path) -> Vec<Guard> {
    let gate = firewall::policy_in_force().ok().flatten();
    let proven = gate.as_ref().and_then(|gate| Store::new(directory).last_in_force(Some(gate)));
    proven.map(|it| it.policy.guards).unwrap_or_default()
}

fn open_ssh_ports(directory: &Path) -> BTreeSet<u16> {
    let (mut ports, in_force) = (lockout::ssh_ports(), in_force(directory));
    ports.retain(|port| !in_force.iter().any(|guard| guard.covers_tcp(*port)));
    ports
}

/// Those of `guards` that close an SSH port which is open now. Another list on a guarded port only admits more.
pub fn new_on_ssh(guards: &[Guard], directory: &Path) -> Vec<Guard> {
    let open = open_ssh_ports(directory);
    guards.iter().filter(|guard| open.iter().any(|port| guard.covers_tcp(*port))).cloned().collect()
}

/// Likewise, but cut down to those ports.
pub fn untried(guards: &[Guard], directory: &Path) -> Vec<Guard> {
    let on =
        |port| guards.iter().filter(move |it| it.covers_tcp(port)).map(move |it| Guard::on_tcp(port, it.list.clone()));
    open_ssh_ports(directory).into_iter().flat_map(on).collect()
}
