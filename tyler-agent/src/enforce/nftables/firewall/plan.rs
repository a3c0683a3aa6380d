//! The planner: policy, environment, snapshot and time in, wanted ruleset out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tyler_spec::{Entry, Range, Span, Verified};

use super::containers::{Containers, MAX_PUBLISHED};
use super::list_spans::{ListSpans, spans_of};
use super::names::{DEFAULT_SET, RENAMED_PREFIX, Source, counter_name, gate_set, host_set, peer_set};
use super::policy::{HostNames, Policy, has_prefix};
use super::routed::{Routed, private_networks};
use super::ruleset::{
    Chain, GATE_CHAIN, GatePart, HostPart, IpVersion, Label, Point, Rule, Ruleset, Set, Step, Withdrawal,
};
use crate::enforce::nftables::guard::{Guard, Ports, Protocol};

/// What a plan must fit in with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Environment {
    pub lacks_labels: bool,
    pub containers: Containers,
    pub host_form: HostForm,
    /// Names that are left to the operator's script for now, and get `tyler_` before them.
    pub reserved_names: BTreeSet<String>,
    /// While nothing watches for a new uplink, prefixes of interfaces admit only these.
    pub routed: Option<Routed>,
    /// Empty chains whose names tell who wrote this gate, and when.
    pub notes: Vec<String>,
    pub withdrawal: Option<Withdrawal>,
    /// By name, the sets of the gate that the agent found at its start. They count until there is a snapshot.
    pub inherited: BTreeMap<String, Vec<Span>>,
    /// The version of a cached snapshot that is older than those sets, which then count in place of its lists.
    pub outdated: Option<u64>,
}

impl Environment {
    pub fn outdates(&self, snapshot: Option<&Verified>) -> bool {
        snapshot.is_some_and(|snapshot| Some(snapshot.version()) == self.outdated)
    }
}

/// How members are let past the host's input chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HostForm {
    /// By the host chain, with its sets named as `NFT_SET` says.
    #[default]
    Named,
    /// Likewise, with `tyler_` before those names, which are the operator's.
    Renamed,
    /// By rules that iptables can read, which has no sets: they accept what the gate has judged.
    Iptables,
}

/// One way to a guarded service: the tests that pick out its packets, and its guard.
type Path<'a> = (Rule, &'a Guard);

struct Planner<'a> {
    policy: &'a Policy,
    environment: &'a Environment,
    addresses: Vec<(Source<'a>, IpVersion, Arc<Vec<Span>>)>,
}

pub fn plan(policy: &Policy, environment: &Environment, snapshot: Option<&Verified>, now: u64) -> Ruleset {
    plan_after(&mut ListSpans::default(), policy, environment, snapshot, now)
}

/// The same plan, sooner where the snapshot is much like the last that `lists` has seen.
pub fn plan_after(
    lists: &mut ListSpans,
    policy: &Policy,
    environment: &Environment,
    snapshot: Option<&Verified>,
    now: u64,
) -> Ruleset {
    let standing =
        |ranges: &mut dyn Iterator<Item = Range>| spans_of(&ranges.map(Entry::from).collect::<Vec<_>>(), now);
    let mut addresses = Vec::new();
    for source in sources(policy, environment.routed.as_ref()) {
        let spans = match (source, snapshot) {
            (Source::AlwaysAllowed, _) => standing(&mut policy.always_allowed.iter().copied()),
            (Source::Retained, _) => standing(&mut policy.retained.ranges.iter().copied()),
            (Source::Routed, _) => standing(&mut environment.routed.iter().flat_map(|it| &it.networks).copied()),
            (Source::Private, _) => standing(&mut private_networks()),
            (Source::List(name), Some(snapshot)) => lists.follow(name, snapshot.shared_list(name.as_str()), now),
            (Source::LostList(name), Some(snapshot)) => {
                spans_of(&policy.retained.lost_lists.entries(name.as_str(), snapshot), now)
            }
            (Source::List(_) | Source::LostList(_), None) => Default::default(),
        };
        let is_inheriting = snapshot.is_none() || environment.outdates(snapshot);
        for (ip, spans) in IpVersion::BOTH.into_iter().zip(spans) {
            let inherited = is_inheriting.then(|| environment.inherited.get(&gate_set(source, ip))).flatten();
            let is_live = |span: &&Span| span.expires_at.is_none_or(|end| end > now);
            let inherited = inherited.map(|spans| Arc::new(spans.iter().filter(is_live).copied().collect()));
            addresses.push((source, ip, inherited.unwrap_or(spans)));
        }
    }
    let planner = Planner { policy, environment, addresses };
    Ruleset { gate: planner.gate(), host: policy.host.as_ref().map(|names| planner.host(names)) }
}

