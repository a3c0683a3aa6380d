//! Reads guards and exemptions back from a gate, for when no file says what it was made from.

use tyler_spec::{Entry, Range, Span};

use super::names::{ALWAYS_PREFIX, LIST_PREFIX, LOST_PREFIX, RETAINED_PREFIX, Source, gate_set};
use super::notes;
use super::policy::{HostNames, Policy};
use super::ruleset::{Comment, GATE_CHAIN, HeldTable, Hook, IpVersion, Point, Summary, guarding};
use crate::enforce::nftables::guard::Guard;

pub struct InForce {
    /// Only what decides who gets in is filled in. Containers' bridges stand among the interfaces.
    pub policy: Policy,
    /// Release 0.1.0 wrote it, and so it passes whatever is redirected.
    pub is_of_first_release: bool,
    /// `None` if it does not tell.
    pub is_from_earlier_boot: Option<bool>,
}

/// `None` if nothing guards.
pub fn of(tables: &[HeldTable]) -> Option<InForce> {
    let gate = guarding(tables)?;
    let mut policy = Policy { host: tables.iter().find_map(host_names), ..Policy::default() };
    for summary in gate.chain(GATE_CHAIN)?.rules.iter().map(|rule| &rule.summary) {
        match summary.ports {
            None => policy.always_allowed_interfaces.extend(summary.interface.clone()),
            Some(ports)
                if summary.interface.is_some() || summary.sets.iter().any(|set| set.starts_with(RETAINED_PREFIX)) =>
            {
                policy.retained.ports.insert(ports.first);
                policy.retained.interfaces.extend(summary.interface.clone());
            }
            Some(_) => {}
        }
        policy.uplinks.extend(summary.excluded_interfaces.iter().cloned());
        if let Some((lost, entries)) = lost_list(gate, summary) {
            policy.retained.lost_lists.keep(lost.list.as_str(), lost.ports.first, &entries);
        }
        let Some(guard) = guard(summary, LIST_PREFIX) else { continue };
        match policy.guards.iter_mut().find(|known| (known.ports, &known.list) == (guard.ports, &guard.list)) {
            Some(known) if known.protocol != guard.protocol => known.protocol = None,
            Some(_) => {}
            None => policy.guards.push(guard),
        }
    }
    policy.always_allowed_interfaces.dedup();
    // Release 0.1.0 also had a rule for the kept ports within a guard.
    let all = policy.guards.clone();
    let lies_within = |inner: &Guard, outer: &Guard| inner.list == outer.list && inner.without(outer).is_empty();
    policy.guards.retain(|guard| !all.iter().any(|other| other != guard && lies_within(guard, other)));
    for set in gate.sets.iter().filter(|set| set.name.starts_with(ALWAYS_PREFIX)) {
        let found = set.ip.iter().flat_map(|ip| set.elements.iter().flat_map(|span| ranges(*ip, span)));
        if set.name.starts_with(RETAINED_PREFIX) {
            policy.retained.ranges.extend(found);
        } else {
            policy.always_allowed.extend(found);
        }
    }
    let inputs = gate.chains.iter().filter(|chain| chain.hook == Hook::Gate(Point::Input)).flat_map(|it| &it.rules);
    let redirected = inputs.filter(|rule| rule.summary.verdict == Some(libc::NF_ACCEPT));
    for ports in redirected.filter_map(|rule| rule.summary.ports) {
        policy.retained.ports.insert(ports.first);
        policy.retained.redirects = true;
    }
    let is_of_first_release = gate.rules().any(|rule| rule.comment == Comment::OldMark);
    Some(InForce { policy, is_of_first_release, is_from_earlier_boot: notes::is_from_earlier_boot(gate) })
}

fn lost_list(gate: &HeldTable, summary: &Summary) -> Option<(Guard, Vec<Entry>)> {
    let lost = guard(summary, LOST_PREFIX)?;
    let entries = entries(gate, Source::LostList(&lost.list));
    Some((lost, entries))
}

pub fn entries(gate: &HeldTable, source: Source<'_>) -> Vec<Entry> {
    let mut entries = Vec::new();
    for ip in IpVersion::BOTH {
        for span in gate.set(&gate_set(source, ip)).iter().flat_map(|set| &set.elements) {
            entries.extend(ranges(ip, span).into_iter().map(|cidr| Entry { cidr, expires_at: span.expires_at }));
        }
    }
    entries
}

fn guard(summary: &Summary, set_prefix: &str) -> Option<Guard> {
    let list = summary.sets.first()?.strip_prefix(set_prefix)?.strip_suffix("_v4")?.parse().ok()?;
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
        ranges.push(Range::around(ip.address(first), bits.saturating_sub(width) as u8));
        next = first.checked_add(1 << width);
    }
    ranges
}
