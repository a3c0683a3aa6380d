//! What `guard` and `join` ask of a change before they make it.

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

/// Those of `guards` that close an SSH port which is open now. Another list on a guarded port only admits more.
pub fn new_on_ssh(guards: &[Guard], directory: &Path) -> Vec<Guard> {
    let gate = firewall::policy_in_force().ok().flatten();
    let proven = gate.as_ref().and_then(|gate| Store::new(directory).last_in_force(Some(gate)));
    let mut open = lockout::ssh_ports();
    open.retain(|port| proven.as_ref().is_none_or(|it| it.policy.guards_on(*port).next().is_none()));
    guards.iter().filter(|guard| open.iter().any(|port| guard.covers_tcp(*port))).cloned().collect()
}
