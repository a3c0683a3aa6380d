//! Finds the rules of others that would still shut members out or let strangers in, and words the command that clears each.

use std::fmt;

use serde::Serialize;

use super::containers::{Containers, MAX_PUBLISHED, Published};
use super::netlink::LegacyFilter;
use super::plan::{self, HostForm};
use super::policy::Policy;
use super::refusals::{GO_CHAIN, nft, refusals};
use super::ruleset::{HeldChain, HeldTable, IpVersion, MARK};
use super::{host, host_names};
use crate::system::network;

/// The rest appear as these are put right.
const MAX_FINDINGS: usize = 12;
const GO_SET_PREFIX: &str = "the_tyler_";

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub problem: String,
    pub remedy: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.problem, self.remedy)
    }
}

pub fn find(policy: &Policy, containers: &Containers, tables: &[HeldTable]) -> Vec<Finding> {
    let mut findings: Vec<_> = tables.iter().filter_map(go_leftovers).collect();
    findings.extend(about_interfaces(policy, containers));
    findings.extend(about_names(policy, tables));
    findings.extend(about_containers(containers));
    findings.extend(about_ipv6_containers(containers));
    findings.extend(refusals(&policy.guards, containers, tables).into_iter().map(|refusal| Finding {
        problem: format!("{} shuts members out of {}", refusal.culprit, refusal.ports),
        remedy: format!("run `{}`, and the gate will still keep strangers out", refusal.command),
    }));
    findings.truncate(MAX_FINDINGS);
    findings
}

fn about_interfaces(policy: &Policy, containers: &Containers) -> Vec<Finding> {
    let excluded = policy.uplinks.iter().map(|name| Finding {
        problem: format!("a prefix in ALWAYS_ALLOW_INTERFACES would cover {name}, which leads to the internet or once did, so that one is left out"),
        remedy: "name the interfaces in full, or for Docker's bridges use ALWAYS_ALLOW_CONTAINERS=true instead".into(),
    });
    let uplinks = if policy.always_allowed_interfaces.is_empty() { Vec::new() } else { network::uplinks() };
    let allowed = uplinks.into_iter().filter(|name| policy.allows_interface(name)).map(|name| Finding {
        problem: format!("ALWAYS_ALLOW_INTERFACES lets in everyone who comes by {name}, which leads to the internet"),
        remedy: "take it out, and name the addresses in ALWAYS_ALLOW_IPS".into(),
    });
    let is_left_out = |name: &&String| policy.allows_containers && !policy.allows_interface(name);
    let bridges = containers.uplinks.iter().filter(is_left_out).map(|name| Finding {
        problem: format!("a default route leads over {name}, so ALWAYS_ALLOW_CONTAINERS leaves that bridge out"),
        remedy: "put its containers' network in ALWAYS_ALLOW_IPS, and take that setting out".into(),
    });
    excluded.chain(allowed).chain(bridges).collect()
}

fn about_names(policy: &Policy, tables: &[HeldTable]) -> Option<Finding> {
    let form = host_names::choose_form(policy, tables, false)?;
    let part = plan::host_outline(policy, form)?;
    let held = host::home(&part, tables)?;
    if let Some((why, setting)) = host_names::conflict(policy, &part, held) {
        let problem = format!("table {} gets no host chain: {why}", held.table);
        return Some(Finding { problem, remedy: format!("choose another {setting}") });
    }
    if form == HostForm::Renamed && host_names::has_chosen_set(policy) {
        return Some(Finding {
            problem: format!("the set that NFT_SET names in table {} is yours, so it gets no members", held.table),
            remedy: format!(
                "choose another NFT_SET, or to have the agent fill it, declare it with `flags interval, timeout; comment \"{MARK}\"`"
            ),
        });
    }
    let mut sets = part.sets.iter().filter_map(|set| held.set(&set.name));
    let shared = sets.find(|set| host_names::serves_others(set, &part, held))?;
    (form == HostForm::Named && !host_names::has_chosen_set(policy)).then(|| Finding {
        problem: format!(
            "a rule of yours in table {} names set {}, which holds Tyler's members",
            held.table, shared.name
        ),
        remedy: "choose another NFT_SET, or if you mean it, set NFT_SET=allowed_ips".into(),
    })
}