fn sources<'a>(policy: &'a Policy, routed: Option<&Routed>) -> BTreeSet<Source<'a>> {
    let routed = routed.filter(|_| policy.has_prefixes());
    let local = [
        (Source::AlwaysAllowed, !policy.always_allowed.is_empty()),
        (Source::Retained, !policy.retained.ranges.is_empty()),
        (Source::Routed, routed.is_some()),
        (Source::Private, routed.is_some_and(|it| policy.patterns().any(|pattern| it.admits_private(pattern)))),
    ];
    let lists = || policy.guards.iter().map(|guard| &guard.list);
    let lost = lists().filter(|list| policy.retained.lost_lists.ports(list.as_str()).next().is_some());
    let local = local.into_iter().filter_map(|(source, is_used)| is_used.then_some(source));
    local.chain(lists().map(Source::List)).chain(lost.map(Source::LostList)).collect()
}

/// The host's part in one form, with empty lists.
pub fn host_outline(policy: &Policy, host_form: HostForm) -> Option<HostPart> {
    plan(policy, &Environment { host_form, ..Environment::default() }, None, 0).host
}

impl<'a> Planner<'a> {
    /// A packet is judged as it arrives, and again where it ends up, since DNAT comes between the two.
    fn gate(&self) -> GatePart {
        let sets = self.sets(|source, ip| Some(gate_set(source, ip)));
        let (to_ports, direct) = (self.paths(Step::ToPorts), self.paths_to_containers());
        let to_guarded = leading(&to_ports, &[Step::Jump(GATE_CHAIN.into())]);
        let to_containers = Step::Jump("containers".into());
        let is_for_iptables = self.environment.host_form == HostForm::Iptables;
        let marks = if is_for_iptables { leading(&to_ports, &[Step::SetJudgedBit]) } else { Vec::new() };

        let prerouting = [leading(&direct, std::slice::from_ref(&to_containers)), to_guarded.clone()].concat();
        let redirected = self.retained_ports().filter(|_| self.policy.retained.redirects);
        let input = [redirected.map(|port| vec![Step::IsTranslated, port, Step::Accept]).collect(), marks, to_guarded];
        // An answer to a masqueraded container gets the container's address only after prerouting.
        let direct_udp: Vec<_> = direct.iter().filter(|path| is_udp(path)).cloned().collect();
        let forward = [
            vec![vec![Step::IsTranslated, Step::Jump("translated".into())]],
            leading(&direct_udp, &[Step::IsReply, to_containers]),
        ];
        let translated = [
            vec![vec![Step::FromLoopback, Step::Return]],
            self.admitting(&self.paths(Step::OriginallyToPorts), &sets, &Step::Return),
            self.keeping(Step::OriginallyToPorts, &Step::Return),
            dropping(&self.paths(Step::OriginallyToPorts)),
        ];
        let chain = |name: &str, point, rules| Chain { name: name.into(), point, rules };
        let mut chains = vec![
            chain("prerouting", Some(Point::Prerouting), prerouting),
            chain("input", Some(Point::Input), input.concat()),
            chain("forward", Some(Point::Forward), forward.concat()),
            chain("postrouting", Some(Point::Postrouting), self.outgoing()),
            chain(GATE_CHAIN, None, self.guarded(&to_ports, &sets)),
            chain("admitted", None, self.admitted()),
            chain("translated", None, translated.concat()),
        ];
        if !direct.is_empty() {
            let admitting = self.admitting(&direct, &sets, &Step::Goto("admitted".into()));
            let rules = [admitting, self.replies(&Step::Return), dropping(&direct)].concat();
            chains.push(chain("containers", None, rules));
        }
        chains.extend(self.environment.notes.iter().map(|name| chain(name, None, Vec::new())));
        let counters: BTreeSet<String> = self.policy.guards.iter().map(counter_name).collect();
        GatePart {
            sets: sets.into_iter().map(|(_, set)| set).collect(),
            peer_sets: self.peer_sets(),
            usage_sets: Vec::new(),
            counters: counters.into_iter().collect(),
            chains,
            withdrawal: self.environment.withdrawal,
        }
    }

