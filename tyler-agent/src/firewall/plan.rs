//! The planner: policy, snapshot and time in, wanted ruleset out.

use std::collections::BTreeSet;
use std::sync::Arc;

use tyler_spec::{Coverage, Entry, ListName, Range, Span, Verified};

use super::ruleset::{IpVersion, Label, Part, Rule, Ruleset, Set, Step, Table};
use crate::guard::{Guard, Ports, Protocol};

/// The kernel refuses a timeout of centuries. An end further off than this gets its timeout from a later plan.
const LONGEST_TIMEOUT: u64 = 10 * 365 * 24 * 3600;

/// What the operator asked for on this host.
#[derive(Clone, Debug)]
pub struct Policy {
    pub guards: Vec<Guard>,
    pub always_allowed: Vec<Range>,
    pub always_allowed_interfaces: Vec<String>,
    pub host: Option<HostNames>,
    pub own_gate: bool,
    /// TCP connections to these ports outlive their sender's membership.
    pub keep_established: Vec<Ports>,
    /// False once the kernel has turned out to lack conntrack labels.
    pub use_labels: bool,
}

impl Policy {
    /// The ports of `guard` whose connections are kept.
    fn kept(&self, guard: &Guard) -> impl Iterator<Item = Step> {
        let applies = self.use_labels && guard.protocols().any(|protocol| protocol == Protocol::Tcp);
        let kept = self.keep_established.iter().filter(move |_| applies);
        kept.filter_map(|ports| ports.overlap(guard.ports)).map(|ports| Step::ToPorts(Protocol::Tcp, ports))
    }
}

pub fn counter_name(guard: &Guard) -> String {
    format!("dropped_{guard}").replace(['-', '/', '@'], "_")
}

/// Where the host chain goes.
#[derive(Clone, Debug)]
pub struct HostNames {
    pub table: Table,
    pub chain: String,
    pub set: String,
}

/// Where a set's addresses come from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source<'a> {
    AlwaysAllowed,
    List(&'a ListName),
}

type Addresses<'a> = (Source<'a>, IpVersion, Arc<[Span]>);

/// Without a snapshot every list is empty.
pub fn plan(policy: &Policy, snapshot: Option<&Verified>, now: u64) -> Ruleset {
    let lists: BTreeSet<Source<'_>> = policy.guards.iter().map(|guard| Source::List(&guard.list)).collect();
    let always = (!policy.always_allowed.is_empty()).then_some(Source::AlwaysAllowed);
    let mut addresses = Vec::new();
    for source in always.into_iter().chain(lists) {
        let coverage = match source {
            Source::AlwaysAllowed => Coverage::of(policy.always_allowed.iter().copied().map(Entry::from), now),
            Source::List(name) => {
                let entries = snapshot.into_iter().flat_map(|snapshot| snapshot.list(name.as_str()));
                let within_reach = |end: &u64| *end <= now.saturating_add(LONGEST_TIMEOUT);
                Coverage::of(entries.map(|e| Entry { expires_at: e.expires_at.filter(within_reach), ..*e }), now)
            }
        };
        addresses.push((source, IpVersion::V4, coverage.ipv4().into()));
        addresses.push((source, IpVersion::V6, coverage.ipv6().into()));
    }
    Ruleset { gate: gate(policy, &addresses), host: policy.host.as_ref().map(|names| host(policy, names, &addresses)) }
}

