//! Decides which parts of a change of settings may take effect.

use std::collections::{BTreeMap, BTreeSet};

use tyler_spec::{Entry, ListName, Range, Verified};

use super::{HeldBack, Kept, Peer, is_missing};
use crate::enforce::nftables::firewall::{LostLists, Policy, Routed, WaysIn};
use crate::enforce::nftables::guard::{self, Guard};
use crate::verify::has_list;

pub struct Facts<'a> {
    pub ssh_ports: &'a BTreeSet<u16>,
    pub peers: &'a [Peer],
    pub knows_logins: bool,
    /// The interfaces that lead to the internet, or once did.
    pub uplinks: &'a BTreeSet<String>,
    /// Where the proven policy's prefixes have led, if that is known.
    pub routed: Option<&'a Routed>,
    /// The ports on which an earlier check held a change back.
    pub refused: &'a BTreeSet<u16>,
    /// Whether the host has booted since the proven policy was last in force, which has ended the owner's login.
    pub has_rebooted: bool,
    /// Whether the wanted policy takes away a host chain that alone opens a port.
    pub shuts_port: &'a dyn Fn(u16) -> bool,
    pub snapshot: Option<&'a Verified>,
    /// By name, those that count in place of an outdated cache's.
    pub lists_in_gate: &'a BTreeMap<String, Vec<Entry>>,
    pub lost_lists: &'a LostLists,
    pub now: u64,
}

/// `wanted`, but for what it holds back.
pub fn decide(proven: &Policy, wanted: &Policy, facts: &Facts<'_>) -> (Policy, Vec<HeldBack>) {
    let (mut policy, mut held_back) = (wanted.clone(), Vec::new());
    let proven = &without_uplinks(proven, facts);
    for &port in facts.ssh_ports.union(facts.refused) {
        let was_guarded = proven.guards_on(port).next().is_some();
        let shuts_port = was_guarded && (facts.shuts_port)(port);
        if !shuts_port && !narrows(proven, wanted, port) {
            continue;
        }
        let peers = facts.peers.iter().filter(|peer| peer.port == port);
        let (mut admitted, others): (Vec<_>, Vec<_>) =
            peers.partition(|peer| !shuts_port && facts.admits(wanted, peer));
        // Nothing brings a lost list back, so it takes a login to show that the owner can do without it.
        let drops_a_lost_list = drops_a_lost_list(proven, wanted, port, facts);
        // Nor does anything bring back an uplink that a prefix covered, or the address that was kept in its place.
        let is_kept = |name| proven.retained.interfaces.contains(name) || !proven.retained.ranges.is_empty();
        let drops_an_uplink = wanted.uplinks.iter().any(is_kept);
        admitted.retain(|peer| !(drops_a_lost_list || drops_an_uplink) || peer.counts_as_login(facts.knows_logins));
        // Without a snapshot, the connection itself must show that its peer was admitted.
        let was_admitted = |peer: &&Peer| facts.snapshot.is_none() || facts.admits(proven, peer);
        let shut_out: Vec<&Peer> = others.into_iter().filter(was_admitted).collect();
        let is_undone = facts.refused.contains(&port) && !shuts_port && is_undone(proven, wanted, port);
        let was_refused = (facts.refused.contains(&port) || drops_a_lost_list) && !is_undone;
        let is_refused = if admitted.is_empty() {
            !shut_out.is_empty() || was_refused || (facts.has_rebooted && !is_undone)
        } else {
            // An admitted peer outweighs one who may be a scanner. Where logins are not known, an address must do.
            let goes_by_address = was_guarded && admitted.iter().all(|peer| !peer.is_logged_in);
            shut_out.iter().any(|peer| peer.is_logged_in || (goes_by_address && facts.admits_by_address(proven, peer)))
        };
        if !is_refused {
            continue;
        }
        if was_guarded {
            // Whom an earlier refusal was for is not known, so all that it kept is kept.
            let keeps_all = was_refused || facts.snapshot.is_none();
            keep_ways_in(&mut policy, proven, port, if keeps_all { &[] } else { &shut_out }, facts);
        } else {
            policy.guards = guard::subtract(&policy.guards, &[Guard::on_tcp(port, ListName::default())]);
        }
        if shuts_port {
            policy.host = proven.host.clone();
        }
        let shuts_out = shut_out.iter().map(|peer| peer.address).collect();
        let kept = match (was_guarded, shuts_port) {
            (false, _) => Kept::OpenPort,
            (true, false) => Kept::WaysIn,
            (true, true) => Kept::HostChain,
        };
        let interfaces = policy.retained.interfaces.iter().filter(|_| policy.retained.ports.contains(&port));
        let ranges = policy.retained.ranges.iter().filter(|_| policy.retained.ports.contains(&port)).copied().collect();
        let (interfaces, missing_list) = (interfaces.cloned().collect(), missing_list(wanted, port, facts));
        held_back.push(HeldBack {
            port,
            kept,
            shuts_out,
            interfaces,
            ranges,
            missing_list: missing_list.filter(|_| !shuts_port),
        });
    }
    (policy, held_back)
}