    fn guarded(&self, paths: &[Path<'_>], sets: &[(Source<'_>, Set)]) -> Vec<Rule> {
        let udp = paths.iter().filter(|path| is_udp(path));
        let masqueraded =
            udp.map(|(tests, guard)| ([&tests[..], &[Step::IsReply, Step::IsMasqueraded]].concat(), *guard));
        [
            vec![vec![Step::FromLoopback, Step::Accept]],
            self.admitting(paths, sets, &Step::Goto("admitted".into())),
            self.keeping(Step::ToPorts, &Step::Accept),
            self.replies(&Step::Accept),
            // Under 1:1 NAT, a former member's answer looks as if it were merely routed.
            dropping(&masqueraded.collect::<Vec<_>>()),
            // This comes after the lists so that a member's packets are spared the route lookup.
            vec![vec![Step::IsForwarded, Step::Accept]],
            dropping(paths),
        ]
        .concat()
    }

    /// If the host speaks first on a flow that conntrack does not know, its client seems to be replying.
    fn replies(&self, verdict: &Step) -> Vec<Rule> {
        let mut reply = vec![Step::IsReply];
        reply.extend(self.with_labels([Step::Lacks(Label::PickedUp)]));
        let udp =
            self.peer_sets().into_iter().map(|(name, ip)| vec![Step::Is(Protocol::Udp), Step::NotFromSet(ip, name)]);
        let kinds = [vec![Step::Is(Protocol::Tcp)]].into_iter().chain(udp);
        kinds.map(|tests| [&reply[..], &tests, std::slice::from_ref(verdict)].concat()).collect()
    }

    /// Notes what must be known of a flow once its sender is no longer admitted.
    fn admitted(&self) -> Vec<Rule> {
        let kept =
            self.kept_ports().map(|ports| vec![Step::ToPorts(Protocol::Tcp, ports), Step::Attach(Label::Admitted)]);
        let mut rules: Vec<Rule> = kept.collect();
        let udp = Step::Is(Protocol::Udp);
        for (name, ip) in self.peer_sets() {
            rules.extend(
                [Step::IsNew, Step::IsReply].map(|test| vec![udp.clone(), test, Step::NoteSender(ip, name.clone())]),
            );
        }
        if !self.peer_sets().is_empty() {
            // The label still cuts this flow if the set is full.
            rules.extend(self.with_labels([vec![udp, Step::IsReply, Step::Attach(Label::PickedUp)]]));
        }
        rules.push(vec![Step::Accept]);
        rules
    }

    /// These rules only take notes.
    fn outgoing(&self) -> Vec<Rule> {
        let mut rules = Vec::new();
        for (from_ports, guard) in self.paths(Step::FromPorts) {
            let mut add = |steps: &[Step]| rules.push([&from_ports, steps].concat());
            if matches!(from_ports[..], [Step::FromPorts(Protocol::Udp, _)]) {
                for (peers, ip) in self.peer_sets() {
                    let list = gate_set(Source::List(&guard.list), ip);
                    add(&[Step::IsNew, Step::ToSet(ip, list), Step::NoteRecipient(ip, peers)]);
                }
            } else if !self.environment.lacks_labels {
                add(&[Step::LacksSyn, Step::IsNew, Step::Attach(Label::PickedUp)]);
            }
        }
        rules
    }

    /// Those who have used a UDP port as members. Unlike anyone else, they cannot answer it once they are off the list.
    fn peer_sets(&self) -> Vec<(String, IpVersion)> {
        IpVersion::BOTH.into_iter().filter(|_| self.policy.guards_udp()).map(|ip| (peer_set(ip), ip)).collect()
    }

    fn host(&self, names: &HostNames) -> HostPart {
        let (table, chain, paths) = (names.table.clone(), names.chain.clone(), self.paths(Step::ToPorts));
        let named = names.set.as_deref().unwrap_or(DEFAULT_SET);
        let stem = match self.environment.host_form {
            HostForm::Named => named.to_owned(),
            HostForm::Renamed => format!("{RENAMED_PREFIX}{named}"),
            HostForm::Iptables => {
                let jumps = leading(&paths, &[Step::HasJudgedBit, Step::Accept]);
                return HostPart { table, sets: Vec::new(), chain, rules: Vec::new(), jumps };
            }
        };
        let sets = self.sets(|source, ip| {
            let name = host_set(&stem, source, ip).filter(|_| table.family.carries(ip))?;
            Some(if self.environment.reserved_names.contains(&name) { format!("{RENAMED_PREFIX}{name}") } else { name })
        });
        let rules = [
            // Loopback and replies remain the business of the host's own rules.
            [Step::FromLoopback, Step::IsReply].map(|test| vec![test, Step::Return]).into(),
            self.admitting(&paths, &sets, &Step::Accept),
            self.keeping(Step::ToPorts, &Step::Accept),
            leading(&paths, &[Step::Drop]),
        ];
        let jumps = leading(&paths, &[Step::Jump(chain.clone())]);
        HostPart { table, sets: sets.into_iter().map(|(_, set)| set).collect(), chain, rules: rules.concat(), jumps }
    }

    fn sets(&self, name: impl Fn(Source<'_>, IpVersion) -> Option<String>) -> Vec<(Source<'a>, Set)> {
        let set = |(source, ip, elements): &(Source<'a>, IpVersion, Arc<Vec<Span>>)| {
            Some((*source, Set { name: name(*source, *ip)?, ip: *ip, elements: Arc::clone(elements) }))
        };
        self.addresses.iter().filter_map(set).collect()
    }

    fn paths(&self, test: fn(Protocol, Ports) -> Step) -> Vec<Path<'a>> {
        let of = |guard: &'a Guard| guard.protocols().map(move |protocol| (vec![test(protocol, guard.ports)], guard));
        self.policy.guards.iter().flat_map(of).collect()
    }

    /// A neighbour who routes to a container's own address would go around its published port.
    fn paths_to_containers(&self) -> Vec<Path<'a>> {
        let mut paths = Vec::new();
        for published in self.environment.containers.published.iter().take(MAX_PUBLISHED) {
            let tests = vec![
                Step::ToAddress(published.address),
                Step::ToPorts(published.protocol, published.container_ports),
                Step::NotFromInterface(published.bridge.clone()),
            ];
            let guards = self.policy.guards.iter();
            let guards = guards.filter(|guard| guard.overlap(published.protocol, published.ports).is_some());
            paths.extend(guards.map(|guard| (tests.clone(), guard)));
        }
        paths
    }

    /// All of these come before any drop, so a port under two guards admits both lists.
    fn admitting(&self, paths: &[Path<'_>], sets: &[(Source<'_>, Set)], verdict: &Step) -> Vec<Rule> {
        let Policy { always_allowed_interfaces, allows_containers, .. } = self.policy;
        let bridges = self.environment.containers.bridges.iter().filter(|_| *allows_containers);
        let by_interface = |pattern: &String| self.by_interface(pattern, sets, verdict);
        let mut rules: Vec<Rule> = always_allowed_interfaces.iter().chain(bridges).flat_map(by_interface).collect();
        // An SSH server is on this host, so no path to a container or other translated one needs these.
        let is_local = paths.iter().all(|(tests, _)| matches!(tests[..], [Step::ToPorts(..)]));
        let retained = |steps: &[Step]| -> Vec<Rule> {
            self.retained_ports().filter(|_| is_local).map(|port| [&[port], steps].concat()).collect()
        };
        rules.extend(self.policy.retained.interfaces.iter().flat_map(by_interface).flat_map(|rule| retained(&rule)));
        for (source, set) in sets {
            let admit = [Step::FromSet(set.ip, set.name.clone()), verdict.clone()];
            let is_possible = |step: &Step| !matches!(step, Step::ToAddress(to) if IpVersion::of(*to) != set.ip);
            match source {
                Source::AlwaysAllowed => rules.push(admit.into()),
                Source::Retained => rules.extend(retained(&admit)),
                Source::Routed | Source::Private => {}
                Source::LostList(list) => {
                    let own = paths.iter().filter(|(_, guard)| guard.list == **list);
                    for port in self.policy.retained.lost_lists.ports(list.as_str()) {
                        let tests = own.clone().filter_map(|path| narrowed(path, port));
                        rules.extend(tests.map(|test| [&[test][..], &admit].concat()));
                    }
                }
                Source::List(list) => {
                    let own =
                        paths.iter().filter(|(tests, guard)| guard.list == **list && tests.iter().all(is_possible));
                    rules.extend(own.map(|(tests, _)| [&tests[..], &admit].concat()));
                }
            }
        }
        rules
    }

    fn by_interface(&self, pattern: &str, sets: &[(Source<'_>, Set)], verdict: &Step) -> Vec<Rule> {
        let excluded = self.policy.uplinks.iter().filter(|name| has_prefix(name, pattern)).cloned();
        let tests: Rule =
            [Step::FromInterface(pattern.into())].into_iter().chain(excluded.map(Step::NotFromInterface)).collect();
        let rule = |before: &[Step], after: &[Step]| [before, &tests, after, std::slice::from_ref(verdict)].concat();
        // The host chain has no such sets, and relies on the gate.
        let has_bounds = pattern.ends_with('*') && sets.iter().any(|(source, _)| *source == Source::Routed);
        let Some(routed) = self.environment.routed.as_ref().filter(|_| has_bounds) else {
            return vec![rule(&[], &[])];
        };
        let bounds = |source: &Source<'_>| {
            *source == Source::Routed || (*source == Source::Private && routed.admits_private(pattern))
        };
        let senders = sets.iter().filter(|(source, _)| bounds(source));
        let senders = senders.map(|(_, set)| rule(&[], &[Step::FromSet(set.ip, set.name.clone())]));
        // The prefix goes last, since that is the test that is read back from a gate.
        let whole = routed.unbounded().filter(|name| has_prefix(name, pattern));
        senders.chain(whole.map(|name| rule(&[Step::FromInterface(name.clone())], &[]))).collect()
    }

    /// The label, unlike the state `established`, proves that the sender was once admitted. A SYN is refused because
    /// it could open a new connection under the old one's entry.
    fn keeping(&self, test: fn(Protocol, Ports) -> Step, verdict: &Step) -> Vec<Rule> {
        // In any other order, nft prints a test for the original port that it cannot read again.
        let is_kept = [Step::Is(Protocol::Tcp), Step::LacksSyn, Step::Has(Label::Admitted)];
        let keep = |ports| [&is_kept[..], &[test(Protocol::Tcp, ports), verdict.clone()]].concat();
        self.kept_ports().map(keep).collect()
    }

    fn retained_ports(&self) -> impl Iterator<Item = Step> {
        self.policy.retained.ports.iter().map(|port| Step::ToPorts(Protocol::Tcp, Ports::one(*port)))
    }

    fn kept_ports(&self) -> impl Iterator<Item = Ports> {
        let Policy { guards, keep_established, .. } = self.policy;
        let of = |guard: &'a Guard| keep_established.iter().filter_map(|ports| guard.overlap(Protocol::Tcp, *ports));
        self.with_labels(guards.iter().flat_map(of).collect::<BTreeSet<_>>())
    }

    /// Nothing, on a kernel without conntrack labels.
    fn with_labels<T>(&self, items: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        items.into_iter().filter(|_| !self.environment.lacks_labels)
    }
}

