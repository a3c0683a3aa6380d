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
    /// Looks at the sets of `named`. `written` has the same lists in the same order, under whatever names.
    pub fn note(&mut self, named: &HostPart, written: &HostPart, held: &HeldTable) {
        self.0.retain(|name, (since, _)| held.set(name).is_some() && since.elapsed() < KEPT_FOR);
        for (index, set) in named.sets.iter().enumerate() {
            let Some(found) = held.set(&set.name) else { continue };
            let ours = written.sets.get(index).filter(|_| is_in_our_use(found, held));
            self.keep_others(found, ours.map_or(&[], |ours| &ours.elements));
        }
    }

    /// The mark tells members that a saved ruleset or a flush has left. An earlier release wrote `ours` without it.
    fn keep_others(&mut self, found: &HeldSet, ours: &[Span]) {
        let is_ours = |span: &Span| {
            found.is_marked(span)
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

    /// Call this once `written` is in force. What any other set holds is the operator's business.
    pub fn keep_only(&mut self, written: Option<&HostPart>) {
        self.0.retain(|name, _| written.is_some_and(|part| part.sets.iter().any(|set| set.name == *name)));
    }

    /// Takes the members out of each set of `named` that has turned out to be the operator's, and puts theirs back.
    pub fn hand_back(&self, named: &HostPart, held: &HeldTable) -> Transaction {
        let mut changes = Vec::new();
        for (set, found) in named.sets.iter().filter_map(|set| Some((set, held.set(&set.name)?))) {
            let has_members = is_in_our_use(found, held) || !found.marked.is_empty();
            if !(has_members && found.ip == Some(set.ip) && serves_others(found, named, held)) {
                continue;
            }
            let (table, name) = (&held.table, &set.name);
            warn!(
                "your own rules now use the set {name}, so the agent takes its elements out; check with \
                 `nft list set {table} {name}` that it holds your addresses and no others"
            );
            let spans = self.0.get(name).map(|(_, spans)| spans.clone()).unwrap_or_default();
            changes.extend([Change::FlushSet(name.clone()), Change::PutBack(name.clone(), set.ip, spans)]);
        }
        in_table(&held.table, changes)
    }
}