fn gate(policy: &Policy, addresses: &[Addresses<'_>]) -> Part {
    let mut part = admitting(policy, Table::gate(), "guarded", addresses, |source, ip| match source {
        Source::AlwaysAllowed => format!("always_{}", suffix(ip)),
        Source::List(list) => format!("list_{list}_{}", suffix(ip)),
    });
    let mut replies = vec![Step::IsReply, Step::Accept];
    if policy.use_labels {
        // If the host speaks first on a connection that conntrack does not know, its client seems to be replying.
        replies.insert(1, Step::Lacks(Label::PickedUp));
        let over_tcp = policy.guards.iter().filter(|guard| guard.protocol != Some(Protocol::Udp));
        part.exits.extend(over_tcp.map(|guard| {
            vec![
                Step::FromPorts(Protocol::Tcp, guard.ports),
                Step::LacksSyn,
                Step::IsNew,
                Step::Attach(Label::PickedUp),
            ]
        }));
    }
    part.rules.splice(0..0, [vec![Step::FromLoopback, Step::Accept], replies]);
    // This comes after the lists so that a member's packets are spared the route lookup.
    part.rules.push(vec![Step::IsForwarded, Step::Accept]);
    for guard in &policy.guards {
        let counter = counter_name(guard);
        part.rules.extend(to_ports(guard, &[Step::Count(counter.clone()), Step::Drop]));
        if !part.counters.contains(&counter) {
            part.counters.push(counter);
        }
    }
    part
}

fn host(policy: &Policy, names: &HostNames, addresses: &[Addresses<'_>]) -> Part {
    let base = &names.set;
    let mut part = admitting(policy, names.table.clone(), &names.chain, addresses, |source, ip| match (source, ip) {
        (Source::AlwaysAllowed, IpVersion::V4) => format!("{base}_always4"),
        (Source::AlwaysAllowed, IpVersion::V6) => format!("{base}_always6"),
        (Source::List(list), IpVersion::V4) if *list == ListName::default() => base.clone(),
        (Source::List(list), IpVersion::V6) if *list == ListName::default() => format!("{base}_v6"),
        (Source::List(list), _) => format!("{base}_{list}_{}", suffix(ip)),
    });
    // Loopback and replies remain the business of the host's own rules.
    part.rules.splice(0..0, [Step::FromLoopback, Step::IsReply].map(|test| vec![test, Step::Return]));
    part.rules.extend(policy.guards.iter().flat_map(|guard| to_ports(guard, &[Step::Drop])));
    part
}

/// The sets, the jumps and the accepting rules. All of these come before any drop, so a port under two guards
/// admits both lists.
fn admitting(
    policy: &Policy,
    table: Table,
    chain: &str,
    addresses: &[Addresses<'_>],
    set_name: impl Fn(Source<'_>, IpVersion) -> String,
) -> Part {
    let interfaces = policy.always_allowed_interfaces.iter();
    let mut rules: Vec<Rule> = interfaces.map(|name| vec![Step::FromInterface(name.clone()), Step::Accept]).collect();
    let mut sets = Vec::new();
    for (source, ip, elements) in addresses.iter().filter(|(_, ip, _)| table.family.carries(*ip)) {
        let name = set_name(*source, *ip);
        let admit = [Step::FromSet(*ip, name.clone()), Step::Accept];
        match source {
            Source::AlwaysAllowed => rules.push(admit.into()),
            Source::List(list) => {
                let guards = policy.guards.iter().filter(|guard| guard.list == **list);
                if table == Table::gate() {
                    let kept = guards.clone().flat_map(|guard| policy.kept(guard));
                    rules.extend(
                        kept.map(|ports| vec![ports, admit[0].clone(), Step::Attach(Label::Admitted), Step::Accept]),
                    );
                }
                rules.extend(guards.flat_map(|guard| to_ports(guard, &admit)));
            }
        }
        sets.push(Set { name, ip: *ip, elements: Arc::clone(elements) });
    }
    // The label, unlike the state `established`, proves that the sender was once a member. A SYN is refused because
    // it could open a new connection under the old one's entry.
    let kept = policy.guards.iter().flat_map(|guard| policy.kept(guard));
    rules.extend(kept.map(|ports| vec![ports, Step::LacksSyn, Step::Has(Label::Admitted), Step::Accept]));
    let jumps = policy.guards.iter().flat_map(|guard| to_ports(guard, &[Step::Jump(chain.into())])).collect();
    Part { table, sets, counters: Vec::new(), chain: chain.into(), rules, jumps, exits: Vec::new() }
}

fn to_ports(guard: &Guard, then: &[Step]) -> Vec<Rule> {
    guard.protocols().map(|protocol| [&[Step::ToPorts(protocol, guard.ports)], then].concat()).collect()
}

fn suffix(ip: IpVersion) -> &'static str {
    match ip {
        IpVersion::V4 => "v4",
        IpVersion::V6 => "v6",
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::{self, NOW, addresses, entries, ranges, seeded};

    /// Runs a stranger's or member's new packet through a part as the kernel would.
    fn passes(part: &Part, from: IpAddr, protocol: Protocol, port: u16, at: u64) -> bool {
        let (version, number) = match from {
            IpAddr::V4(address) => (IpVersion::V4, address.to_bits().into()),
            IpAddr::V6(address) => (IpVersion::V6, address.to_bits()),
        };
        let holds = |step: &Step| match step {
            Step::FromLoopback | Step::FromInterface(_) | Step::IsReply | Step::IsForwarded | Step::Has(_) => false,
            Step::ToPorts(guarded, ports) => *guarded == protocol && (ports.first..=ports.last).contains(&port),
            Step::FromSet(ip, name) => {
                let spans = &part.sets.iter().find(|set| set.name == *name && set.ip == *ip).unwrap().elements;
                let admits = |span: &Span| {
                    (span.first..=span.last).contains(&number) && span.expires_at.is_none_or(|end| end > at)
                };
                *ip == version && spans.iter().any(admits)
            }
            _ => true,
        };
        let verdict = |rules: &[Rule]| rules.iter().find(|rule| rule.iter().all(holds))?.last().cloned();
        verdict(&part.jumps).is_none() || verdict(&part.rules).unwrap() == Step::Accept
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn both_tables_admit_exactly_what_a_scan_of_the_lists_admits(
            guards in proptest::collection::vec("[1-3](-[3-5])?(/tcp|/udp)?(@ssh|@v6|@absent)?", 1..5),
            always in proptest::collection::vec(ranges(), 0..2),
            lists in [entries(NOW), entries(NOW), entries(NOW)],
            has_snapshot in proptest::bool::weighted(0.9),
            packets in proptest::collection::vec((addresses(), any::<bool>(), 1..7_u16, 0..5_u64), 100),
        ) {
            let policy = testing::policy(&[("NFT_PORTS", &guards.join(",")), ("KEEP_ESTABLISHED_PORTS", "2-4")]);
            let policy = Policy { always_allowed: always, ..policy };
            let snapshot = testing::snapshot(&[("default", &lists[0]), ("ssh", &lists[1]), ("v6", &lists[2])]);
            let ruleset = plan(&policy, has_snapshot.then_some(&snapshot), NOW);
            for (from, tcp, port, half_hours) in packets {
                let (protocol, at) = (if tcp { Protocol::Tcp } else { Protocol::Udp }, NOW + 1800 * half_hours);
                let mut over_port = policy.guards.iter().filter(|guard| {
                    (guard.ports.first..=guard.ports.last).contains(&port) && guard.protocol.is_none_or(|p| p == protocol)
                }).peekable();
                let admits = |entry: &Entry| entry.cidr.contains(from) && entry.expires_at.is_none_or(|end| end > at);
                let expected = over_port.peek().is_none()
                    || policy.always_allowed.iter().any(|range| range.contains(from))
                    || has_snapshot && over_port.any(|guard| snapshot.list(guard.list.as_str()).iter().any(admits));
                for part in [&ruleset.gate, ruleset.host.as_ref().unwrap()] {
                    prop_assert_eq!(passes(part, from, protocol, port, at), expected, "{} to {}", from, port);
                }
            }
        }
    }
}
