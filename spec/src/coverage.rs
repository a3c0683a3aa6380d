//! Overlapping entries flattened into disjoint spans.

use std::net::IpAddr;

use crate::{Entry, Range};

/// The end time of a standing entry while spans are built, so that the later end is simply the greater.
const NEVER: u64 = u64::MAX;

/// Consecutive addresses, as numbers, that are admitted until the same time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub first: u128,
    pub last: u128,
    pub expires_at: Option<u64>,
}

/// The addresses that some entries admit, as sorted, disjoint spans. Where entries overlap the latest end holds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Coverage {
    ipv4: Vec<Span>,
    ipv6: Vec<Span>,
}

impl Coverage {
    /// Flattens the entries that have not ended by `now` (Unix seconds).
    pub fn of(entries: impl IntoIterator<Item = Entry>, now: u64) -> Self {
        // Sorting is most of the work, and plain numbers that are no wider than they need be sort fastest.
        let entries = entries.into_iter();
        let (mut ipv4, mut ipv6) = (Vec::with_capacity(entries.size_hint().0), Vec::new());
        for Entry { cidr, expires_at } in entries.filter(|entry| entry.expires_at.is_none_or(|end| end > now)) {
            let end = expires_at.unwrap_or(NEVER);
            match (cidr.first(), cidr.last()) {
                (IpAddr::V4(first), IpAddr::V4(last)) => ipv4.push((first.to_bits(), last.to_bits(), end)),
                (first, last) => ipv6.push((number(first), number(last), end)),
            }
        }
        ipv4.sort_unstable_by_key(|&(first, last, _)| u64::from(first) << 32 | u64::from(!last));
        ipv6.sort_unstable_by_key(|&(first, last, _)| (first, !last));
        let ipv4 = ipv4.into_iter().map(|(first, last, end)| (first.into(), last.into(), end));
        Self { ipv4: flatten(ipv4), ipv6: flatten(ipv6.into_iter()) }
    }

    /// What [`Self::of`] gives, from earlier spans of IPv4 and IPv6 that are still right outside the `changed` ranges.
    /// `adjust` is applied to each entry first, and must keep its range.
    #[doc(hidden)]
    pub fn amended(
        earlier: [&[Span]; 2],
        changed: Vec<Range>,
        entries: &[Entry],
        adjust: &dyn Fn(&Entry) -> Entry,
        now: u64,
    ) -> Self {
        let bounds = |range: &Range| (number(range.first()), number(range.last()));
        let changed = Range::merged(changed);
        let (ipv4, ipv6) = changed.split_at(changed.partition_point(|range| range.is_ipv4()));
        let [ipv4, ipv6] = [ipv4, ipv6].map(|ranges| ranges.iter().map(bounds).collect::<Vec<_>>());
        let is_near = |entry: &&Entry| {
            let (changed, (first, last)) = (if entry.cidr.is_ipv4() { &ipv4 } else { &ipv6 }, bounds(&entry.cidr));
            changed.get(changed.partition_point(|range| range.1 < first)).is_some_and(|range| range.0 <= last)
        };
        let near = Self::of(entries.iter().filter(is_near).map(adjust), now);
        Self { ipv4: splice(earlier[0], &near.ipv4, &ipv4), ipv6: splice(earlier[1], &near.ipv6, &ipv6) }
    }

    /// Those of IPv4, and those of IPv6.
    #[doc(hidden)]
    pub fn into_spans(self) -> [Vec<Span>; 2] {
        [self.ipv4, self.ipv6]
    }

    pub fn ipv4(&self) -> &[Span] {
        &self.ipv4
    }

    pub fn ipv6(&self) -> &[Span] {
        &self.ipv6
    }

    /// The span that holds `address`, whether or not it has ended since.
    pub fn span_of(&self, address: IpAddr) -> Option<&Span> {
        let address = address.to_canonical();
        let spans = if address.is_ipv4() { &self.ipv4 } else { &self.ipv6 };
        let address = number(address);
        spans.get(spans.partition_point(|span| span.last < address)).filter(|span| span.first <= address)
    }

    pub fn admits(&self, address: IpAddr, now: u64) -> bool {
        self.span_of(address).is_some_and(|span| span.expires_at.is_none_or(|end| end > now))
    }
}

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// CIDR ranges either nest or are disjoint, so one pass over sorted entries with a stack of enclosing ranges does it.
/// Each is a first and a last address and an end, and of two with the same first address the wider comes first.
fn flatten(sorted: impl ExactSizeIterator<Item = (u128, u128, u64)>) -> Vec<Span> {
    let mut sweep = Sweep { spans: Vec::with_capacity(sorted.len()), next: Some(0) };
    let mut enclosing: Vec<(u128, u64)> = Vec::new();
    for (first, last, end) in sorted {
        while let Some((last, end)) = enclosing.pop_if(|(last, _)| *last < first) {
            sweep.cover_through(last, end);
        }
        let outer_end = enclosing.last().map(|&(_, end)| end);
        if let (Some(end), Some(before)) = (outer_end, first.checked_sub(1)) {
            sweep.cover_through(before, end);
        }
        sweep.next = Some(first);
        enclosing.push((last, end.max(outer_end.unwrap_or(0))));
    }
    while let Some((last, end)) = enclosing.pop() {
        sweep.cover_through(last, end);
    }
    sweep.spans
}

