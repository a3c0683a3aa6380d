//! Knows what release 0.1.0 wrote by its shape, since an operator's own rule may have the same comment.

use crate::enforce::nftables::firewall::ruleset::{Comment, HeldChain, HeldRule, HeldTable, Hook, Summary};
use crate::enforce::nftables::guard::{Ports, Protocol};

/// Claims that release's host chain, the jumps to it, and the sets that the agent's rules use.
pub fn recognize(held: &mut HeldTable) {
    let mut jumps = Vec::new();
    for chain in held.chains.iter_mut().filter(|chain| is_host_chain(chain)) {
        let admits_a_list = |rule: &&HeldRule| !rule.summary.sets.is_empty() && is_accepting(&rule.summary);
        let guarded = chain.rules.iter().filter(|rule| may_be_old(rule)).filter(admits_a_list);
        let guarded: Vec<(Protocol, Ports)> = guarded.filter_map(|rule| rule.summary.destination()).collect();
        // They were written in one run, which ends with a drop for each guarded port.
        let (mut undropped, mut has_begun) = (guarded.clone(), false);
        for rule in chain.rules.iter_mut().filter(|rule| may_be_old(rule)) {
            let summary = &rule.summary;
            rule.is_ours = match summary.verdict {
                Some(libc::NFT_RETURN) => summary.is_from_loopback || summary.is_reply,
                Some(libc::NF_DROP) => is_about_ports_alone(summary, &guarded),
                _ => has_begun && is_accepting(summary) && !undropped.is_empty(),
            };
            has_begun |= rule.is_ours && summary.is_reply;
            if rule.is_ours && summary.verdict == Some(libc::NF_DROP) {
                undropped.retain(|ports| Some(*ports) != summary.destination());
            }
        }
        jumps.push((chain.name.clone(), guarded));
    }
    let inputs = held.chains.iter_mut().filter(|chain| chain.hook == Hook::Input);
    for rule in inputs.flat_map(|chain| &mut chain.rules).filter(|rule| may_be_old(rule)) {
        let target = jumps.iter().find(|(chain, _)| Some(chain) == rule.summary.jumps_to.as_ref());
        rule.is_ours = target.is_some_and(|(_, guarded)| is_about_ports_alone(&rule.summary, guarded));
    }
    let our_rules: Vec<_> = held.chains.iter().flat_map(|chain| &chain.rules).filter(|rule| rule.is_ours).collect();
    for set in held.sets.iter_mut().filter(|set| set.comment == Comment::OldMark) {
        set.is_ours = our_rules.iter().any(|rule| rule.names_set(&set.name));
    }
}

fn may_be_old(rule: &HeldRule) -> bool {
    rule.comment == Comment::OldMark && !rule.summary.has_more
}

/// Its rules began by handing back loopback and replies.
fn is_host_chain(chain: &HeldChain) -> bool {
    let mut returns =
        chain.rules.iter().filter(|rule| may_be_old(rule) && rule.summary.verdict == Some(libc::NFT_RETURN));
    chain.hook == Hook::None
        && returns.next().is_some_and(|rule| rule.summary.is_from_loopback)
        && returns.next().is_some_and(|rule| rule.summary.is_reply)
}

/// It accepts an interface, the senders in a set, or a kept connection.
fn is_accepting(summary: &Summary) -> bool {
    let is_by_interface = summary.interface.is_some() && summary.ports.is_none();
    let is_by_set = summary.is_selective && summary.sets.len() == 1 && summary.interface.is_none();
    summary.verdict == Some(libc::NF_ACCEPT) && (is_by_interface || is_by_set || summary.reads_label)
}

fn is_about_ports_alone(summary: &Summary, guarded: &[(Protocol, Ports)]) -> bool {
    let has_other_tests = summary.is_selective
        || summary.is_from_loopback
        || summary.interface.is_some()
        || !summary.excluded_interfaces.is_empty()
        || !summary.sets.is_empty();
    !has_other_tests && summary.destination().is_some_and(|ports| guarded.contains(&ports))
}
