//! What others put in the host's sets of the usual names, and the agent took out again. If a set then turns out to be
//! the operator's, these are what it should hold.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::warn;
use tyler_spec::Span;

use super::host::is_in_our_use;
use super::host_names::serves_others;
use super::ruleset::{Change, HeldSet, HeldTable, HostPart, Transaction, in_table};

/// Longer than a script takes from filling its set to using it.
const KEPT_FOR: Duration = Duration::from_secs(600);
const MAX_SPANS: usize = 100_000;

#[derive(Default)]
pub struct DisplacedElements(BTreeMap<String, (Instant, Vec<Span>)>);

impl DisplacedElements {
    /// `written` is what the agent has put in the sets of `held`, as far as it uses them.
    pub fn note(&mut self, written: &HostPart, held: &HeldTable) {
        self.0.retain(|name, (since, _)| held.set(name).is_some() && since.elapsed() < KEPT_FOR);
        for (set, found) in written.sets.iter().filter_map(|set| Some((set, held.set(&set.name)?))) {
            self.keep_others(found, if is_in_our_use(found, held) { &set.elements } else { &[] });
        }
    }

    /// The mark tells members that a saved ruleset or a flush has left. An earlier release wrote `ours` without it.
    fn keep_others(&mut self, found: &HeldSet, ours: &[Span]) {
        let is_ours = |span: &Span| {
            found.marked.binary_search(&span.first).is_ok()
                || ours.binary_search_by_key(&(span.first, span.last), |it| (it.first, it.last)).is_ok()
        };
        let mut theirs = found.elements.iter().filter(|span| !is_ours(span)).peekable();
        if theirs.peek().is_some() {
            let (since, spans) = self.0.entry(found.name.clone()).or_insert_with(|| (Instant::now(), Vec::new()));
            *since = Instant::now();
            spans.extend(theirs);
            spans.sort_unstable();
            // The kernel refuses overlaps.
            spans.dedup_by(|later, earlier| later.first <= earlier.last);
            spans.truncate(MAX_SPANS);
        }
    }

    /// Takes the members out of each set of `named` that has turned out to be the operator's, and puts theirs back.
    pub fn hand_back(&mut self, named: &HostPart, held: &HeldTable) -> Transaction {
        let mut changes = Vec::new();
        for (set, found) in named.sets.iter().filter_map(|set| Some((set, held.set(&set.name)?))) {
            let is_used = is_in_our_use(found, held);
            if found.ip != Some(set.ip) || !serves_others(found, named, held) || (!is_used && found.marked.is_empty()) {
                continue;
            }
            if !is_used {
                self.keep_others(found, &[]);
            }
            let (table, name) = (&held.table, &set.name);
            warn!(
                "your own rules now use the set {name}, so every member's address is taken out of it; if one of them \
                 is yours too, add it again; see `nft list set {table} {name}`"
            );
            let spans = self.0.get(name).map(|(_, spans)| spans.clone()).unwrap_or_default();
            changes.extend([Change::FlushSet(name.clone()), Change::PutBack(name.clone(), set.ip, spans)]);
        }
        in_table(&held.table, changes)
    }
}