fn about_containers(containers: &Containers) -> Option<Finding> {
    let is_legacy =
        || LegacyFilter::read(IpVersion::V4).is_some_and(|it| it.chain_names().any(|name| name == "DOCKER"));
    let (cause, remedy) = if containers.published.len() > MAX_PUBLISHED {
        (format!("more than {MAX_PUBLISHED} guarded ports are published"), "publish fewer")
    } else if !containers.bridges.is_empty() && containers.published.is_empty() && is_legacy() {
        let remedy = "run `update-alternatives --set iptables /usr/sbin/iptables-nft` and reboot";
        ("Docker uses legacy iptables".into(), remedy)
    } else {
        return None;
    };
    Some(Finding {
        problem: format!(
            "{cause}, so before Docker 28 a neighbour who routes to a container's own address gets around the gate"
        ),
        remedy: remedy.into(),
    })
}

/// The engine's rules name no IPv6 address of a container that it publishes over IPv4 alone.
fn about_ipv6_containers(containers: &Containers) -> Option<Finding> {
    let has_ipv6_rule = |it: &Published| {
        containers
            .published
            .iter()
            .any(|other| other.address.is_ipv6() && (other.protocol, other.ports) == (it.protocol, it.ports))
    };
    let ipv4_only: Vec<_> = containers.published.iter().filter(|it| !has_ipv6_rule(it)).collect();
    let with_ipv6 = (!ipv4_only.is_empty()).then(network::with_ipv6_networks)?;
    let Published { ports, bridge, .. } = ipv4_only.into_iter().find(|it| with_ipv6.contains(&it.bridge))?;
    Some(Finding {
        problem: format!(
            "port {ports} is published over IPv4 alone on {bridge}, which has IPv6, so whoever can route to the \
             container's IPv6 address may get around the gate"
        ),
        remedy: "publish it over IPv6 too (before Docker 27, set `ip6tables` and `experimental` in daemon.json), or \
                 turn IPv6 off for that network"
            .into(),
    })
}

fn go_leftovers(held: &HeldTable) -> Option<Finding> {
    // NFT_CHAIN and NFT_SET may give these names to this agent, which then marks what it makes.
    let is_adopted = |chain: &HeldChain| chain.name == GO_CHAIN && chain.rules.iter().any(|rule| rule.is_ours);
    if held.chains.iter().any(is_adopted) {
        return None;
    }
    let sets = held.sets.iter().filter(|set| !set.is_ours && set.name.starts_with(GO_SET_PREFIX));
    let sets: Vec<_> = sets.map(|set| &set.name).collect();
    let (table, mut commands) = (&held.table, Vec::new());
    for chain in held.chains.iter().filter(|chain| chain.name != GO_CHAIN) {
        let users = chain.rules.iter().filter(|rule| {
            rule.summary.jumps_to.as_deref() == Some(GO_CHAIN)
                || rule.summary.sets.iter().any(|set| sets.contains(&set))
        });
        commands.extend(users.map(|rule| format!("delete rule {table} {} handle {}", chain.name, rule.handle)));
    }
    if held.chains.iter().any(|chain| chain.name == GO_CHAIN) {
        commands.extend(["flush", "delete"].map(|verb| format!("{verb} chain {table} {GO_CHAIN}")));
    }
    commands.extend(sets.iter().map(|set| format!("delete set {table} {set}")));
    (!commands.is_empty()).then(|| Finding {
        problem: format!("table {table} holds rules or sets of the Go agent, which drop newly authorized addresses"),
        remedy: format!("stop that agent and run `{}`", nft(&commands.join("; "))),
    })
}
