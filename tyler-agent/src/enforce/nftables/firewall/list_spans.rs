//! Turns entries into spans, and after a change works only on the addresses that it touched.

use std::collections::BTreeMap;
use std::sync::Arc;

use tyler_spec::{Coverage, Entry, ListName, Range, Span};

use super::elements::between_kept_ends;

/// The kernel refuses a timeout of centuries. An end further off than this gets its timeout from a later plan.
const LONGEST_TIMEOUT: u64 = 10 * 365 * 24 * 3600;
/// Beyond this many entries, starting over is about as quick.
const MOST_CHANGED: usize = 4096;

/// Of IPv4, and of IPv6.
pub type Spans = [Arc<Vec<Span>>; 2];

pub fn spans_of(entries: &[Entry], now: u64) -> Spans {
    Coverage::of(entries.iter().map(|entry| within_reach(entry, now)), now).into_spans().map(Arc::new)
}

fn within_reach(entry: &Entry, now: u64) -> Entry {
    Entry { expires_at: entry.expires_at.filter(|end| *end <= now.saturating_add(LONGEST_TIMEOUT)), ..*entry }
}

/// What each list came to when it was last planned.
#[derive(Default)]
pub struct ListSpans(BTreeMap<ListName, Planned>);

struct Planned {
    entries: Arc<Vec<Entry>>,
    at: u64,
    spans: Spans,
}

impl ListSpans {
    /// Always what [`spans_of`] would give.
    pub fn follow(&mut self, list: &ListName, entries: Arc<Vec<Entry>>, now: u64) -> Spans {
        let amended = self.0.remove(list).and_then(|earlier| earlier.amended(&entries, now));
        debug_assert!(amended.as_ref().is_none_or(|spans| *spans == spans_of(&entries, now)));
        let spans = amended.unwrap_or_else(|| spans_of(&entries, now));
        self.0.insert(list.clone(), Planned { entries, at: now, spans: spans.clone() });
        spans
    }
}

impl Planned {
    fn amended(self, entries: &[Entry], now: u64) -> Option<Spans> {
        let changed = self.changed_ranges(entries, now)?;
        if changed.is_empty() {
            return Some(self.spans);
        }
        let earlier = self.spans.each_ref().map(|spans| &spans[..]);
        let coverage = Coverage::amended(earlier, changed, entries, &|entry| within_reach(entry, now), now);
        Some(coverage.into_spans().map(Arc::new))
    }

    /// The ranges of all entries from the first difference to the last, and of entries that the clock has changed.
    /// `None` if they are too many.
    fn changed_ranges(&self, entries: &[Entry], now: u64) -> Option<Vec<Range>> {
        let (old, new) = between_kept_ends(&self.entries, entries, Entry::eq);
        let has_passed =
            |end: u64, ahead: u64| (end > self.at.saturating_add(ahead)) != (end > now.saturating_add(ahead));
        let has_turned = |end: u64| has_passed(end, 0) || has_passed(end, LONGEST_TIMEOUT);
        let turned = entries.iter().filter(|entry| entry.expires_at.is_some_and(has_turned));
        let changed: Vec<_> = old.iter().chain(new).chain(turned).take(MOST_CHANGED + 1).map(|it| it.cidr).collect();
        (changed.len() <= MOST_CHANGED).then_some(changed)
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use proptest::prelude::*;

    use super::*;
    use crate::verify::testing::{NOW, entries, seeded};

    #[test]
    fn one_change_in_a_long_list_touches_one_range_and_a_new_order_starts_over() {
        let mut list: Vec<Entry> = (0..5000).map(|n| Range::from(IpAddr::V4((2 * n).into())).into()).collect();
        let planned = Planned { spans: spans_of(&list, NOW), entries: list.clone().into(), at: NOW };
        let removed = list.remove(2500);
        assert_eq!(planned.changed_ranges(&list, NOW + 60), Some(vec![removed.cidr]));
        list.reverse();
        assert_eq!(planned.changed_ranges(&list, NOW), None);
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn following_edits_and_the_clock_gives_what_starting_over_gives(
            mut list in entries(NOW),
            edits in proptest::collection::vec(
                (any::<prop::sample::Index>(), 0..3_usize, entries(NOW), 0..3_usize,
                 proptest::sample::select(vec![NOW - 1, NOW, NOW + 3599, NOW + 3600, NOW + 7200 - LONGEST_TIMEOUT, NOW + 7199 - LONGEST_TIMEOUT])),
                12,
            ),
        ) {
            let mut lists = ListSpans::default();
            for (at, removed, added, count, now) in edits {
                let at = at.index(list.len() + 1);
                list.splice(at..list.len().min(at + removed), added.into_iter().take(count));
                prop_assert_eq!(lists.follow(&ListName::default(), list.clone().into(), now), spans_of(&list, now));
            }
        }
    }
}