/// A list of `wanted` on `port` to which no grant can get through, if the port has no other.
fn missing_list(wanted: &Policy, port: u16, facts: &Facts<'_>) -> Option<ListName> {
    let snapshot = facts.snapshot?;
    let has_none = wanted.guards_on(port).all(|guard| is_missing(&guard.list, snapshot, facts.lost_lists));
    wanted.guards_on(port).next().filter(|_| has_none).map(|guard| guard.list.clone())
}

/// A new uplink is no change of settings, and keeping it would let in everyone. So no prefix covers it any more, and
/// each login that came by it counts as admitted by its address alone.
fn without_uplinks(proven: &Policy, facts: &Facts<'_>) -> Policy {
    let mut policy = proven.clone();
    policy.exclude(facts.uplinks);
    let has_lost_its_way = |peer: &&Peer| facts.admits_directly(proven, peer) && !facts.admits_directly(&policy, peer);
    let logins: Vec<_> = facts.peers.iter().filter(has_lost_its_way).filter(|peer| facts.may_be_login(peer)).collect();
    for peer in logins {
        policy.retained.ports.insert(peer.port);
        policy.retained.ranges.insert(peer.address.into());
        policy.retained.before.entry(peer.port).and_modify(|ways| _ = ways.ranges.insert(peer.address.into()));
    }
    policy
}

/// Whether `wanted` could refuse someone at `port` whom `proven` admits.
fn narrows(proven: &Policy, wanted: &Policy, port: u16) -> bool {
    wanted.guards_on(port).next().is_some()
        && (proven.guards_on(port).next().is_none() || drops_a_way_in(proven, wanted, port))
}

/// Whether `wanted` gives all that `port` had before a change to it was held back, as when a slip is taken back.
fn is_undone(proven: &Policy, wanted: &Policy, port: u16) -> bool {
    let Some(WaysIn { lists, ranges, interfaces }) = proven.retained.before.get(&port).cloned() else { return false };
    let before = Policy {
        guards: lists.iter().filter_map(|list| Some(Guard::on_tcp(port, list.parse().ok()?))).collect(),
        always_allowed: ranges.into_iter().collect(),
        always_allowed_interfaces: interfaces.into_iter().collect(),
        uplinks: proven.uplinks.clone(),
        ..Policy::default()
    };
    !drops_a_way_in(&before, wanted, port) && !proven.passes_redirects_to(port)
}

/// No snapshot brings such a list back, so this cannot be undone.
fn drops_a_lost_list(proven: &Policy, wanted: &Policy, port: u16, facts: &Facts<'_>) -> bool {
    // Port 22 counts as SSH whether or not anything listens there, so a guard on it shows no move.
    let in_use = || facts.ssh_ports.iter().filter(|it| **it != 22).chain(facts.peers.iter().map(|peer| &peer.port));
    let is_brought = |guard: &Guard| facts.snapshot.is_some_and(|snapshot| has_list(snapshot, guard.list.as_str()));
    // One that admits nobody now is no reason to keep a working guard waiting.
    let matters = |list: &str| proven.guards_by(port, list) || !wanted.guards_on(port).any(is_brought);
    facts.lost_lists.iter().any(|(list, _)| {
        facts.lost_lists.ports(list).any(|kept| kept == port)
            && matters(list)
            && !in_use().chain([&port]).any(|port| wanted.guards_by(*port, list))
    })
}

fn drops_a_way_in(proven: &Policy, wanted: &Policy, port: u16) -> bool {
    dropped_lists(proven, wanted, port).next().is_some()
        || !dropped_ranges(proven, wanted, port).is_empty()
        || dropped_interfaces(proven, wanted, port).next().is_some()
        || proven.passes_redirects_to(port)
}

fn dropped_lists<'a>(proven: &'a Policy, wanted: &'a Policy, port: u16) -> impl Iterator<Item = &'a ListName> {
    let lists = proven.guards_on(port).map(|guard| &guard.list);
    lists.filter(move |list| wanted.guards_on(port).all(|guard| guard.list != **list))
}

