//! Leaves the name of a set free where the operator's script may yet declare it.
//!
//! The declaration would fail if the agent had made the set with other flags, and the script might end before its rule
//! for SSH.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use super::host::home;
use super::host_names::{choose_form, has_chosen_set, taken_set};
use super::netlink::{SCRIPT_PAUSE, Script};
use super::plan::{HostForm, host_outline};
use super::policy::Policy;
use super::ruleset::HeldTable;
use crate::system::state_dir::Marker;

/// A marker, followed by the name of a set that the operator has declared. It tells the next boot.
const DECLARED: &str = "declared-";
/// For a table that was loaded whole, after which more commands seldom come.
const SHORT_PAUSE: Duration = Duration::from_secs(2);
/// For a name that the operator chose and has never declared. Their script may wait a second and then use the set.
const SHORTEST_PAUSE: Duration = Duration::from_millis(750);

#[derive(Default)]
pub struct Reservations {
    /// Whether the agent has had the usual names to itself. A table that is then loaded whole gets them back at once.
    is_settled: bool,
    /// When to choose again.
    pub ends_at: Option<Instant>,
}

impl Reservations {
    /// The form of the host chain, and the usual names that it must do without. `None` if its table is not there.
    pub fn choose(
        &mut self,
        policy: &Policy,
        tables: &[HeldTable],
        script: Option<Script>,
        directory: Option<&Path>,
    ) -> Option<(HostForm, BTreeSet<String>)> {
        self.ends_at = None;
        let named = host_outline(policy, HostForm::Named)?;
        let held = home(&named, tables)?;
        let marker = |name: &str| directory.map(|directory| Marker::new(directory, &format!("{DECLARED}{name}")));
        let found = named.sets.iter().filter_map(|set| held.set(&set.name));
        let theirs = found.filter(|set| !set.is_ours || !set.has_timeouts).chain(taken_set(policy, &named, held));
        theirs.filter_map(|set| marker(&set.name)).for_each(|marker| _ = marker.set());

        let was_declared = |name: &String| marker(name).is_some_and(|marker| marker.is_set());
        let names = || named.sets.iter().map(|set| &set.name);
        let is_shared = names().any(was_declared);
        let pause = |script: &Script| match script.is_certain {
            false if self.is_settled && !is_shared => Duration::ZERO,
            _ if has_chosen_set(policy) && !is_shared => SHORTEST_PAUSE,
            false => SHORT_PAUSE,
            true => SCRIPT_PAUSE,
        };
        let script = script.map(|script| script.changed_at + pause(&script)).filter(|end| *end > Instant::now());
        let missing = names().filter(|name| held.set(name).is_none());
        let reserved: BTreeSet<_> = missing.filter(|name| script.is_some() || was_declared(name)).cloned().collect();
        let form = choose_form(policy, tables, script.is_some() || !reserved.is_empty())?;
        self.is_settled = form == HostForm::Named && reserved.is_empty();
        self.ends_at = script.filter(|_| !self.is_settled);
        Some((form, reserved))
    }
}

pub fn forget(directory: &Path) {
    Marker::clear_all(directory, DECLARED);
}
