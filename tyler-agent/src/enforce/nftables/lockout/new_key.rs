//! Whether another agent's key would shut the owner out. Its lists may have the same names and other members.

use tyler_spec::{Entry, Verified};

use super::{HeldBack, Kept, Peer, members_in_gate, peers, ssh_ports};
use crate::enforce::nftables::firewall::{self, Policy};
use crate::system::{clock, network};

/// The SSH ports on which `wanted`, with the lists of `new`, must not take the place of the gate.
pub fn check_new_key(wanted: &Policy, new: &Verified) -> Vec<HeldBack> {
    let (mut wanted, ports, now) = (wanted.clone(), ssh_ports(), clock::now());
    wanted.exclude(&network::uplinks().into_iter().collect());
    let gate = firewall::policy_in_force().ok().flatten();
    let (peers, members) = (peers(&ports), gate.map(|it| members_in_gate(&it.policy, &ports)).unwrap_or_default());
    let check = |port: u16| {
        let granted = wanted.guards_on(port).flat_map(|guard| new.list(guard.list.as_str()));
        let live = granted.filter(|entry| entry.expires_at.is_none_or(|end| end > now)).map(|entry| entry.cidr);
        let ranges = tyler_spec::Range::merged(live.chain(wanted.ranges_on(port)));
        let is_admitted = |peer: &&Peer| {
            ranges.iter().any(|range| range.contains(peer.address))
                || peer.interface.as_ref().is_some_and(|name| wanted.allows_interface(name))
        };
        let (admitted, mut shut_out): (Vec<_>, Vec<_>) =
            peers.iter().filter(|it| it.port == port).partition(is_admitted);
        if admitted.iter().any(|peer| peer.is_logged_in) {
            shut_out.retain(|peer| peer.is_logged_in);
        }
        let is_lost = |entry: &Entry| {
            let mut is_lost = false;
            entry.cidr.cut(&ranges, &mut |_| is_lost = true);
            is_lost
        };
        // With nobody connected, any of the members may be the owner.
        let loses_a_member = || members.iter().any(|(at, _, entries)| *at == port && entries.iter().any(is_lost));
        (!shut_out.is_empty() || (admitted.is_empty() && loses_a_member())).then(|| HeldBack {
            port,
            kept: Kept::WaysIn,
            shuts_out: shut_out.iter().map(|peer| peer.address).collect(),
            interfaces: Vec::new(),
            ranges: Vec::new(),
            missing_list: None,
        })
    };
    ports.iter().copied().filter(|port| wanted.guards_on(*port).next().is_some()).filter_map(check).collect()
}