fn dropped_ranges(proven: &Policy, wanted: &Policy, port: u16) -> Vec<Range> {
    let (still_allowed, mut dropped) = (Range::merged(wanted.ranges_on(port)), Vec::new());
    proven.ranges_on(port).for_each(|range| range.cut(&still_allowed, &mut |part| dropped.push(part)));
    dropped
}

fn dropped_interfaces<'a>(proven: &'a Policy, wanted: &'a Policy, port: u16) -> impl Iterator<Item = &'a String> {
    let passes = move |name: &str| wanted.interfaces_on(port).any(|pattern| wanted.covers(pattern, name));
    proven.interfaces_on(port).filter(move |name| !passes(name))
}

/// Gives `policy` back, for this port alone, the ways of `proven` by which `peers` got in; with no peers, all of them.
fn keep_ways_in(policy: &mut Policy, proven: &Policy, port: u16, peers: &[&Peer], facts: &Facts<'_>) {
    let is_needed = |serves: &dyn Fn(&Peer) -> bool| peers.is_empty() || peers.iter().any(|peer| serves(peer));
    let wanted = policy.clone();
    let is_unguarded = wanted.guards_on(port).next().is_none();
    let lists = dropped_lists(proven, &wanted, port);
    let lists = lists.filter(|list| is_unguarded || is_needed(&|peer| facts.is_on(list, peer)));
    policy.guards.extend(lists.map(|list| Guard::on_tcp(port, list.clone())));
    // What an earlier slip added is nothing to go back to.
    let before = proven.retained.before.get(&port).cloned().unwrap_or_else(|| proven.ways_in(port));
    policy.retained.before.insert(port, before);

    let comes_by =
        |pattern: &str, peer: &Peer| peer.interface.as_ref().is_some_and(|name| proven.covers(pattern, name));
    let (retained, ranges) = (&mut policy.retained, dropped_ranges(proven, &wanted, port).into_iter());
    retained.ranges.extend(ranges.filter(|range| is_needed(&|peer| range.contains(peer.address))));
    let patterns = dropped_interfaces(proven, &wanted, port);
    retained.interfaces.extend(patterns.filter(|pattern| is_needed(&|peer| comes_by(pattern, peer))).cloned());
    retained.redirects |= proven.passes_redirects_to(port) && is_needed(&|peer| !facts.admits_directly(proven, peer));
    if retained.redirects || !retained.ranges.is_empty() || !retained.interfaces.is_empty() {
        retained.ports.insert(port);
    }
    policy.exclude(facts.uplinks);
}

