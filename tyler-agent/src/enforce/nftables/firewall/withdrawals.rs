//! An empty chain of the gate names the last snapshot that took access away. The cache is written after the kernel, and
//! may not be written at all, so this tells a start that its cache would let someone back in.

use tyler_spec::Verified;

use super::elements::{self, KnownElements};
use super::names::{LIST_PREFIX, LOST_PREFIX};
use super::plan::Environment;
use super::ruleset::{Change, GATE_CHAIN, GatePart, HeldChain, HeldSet, HeldTable, Hook, Set, Withdrawal};

const PREFIX: &str = "withdrawal/";
pub const OUTDATED_CACHE: &str = "the cache has missed a revoke, so the members that the kernel holds count in its place \
                                  until the server answers; if this lasts, check the connection with `tyler-agent doctor`";

impl Withdrawal {
    fn by(snapshot: &Verified) -> Self {
        Self { version: snapshot.version(), audience: snapshot.audience() }
    }

    pub fn of(chain: &HeldChain) -> Option<Self> {
        let (audience, version) = chain.name.strip_prefix(PREFIX)?.split_once('/')?;
        let note = Self { version: version.parse().ok()?, audience: audience.parse().ok()? };
        (chain.name == note.chain_name() && chain.hook == Hook::None && chain.rules.is_empty()).then_some(note)
    }

    fn chain_name(self) -> String {
        format!("{PREFIX}{}/{}", self.audience, self.version)
    }
}

/// A saved ruleset that is loaded over the gate adds a note of its own.
pub fn noted(gate: &HeldTable) -> impl Iterator<Item = Withdrawal> + Clone {
    gate.chains.iter().filter_map(Withdrawal::of)
}

/// Whether a later snapshot for the same key has taken access away at `gate`. A gate over which a saved ruleset was
/// loaded has each rule twice, and may have any former member.
pub fn outdate(gate: &HeldTable, cached: &Verified) -> bool {
    let rules = gate.chain(GATE_CHAIN).into_iter().flat_map(|chain| &chain.rules);
    noted(gate).any(|note| note.audience == cached.audience() && note.version > cached.version())
        && rules.filter(|rule| rule.summary.is_from_loopback).count() == 1
}

/// Whether `set` counts in place of an outdated cache. One that no rule uses may be half filled, and the cache of a
/// list that is kept for SSH may be the only record of its members.
pub fn replaces_cache(set: &HeldSet, gate: &HeldTable) -> bool {
    let is_kept = |list: &str| gate.set(&format!("{LOST_PREFIX}{list}")).is_some();
    set.name.strip_prefix(LIST_PREFIX).is_some_and(|list| !is_kept(list))
        && gate.rules().any(|rule| rule.names_set(&set.name))
}

impl Environment {
    /// Brings the note up to date, here and in `wanted`. It stays while the gate's members count in place of the cache.
    pub fn note_withdrawal(
        &mut self,
        wanted: &mut GatePart,
        snapshot: Option<&Verified>,
        withdraws: impl FnOnce(&GatePart) -> bool,
    ) {
        if !self.outdates(snapshot) {
            self.withdrawal = after(self.withdrawal, snapshot, || withdraws(wanted));
        }
        wanted.withdrawal = self.withdrawal;
    }
}

/// The note to keep once `snapshot` is in force. Members that go for want of a snapshot leave none.
fn after(
    noted: Option<Withdrawal>,
    snapshot: Option<&Verified>,
    withdraws: impl FnOnce() -> bool,
) -> Option<Withdrawal> {
    let own = snapshot.map(Withdrawal::by);
    let is_foreign =
        noted.zip(own).is_some_and(|(noted, own)| noted.audience != own.audience || noted.version > own.version);
    if noted == own || is_foreign || withdraws() { own } else { noted }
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
pub fn note_changes(noted: impl Iterator<Item = Withdrawal> + Clone, wanted: Option<Withdrawal>) -> Vec<Change> {
    let added = wanted.filter(|wanted| noted.clone().all(|note| note != *wanted));
    let deleted = noted.filter(|note| Some(*note) != wanted).map(|note| Change::DeleteChain(note.chain_name()));
    deleted.chain(added.map(|note| Change::AddChain(note.chain_name(), None))).collect()
}
