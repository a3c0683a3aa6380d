//! Reads guards and exemptions back from a gate, for when no file says what it was made from.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tyler_spec::{Range, Span};

use super::plan::{ALWAYS_PREFIX, LIST_PREFIX};
use super::policy::{HostNames, Policy};
use super::ruleset::{GATE_CHAIN, HeldTable, Hook, IpVersion, Summary};
use crate::guard::Guard;

/// `None` if nothing guards. Only what decides who gets in is filled in.
pub fn of(tables: &[HeldTable]) -> Option<Policy> {
    let gate = tables.iter().find(|held| held.is_guarding())?;
    let mut policy = Policy { host: tables.iter().find_map(host_names), ..Policy::default() };
    for summary in gate.chain(GATE_CHAIN)?.rules.iter().map(|rule| &rule.summary) {
        policy.always_allowed_interfaces.extend(summary.interface.clone());
        policy.uplinks.extend(summary.excluded_interfaces.iter().cloned());
        let Some(guard) = guard(summary) else { continue };
        match policy.guards.iter_mut().find(|known| (known.ports, &known.list) == (guard.ports, &guard.list)) {
            Some(known) if known.protocol != guard.protocol => known.protocol = None,
            Some(_) => {}
            None => policy.guards.push(guard),
        }
    }
    // Release 0.1.0 also had a rule for the kept ports within a guard.
    let all = policy.guards.clone();
    let lies_within = |inner: &Guard, outer: &Guard| inner.list == outer.list && inner.without(outer).is_empty();
    policy.guards.retain(|guard| !all.iter().any(|other| other != guard && lies_within(guard, other)));
    for set in gate.sets.iter().filter(|set| set.name.starts_with(ALWAYS_PREFIX)) {
        policy
            .always_allowed
            .extend(set.ip.iter().flat_map(|ip| set.elements.iter().flat_map(|span| ranges(*ip, span))));
    }
    Some(policy)
}

fn guard(summary: &Summary) -> Option<Guard> {
    let list = summary.sets.first()?.strip_prefix(LIST_PREFIX)?.strip_suffix("_v4")?.parse().ok()?;
    Some(Guard { ports: summary.ports?, protocol: Some(summary.protocol?), list })
}

fn host_names(held: &HeldTable) -> Option<HostNames> {
    let mut rules = held.chains.iter().filter(|chain| chain.hook == Hook::Input).flat_map(|chain| &chain.rules);
    let chain = rules.find(|rule| rule.is_ours)?.summary.jumps_to.clone().unwrap_or_else(|| "allowlist".into());
    Some(HostNames { table: held.table.clone(), chain, set: None })
}

/// The fewest ranges that make up the span.
fn ranges(ip: IpVersion, span: &Span) -> Vec<Range> {
    let (mut ranges, mut next, bits) = (Vec::new(), Some(span.first), 8 * ip.address_bytes() as u32);
    while let Some(first) = next.filter(|first| *first <= span.last) {
        let width = first.trailing_zeros().min((span.last - first).saturating_add(1).ilog2());
        let address: IpAddr = match ip {
            IpVersion::V4 => Ipv4Addr::from_bits(first as u32).into(),
            IpVersion::V6 => Ipv6Addr::from_bits(first).into(),
        };
        ranges.push(Range::around(address, bits.saturating_sub(width) as u8));
        next = first.checked_add(1 << width);
    }
    ranges
}