impl Facts<'_> {
    /// Where logins are not known, it may be anyone whom the interface led to before it became an uplink.
    fn may_be_login(&self, peer: &Peer) -> bool {
        let interface = peer.interface.as_deref().unwrap_or_default();
        let was_near = self.routed.is_none_or(|routed| routed.has_led_to(interface, peer.address));
        peer.is_logged_in || (!self.knows_logins && was_near)
    }

    /// Whether the peer could connect again. A socket does not show whether it came by a redirect.
    fn admits(&self, policy: &Policy, peer: &Peer) -> bool {
        policy.passes_redirects_to(peer.port) || self.admits_directly(policy, peer)
    }

    fn admits_directly(&self, policy: &Policy, peer: &Peer) -> bool {
        let is_exempt = |name: &String| policy.interfaces_on(peer.port).any(|pattern| policy.covers(pattern, name));
        policy.guards_on(peer.port).next().is_none()
            || peer.interface.as_ref().is_some_and(is_exempt)
            || self.admits_by_address(policy, peer)
    }

    fn admits_by_address(&self, policy: &Policy, peer: &Peer) -> bool {
        policy.ranges_on(peer.port).any(|range| range.contains(peer.address))
            || policy.guards_on(peer.port).any(|guard| self.is_on(&guard.list, peer))
    }

    fn is_on(&self, list: &ListName, peer: &Peer) -> bool {
        let Some((snapshot, list)) = self.snapshot.map(|snapshot| (snapshot, list.as_str())) else { return false };
        peer.is_among(self.lists_in_gate.get(list).map_or(snapshot.list(list), Vec::as_slice), self.now)
            || peer.is_among(&self.lost_lists.entries(list, snapshot), self.now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::enforce::nftables::firewall::Retained;
    use crate::verify::testing::{NOW, entry, policy, snapshot};

    const OWNER: u8 = 47;
    const OTHER: u8 = 200;

    fn peer(host: u8) -> Peer {
        Peer { address: [203, 0, 113, host].into(), port: 22, interface: Some("eth0".into()), is_logged_in: false }
    }

    fn check(proven: &Policy, wanted: &Policy, peers: &[Peer], change: impl Fn(&mut Facts<'_>)) -> (Policy, bool) {
        let held = snapshot(&[
            ("default", &[entry("203.0.113.0/25", None)]),
            ("ended", &[entry("203.0.113.47", Some(NOW))]),
            ("ssh", &[entry("203.0.113.48", None)]),
        ]);
        let mut facts = Facts {
            ssh_ports: &SSH,
            peers,
            knows_logins: false,
            uplinks: &wanted.uplinks.iter().cloned().collect(),
            routed: None,
            refused: &BTreeSet::new(),
            has_rebooted: false,
            shuts_port: &|_| false,
            snapshot: Some(&held),
            lists_in_gate: &BTreeMap::new(),
            lost_lists: &LostLists::default(),
            now: NOW,
        };
        change(&mut facts);
        let (policy, held_back) = decide(proven, wanted, &facts);
        (policy, held_back.is_empty())
    }

    static SSH: std::sync::LazyLock<BTreeSet<u16>> = std::sync::LazyLock::new(|| BTreeSet::from([22]));

    fn guarding(guards: &str) -> Policy {
        policy(&[("NFT_PORTS", guards)])
    }

    #[test]
    fn only_a_live_grant_on_a_list_that_guards_the_port_prevents_a_lockout() {
        for (guards, in_force) in [
            ("22", "22@default"),
            ("22@ssh,20-30/tcp", "22@ssh, 20-30/tcp@default"),
            ("22/udp@ssh,23@ssh", "22/udp@ssh, 23@ssh"),
            ("22/tcp@ssh,8920", "8920@default"),
            ("20-30/tcp@ended", "20-21/tcp@ended, 23-30/tcp@ended"),
            ("22/tcp@ssh,22/udp", "22/udp@default"),
        ] {
            let (policy, _) = check(&Policy::default(), &guarding(guards), &[peer(OWNER)], |_| {});
            assert_eq!(guard::joined(&policy.guards), in_force);
        }
    }

    #[test]
    fn a_scanner_has_no_veto_beside_an_admitted_peer_and_a_login_has_one() {
        let (proven, wanted) = (guarding("8920"), guarding("8920,22"));
        assert!(check(&proven, &wanted, &[peer(OWNER), peer(OTHER)], |_| {}).1);
        let both = [peer(OWNER), Peer { is_logged_in: true, ..peer(OTHER) }];
        assert!(!check(&proven, &wanted, &both, |_| {}).1);
        assert!(!check(&proven, &wanted, &both, |facts| facts.refused = &SSH).1);
        assert!(check(&wanted, &wanted, &[peer(OTHER)], |facts| facts.refused = &SSH).1);
    }

    #[test]
    fn with_nobody_connected_a_change_waits_only_after_a_refusal_or_a_reboot() {
        let (proven, wanted) = (guarding("8920"), guarding("8920,22"));
        assert!(check(&proven, &wanted, &[], |_| {}).1);
        assert!(!check(&proven, &wanted, &[], |facts| facts.refused = &SSH).1);
        assert!(!check(&proven, &wanted, &[], |facts| facts.has_rebooted = true).1);
        assert!(check(&wanted, &wanted, &[], |facts| facts.has_rebooted = true).1);
    }

    #[test]
    fn an_address_that_got_in_has_a_veto_only_where_logins_are_not_known() {
        let (proven, wanted) = (policy(&[("NFT_PORTS", "22"), ("ALWAYS_ALLOW_IPS", "203.0.113.200")]), guarding("22"));
        assert!(!check(&proven, &wanted, &[peer(OWNER), peer(OTHER)], |_| {}).1);
        assert!(check(&proven, &wanted, &[Peer { is_logged_in: true, ..peer(OWNER) }, peer(OTHER)], |_| {}).1);
    }

    #[test]
    fn only_the_way_in_that_a_peer_needs_is_kept_and_only_for_its_port() {
        let with = |name, value| policy(&[("NFT_PORTS", "22@ssh"), (name, value)]);
        let (wanted, owner) = (guarding("22@ssh"), [peer(OWNER)]);
        let retaining = |ranges: &[&str], interfaces: &[&str]| {
            let ranges = ranges.iter().map(|range| range.parse().unwrap()).collect();
            let interfaces = interfaces.iter().map(ToString::to_string).collect();
            Retained { ports: SSH.clone(), ranges, interfaces, ..Retained::default() }
        };
        let interfaces = with("ALWAYS_ALLOW_INTERFACES", "wg0,eth*");
        let excluding = Policy { uplinks: vec!["eth0".into()], ..interfaces.clone() };
        for (proven, wanted, retained) in [
            (&with("ALWAYS_ALLOW_IPS", "203.0.113.47,192.0.2.1"), &wanted, retaining(&["203.0.113.47"], &[])),
            (&interfaces, &wanted, retaining(&[], &["eth*"])),
            (&interfaces, &excluding, retaining(&["203.0.113.47"], &[])),
        ] {
            let (held, _) = check(proven, wanted, &owner, |_| {});
            let retained = Retained { before: held.retained.before.clone(), ..retained };
            assert_eq!(held, Policy { retained, ..wanted.clone() });
            assert_eq!(check(&held, wanted, &[], |facts| facts.refused = &SSH), (held, false));
        }
        let (policy, _) = check(&guarding("20-30,22@ended"), &wanted, &owner, |_| {});
        assert_eq!(guard::joined(&policy.guards), "22@ssh, 22/tcp@default");
    }

    #[test]
    fn the_host_chain_stays_while_nothing_else_opens_the_port() {
        let proven = guarding("8920,22/tcp");
        for wanted in [guarding("8920"), Policy { host: None, ..proven.clone() }] {
            assert_eq!(check(&proven, &wanted, &[peer(OWNER)], |_| {}), (wanted.clone(), true));
            let held = check(&proven, &wanted, &[peer(OWNER)], |facts| facts.shuts_port = &|_| true);
            let before = [(22, proven.ways_in(22))].into();
            assert_eq!(
                held,
                (Policy { retained: Retained { before, ..Retained::default() }, ..proven.clone() }, false)
            );
        }
    }

    #[test]
    fn taking_a_slip_back_ends_its_refusal_and_another_slip_does_not() {
        let right = policy(&[("NFT_PORTS", "22@ssh"), ("ALWAYS_ALLOW_IPS", "203.0.113.200")]);
        let in_place_of_both = policy(&[("NFT_PORTS", "22@ended"), ("ALWAYS_ALLOW_IPS", "192.0.2.1")]);
        for owner in [peer(48), peer(OTHER)] {
            let (held, _) = check(&right, &in_place_of_both, &[owner], |_| {});
            for has_rebooted in [false, true] {
                let undone =
                    check(&held, &right, &[], |facts| (facts.refused, facts.has_rebooted) = (&SSH, has_rebooted));
                assert_eq!(undone, (right.clone(), true));
            }
            // Each of these gives back what one of the two owners needed, and still leaves out the other.
            for half in [guarding("22@ssh"), Policy { guards: in_place_of_both.guards.clone(), ..right.clone() }] {
                assert!(!check(&held, &half, &[], |facts| (facts.refused, facts.has_rebooted) = (&SSH, true)).1);
            }
            assert!(!check(&held, &guarding("22@shh"), &[], |facts| facts.refused = &SSH).1);
        }
        let (held, _) = check(&guarding("22@ssh"), &guarding("22@ended"), &[peer(48)], |_| {});
        let (held, _) = check(&held, &guarding("22@shh"), &[], |facts| facts.refused = &SSH);
        assert!(check(&held, &guarding("22@ssh"), &[], |facts| facts.refused = &SSH).1);
    }

    #[test]
    fn a_new_uplink_is_kept_for_a_login_but_not_for_a_boot_or_a_scanner() {
        let proven = policy(&[("NFT_PORTS", "22@ssh"), ("ALWAYS_ALLOW_INTERFACES", "eth*")]);
        let wanted = Policy { uplinks: vec!["eth0".into()], ..proven.clone() };
        let goes_through = |peers: &[Peer]| {
            check(&proven, &wanted, peers, |facts| (facts.has_rebooted, facts.knows_logins) = (true, true)).1
        };
        assert!(goes_through(&[]) && goes_through(&[peer(OTHER)]));
        assert!(!goes_through(&[Peer { is_logged_in: true, ..peer(OWNER) }]));

        static NOWHERE: std::sync::LazyLock<Routed> = std::sync::LazyLock::new(Routed::default);
        assert!(!check(&proven, &wanted, &[peer(OTHER)], |_| {}).1);
        assert!(check(&proven, &wanted, &[peer(OTHER)], |facts| facts.routed = Some(&NOWHERE)).1);
    }
}
