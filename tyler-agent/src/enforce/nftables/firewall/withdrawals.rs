//! An empty chain of the gate names the last snapshot that took access away. The cache is written after the kernel, and
//! may not be written at all, so this tells a start that its cache would let someone back in.

use tyler_spec::Verified;

use super::elements::{self, KnownElements};
use super::names::{LIST_PREFIX, LOST_PREFIX};
use super::ruleset::{Change, GatePart, HeldChain, HeldSet, HeldTable, Hook, Set};

const PREFIX: &str = "withdrawal/";

/// The version that `chain` names, if it is such a note.
pub fn version_of(chain: &HeldChain) -> Option<u64> {
    let version = chain.name.strip_prefix(PREFIX)?.parse().ok()?;
    (chain.name == chain_name(version) && chain.hook == Hook::None && chain.rules.is_empty()).then_some(version)
}

/// A saved ruleset that is loaded over the gate adds a note of its own.
pub fn noted(gate: &HeldTable) -> impl Iterator<Item = u64> + Clone {
    gate.chains.iter().filter_map(version_of)
}

/// Whether a later snapshot than `cached` has taken access away at `gate`.
pub fn outdate(gate: &HeldTable, cached: &Verified) -> bool {
    noted(gate).any(|version| version > cached.version())
}

/// Whether `set` counts in place of an outdated cache. One that no rule uses may be half filled, and the cache of a
/// list that is kept for SSH may be the only record of its members.
pub fn replaces_cache(set: &HeldSet, gate: &HeldTable) -> bool {
    let is_kept = |list: &str| gate.set(&format!("{LOST_PREFIX}{list}")).is_some();
    set.name.strip_prefix(LIST_PREFIX).is_some_and(|list| !is_kept(list))
        && gate.rules().any(|rule| rule.names_set(&set.name))
}

/// The note to keep once the snapshot `version` is in force. Under a new server's keys, versions may start over.
pub fn after(noted: Option<u64>, version: u64, withdraws: impl FnOnce() -> bool) -> Option<u64> {
    if noted >= Some(version) || withdraws() { Some(version) } else { noted }
}

/// Whether `gate` holds a range that is not wanted.
pub fn are_due(gate: &HeldTable, wanted: &GatePart) -> bool {
    let changes =
        |set: &Set| Some(elements::changes(set, true, KnownElements::ReadBack(&gate.set(&set.name)?.elements)));
    wanted.sets.iter().filter_map(changes).any(|changes| are_among(&changes))
}

pub fn are_among(changes: &[Change]) -> bool {
    changes.iter().any(|change| matches!(change, Change::DeleteElements(..)))
}

/// Leaves `wanted` as the only note.
pub fn note_changes(noted: impl Iterator<Item = u64> + Clone, wanted: Option<u64>) -> Vec<Change> {
    let added = wanted.filter(|wanted| noted.clone().all(|version| version != *wanted));
    let deleted = noted.filter(|version| Some(*version) != wanted).map(chain_name).map(Change::DeleteChain);
    deleted.chain(added.map(|version| Change::AddChain(chain_name(version), None))).collect()
}

fn chain_name(version: u64) -> String {
    format!("{PREFIX}{version}")
}