fn is_udp((tests, _): &Path<'_>) -> bool {
    tests.iter().any(|step| matches!(step, Step::ToPorts(Protocol::Udp, _)))
}

/// The test of a path for one TCP port alone, if it leads there.
fn narrowed((tests, guard): &Path<'_>, port: u16) -> Option<Step> {
    let ports = guard.overlap(Protocol::Tcp, Ports::one(port))?;
    match tests[..] {
        [Step::ToPorts(Protocol::Tcp, _)] => Some(Step::ToPorts(Protocol::Tcp, ports)),
        [Step::OriginallyToPorts(Protocol::Tcp, _)] => Some(Step::OriginallyToPorts(Protocol::Tcp, ports)),
        _ => None,
    }
}

fn leading(paths: &[Path<'_>], then: &[Step]) -> Vec<Rule> {
    paths.iter().map(|(tests, _)| [tests, then].concat()).collect()
}

fn dropping(paths: &[Path<'_>]) -> Vec<Rule> {
    paths.iter().map(|(tests, guard)| [&tests[..], &[Step::Count(counter_name(guard)), Step::Drop]].concat()).collect()
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use proptest::prelude::*;

    use super::*;
    use crate::verify::testing::{self, NOW, addresses, entries, ranges, seeded};

    /// Runs a stranger's or member's new packet through the jumps and the chain they lead to, as the kernel would.
    fn passes(
        (sets, jumps, rules): (&[Set], &[Rule], &[Rule]),
        from: IpAddr,
        protocol: Protocol,
        port: u16,
        at: u64,
    ) -> bool {
        let (version, number) = match from {
            IpAddr::V4(address) => (IpVersion::V4, address.to_bits().into()),
            IpAddr::V6(address) => (IpVersion::V6, address.to_bits()),
        };
        let holds = |step: &Step| match step {
            Step::FromLoopback | Step::FromInterface(_) | Step::IsReply | Step::IsForwarded | Step::Has(_) => false,
            Step::ToPorts(guarded, ports) | Step::OriginallyToPorts(guarded, ports) => {
                *guarded == protocol && (ports.first..=ports.last).contains(&port)
            }
            Step::FromSet(ip, name) => {
                let spans = &sets.iter().find(|set| set.name == *name && set.ip == *ip).unwrap().elements;
                let admits = |span: &Span| {
                    (span.first..=span.last).contains(&number) && span.expires_at.is_none_or(|end| end > at)
                };
                *ip == version && spans.iter().any(admits)
            }
            _ => true,
        };
        let verdict = |rules: &[Rule]| rules.iter().find(|rule| rule.iter().all(holds))?.last().cloned();
        verdict(jumps).is_none() || verdict(rules) != Some(Step::Drop)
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
            let Ruleset { gate, host } = plan(&policy, &Environment::default(), has_snapshot.then_some(&snapshot), NOW);
            let (host, rules) = (host.unwrap(), |name| &gate.chains.iter().find(|chain| chain.name == name).unwrap().rules[..]);
            let parts = [
                (&gate.sets[..], rules("prerouting"), rules("guarded")),
                (&gate.sets[..], rules("forward"), rules("translated")),
                (&host.sets[..], &host.jumps[..], &host.rules[..]),
            ];
            for (from, tcp, port, half_hours) in packets {
                let (protocol, at) = (if tcp { Protocol::Tcp } else { Protocol::Udp }, NOW + 1800 * half_hours);
                let mut over_port = policy.guards.iter().filter(|guard| {
                    (guard.ports.first..=guard.ports.last).contains(&port) && guard.protocol.is_none_or(|p| p == protocol)
                }).peekable();
                let admits = |entry: &Entry| entry.cidr.contains(from) && entry.expires_at.is_none_or(|end| end > at);
                let expected = over_port.peek().is_none()
                    || policy.always_allowed.iter().any(|range| range.contains(from))
                    || has_snapshot && over_port.any(|guard| snapshot.list(guard.list.as_str()).iter().any(admits));
                for part in parts {
                    prop_assert_eq!(passes(part, from, protocol, port, at), expected, "{} to {}", from, port);
                }
            }
        }
    }
}