/// Takes `inside` within the sorted and disjoint `bounds`, and `outside` everywhere else.
fn splice(outside: &[Span], inside: &[Span], bounds: &[(u128, u128)]) -> Vec<Span> {
    let mut spans = Vec::with_capacity(outside.len() + inside.len() + bounds.len());
    let mut next = Some(0);
    for &(first, last) in bounds {
        if let Some((next, before)) = next.zip(first.checked_sub(1)).filter(|(next, before)| next <= before) {
            append_part(&mut spans, outside, next, before);
        }
        append_part(&mut spans, inside, first, last);
        next = last.checked_add(1);
    }
    if let Some(next) = next {
        append_part(&mut spans, outside, next, u128::MAX);
    }
    spans
}

/// Appends what `from` holds of the addresses `first` to `last`.
fn append_part(spans: &mut Vec<Span>, from: &[Span], first: u128, last: u128) {
    let from = &from[from.partition_point(|span| span.last < first)..];
    let Some((head, rest)) = from[..from.partition_point(|span| span.first <= last)].split_first() else { return };
    let head = Span { first: head.first.max(first), ..*head };
    match spans.last_mut() {
        Some(span) if span.expires_at == head.expires_at && span.last + 1 == head.first => span.last = head.last,
        _ => spans.push(head),
    }
    spans.extend_from_slice(rest);
    if let Some(span) = spans.last_mut() {
        span.last = span.last.min(last);
    }
}

struct Sweep {
    spans: Vec<Span>,
    /// The lowest address not yet placed; none once the top address is.
    next: Option<u128>,
}

impl Sweep {
    fn cover_through(&mut self, last: u128, end: u64) {
        let Some(first) = self.next.filter(|&first| first <= last) else { return };
        let expires_at = (end != NEVER).then_some(end);
        match self.spans.last_mut() {
            Some(span) if span.expires_at == expires_at && span.last + 1 == first => span.last = last,
            _ => self.spans.push(Span { first, last, expires_at }),
        }
        self.next = last.checked_add(1);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Sixteen addresses at the bottom and the top of each family, so that entries collide and touch the extremes.
    fn address(index: u8) -> IpAddr {
        let offset = index % 16;
        match index / 16 {
            0 => Ipv4Addr::from_bits(offset.into()).into(),
            1 => Ipv4Addr::from_bits(u32::MAX - u32::from(offset)).into(),
            2 => Ipv6Addr::from_bits(offset.into()).into(),
            _ => Ipv6Addr::from_bits(u128::MAX - u128::from(offset)).into(),
        }
    }

    fn entry() -> impl Strategy<Value = Entry> {
        let host_bits = prop_oneof![20 => 0..5u8, 1 => Just(128u8)];
        (0..64u8, host_bits, proptest::option::weighted(0.8, 0..6u64)).prop_map(|(index, host_bits, expires_at)| {
            let width: u8 = if address(index).is_ipv4() { 32 } else { 128 };
            Entry { cidr: Range::around(address(index), width.saturating_sub(host_bits)), expires_at }
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn coverage_agrees_with_a_scan_of_the_entries(entries in proptest::collection::vec(entry(), 0..24)) {
            let coverage = Coverage::of(entries.iter().copied(), 1);
            for (address, now) in (0..64).flat_map(|index| (1..7).map(move |now| (address(index), now))) {
                let scanned = entries.iter().any(|e| e.cidr.contains(address) && e.expires_at.is_none_or(|end| end > now));
                prop_assert_eq!(coverage.admits(address, now), scanned, "{} at {}", address, now);
            }
            for pair in coverage.ipv4().windows(2).chain(coverage.ipv6().windows(2)) {
                prop_assert!(pair[0].last < pair[1].first);
                prop_assert!(pair[0].last + 1 < pair[1].first || pair[0].expires_at != pair[1].expires_at);
            }
        }

        #[test]
        fn cutting_agrees_with_a_scan_of_the_blocks(
            granted in entry(),
            blocks in proptest::collection::vec(entry().prop_map(|entry| entry.cidr), 0..24),
        ) {
            let merged = Range::merged(blocks.iter().copied());
            let mut parts = Vec::new();
            granted.cidr.cut(&merged, &mut |part| parts.push(part));
            let holding = |ranges: &[Range], address| ranges.iter().filter(|range| range.contains(address)).count();
            let edges = parts.iter().chain(&merged).flat_map(|range| [range.first(), range.last()]);
            for address in (0..64).map(address).chain(edges) {
                let is_blocked = holding(&blocks, address) > 0;
                prop_assert_eq!(holding(&merged, address), usize::from(is_blocked), "{}", address);
                let is_left = granted.cidr.contains(address) && !is_blocked;
                prop_assert_eq!(holding(&parts, address), usize::from(is_left), "{}", address);
            }
            for pair in merged.windows(2).chain(parts.windows(2)) {
                let whole = |range: Range| (range.prefix(), Range::around(range.first(), range.prefix().saturating_sub(1)));
                prop_assert!(pair[0].last() < pair[1].first() && whole(pair[0]) != whole(pair[1]), "{:?}", pair);
            }
        }
    }
}
