//! What others put in the host's sets of the usual names, and the agent took out again. If a set then turns out to be
//! the operator's, these are what it should hold.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use tracing::warn;
use tyler_spec::Span;

use super::host::is_in_our_use;
use super::host_names::serves_others;
use super::names::RENAMED_PREFIX;
use super::ruleset::{Change, HeldSet, HeldTable, HostPart, Transaction, in_table};

/// Longer than a script takes from filling its set to using it.
const KEPT_FOR: Duration = Duration::from_secs(600);
const MAX_SPANS: usize = 100_000;

#[derive(Default)]
pub struct DisplacedElements {
    sets: BTreeMap<String, (Instant, Vec<Span>)>,
    /// The sets that held members at the last call of `note`.
    filled: BTreeSet<String>,
    /// Those of the agent's rules as it wrote them, if it has seen them since.
    pub own_handles: Option<Handles>,
}

/// Of the host's table, and of the newest rule in it that has the agent's comment. What is made later has higher ones.
type Handles = (u64, u64);

pub fn handles(held: &HeldTable) -> Option<Handles> {
    held.handle.zip(held.rules().filter(|rule| rule.is_ours).map(|rule| rule.handle).max())
}

impl DisplacedElements {
    /// `written` is what the agent has put in the sets of `held`, as far as it has filled them.
    pub fn note(&mut self, written: &HostPart, held: &HeldTable) {
        self.sets.retain(|name, (since, _)| held.set(name).is_some() && since.elapsed() < KEPT_FOR);
        let own = self.own_handles.take();
        let is_saved_copy = own.is_some_and(|own| handles(held) > Some(own));
        let is_same_table = own.is_some_and(|(table, _)| held.handle == Some(table));
        // `flush table` takes the agent's rules away, and leaves its chain and its elements.
        let is_flushed = held.chain(&written.chain).is_some_and(|chain| chain.rules.iter().all(|rule| !rule.is_ours));
        let is_left_over = |set: &HeldSet| {
            let was_handed_back = held.set(&format!("{RENAMED_PREFIX}{}", set.name)).is_some();
            is_flushed && (set.is_ours || is_same_table) && !was_handed_back
        };
        self.filled.clear();
        for (set, found) in written.sets.iter().filter_map(|set| Some((set, held.set(&set.name)?))) {
            let is_filled = is_in_our_use(found, held) || is_left_over(found);
            self.filled.extend(is_filled.then(|| set.name.clone()));
            // What a saved ruleset brings were members, unless its own rules rely on them.
            if !(is_filled && is_saved_copy) || serves_others(found, written, held) {
                self.keep_others(found, if is_filled { &set.elements } else { &[] });
            }
        }
    }

    fn keep_others(&mut self, found: &HeldSet, ours: &[Span]) {
        let is_ours =
            |span: &Span| ours.binary_search_by_key(&(span.first, span.last), |it| (it.first, it.last)).is_ok();
        let mut theirs = found.elements.iter().filter(|span| !is_ours(span)).peekable();
        if theirs.peek().is_some() {
            let (since, spans) = self.sets.entry(found.name.clone()).or_insert_with(|| (Instant::now(), Vec::new()));
            *since = Instant::now();
            spans.extend(theirs);
            spans.sort_unstable();
            // The kernel refuses overlaps.
            spans.dedup_by(|later, earlier| later.first <= earlier.last);
            spans.truncate(MAX_SPANS);
        }
    }

    /// Takes the members out of each set of `named` that has turned out to be the operator's, and puts theirs back.
    pub fn hand_back(&self, named: &HostPart, held: &HeldTable) -> Transaction {
        let sets = named.sets.iter().filter_map(|set| Some((set, held.set(&set.name)?)));
        let is_filled = |found: &HeldSet| is_in_our_use(found, held) || self.filled.contains(&found.name);
        let theirs = sets.filter(|(_, found)| is_filled(found) && serves_others(found, named, held));
        let changes = theirs.flat_map(|(set, _)| {
            let (table, name) = (&held.table, &set.name);
            let spans = self.sets.get(name).map(|(_, spans)| spans.clone()).unwrap_or_default();
            warn!(
                "your own rules now use the set {name}, so the members are taken out of it; if it comes from a saved \
                 ruleset, it may still hold former members, or lack addresses of yours; check `nft list set {table} {name}`"
            );
            [Change::FlushSet(name.clone()), Change::AddElements(name.clone(), set.ip, spans)]
        });
        in_table(&held.table, changes)
    }
}
