//! Finds the rules of others that would still shut members out, and words the command that clears each.

use std::fmt;

use serde::Serialize;

use super::host;
use super::netlink::{Interface, LegacyFilter, Packet, refusing_chain};
use super::plan::{self, Policy};
use super::ruleset::{Family, HeldChain, HeldTable, Hook, IpVersion, Table, TableState};
use crate::guard::{Ports, Protocol};

/// The rest appear as these are put right.
const MAX_FINDINGS: usize = 12;
/// How many differently treated stretches of one guard's ports are examined.
const MAX_STRETCHES: usize = 256;
const GO_CHAIN: &str = "the_tyler_allowlist";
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

pub fn find(policy: Option<&Policy>, tables: &[HeldTable]) -> Vec<Finding> {
    let mut findings: Vec<_> = tables.iter().filter_map(go_leftovers).collect();
    if let Some(policy) = policy {
        if let Some(part) = plan::plan(policy, None, 0).host {
            let home = tables.iter().find(|held| host::belongs_in(&part, held));
            findings.extend(home.and_then(|held| host::conflict(&part, held)));
        }
        for finding in refusals(policy, tables) {
            if !findings.contains(&finding) {
                findings.push(finding);
            }
        }
    }
    findings.truncate(MAX_FINDINGS);
    findings
}

fn go_leftovers(held: &HeldTable) -> Option<Finding> {
    // NFT_CHAIN and NFT_SET may give these names to this agent, which then marks what it makes.
    let is_adopted = |chain: &HeldChain| chain.name == GO_CHAIN && chain.rules.iter().any(|rule| rule.marked);
    if held.chains.iter().any(is_adopted) {
        return None;
    }
    let sets = held.sets.iter().filter(|set| !set.marked && set.name.starts_with(GO_SET_PREFIX));
    let sets: Vec<_> = sets.map(|set| &set.name).collect();
    let (table, mut commands) = (&held.table, Vec::new());
    for chain in held.chains.iter().filter(|chain| chain.name != GO_CHAIN) {
        let users = chain.rules.iter().filter(|rule| {
            rule.jumps_to.as_deref() == Some(GO_CHAIN) || rule.sets.iter().any(|set| sets.contains(&set))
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

/// Follows a member's first packet to each guarded port through every input chain.
fn refusals(policy: &Policy, tables: &[HeldTable]) -> Vec<Finding> {
    let (mut findings, interface) = (Vec::new(), Interface::of_default_route());
    for ip in IpVersion::BOTH {
        let legacy = LegacyFilter::read(ip);
        let live = tables.iter().filter(|held| held.table.family.carries(ip) && held.state != TableState::Dormant);
        let inputs = live.flat_map(|held| held.chains.iter().map(move |chain| (held, chain)));
        let inputs: Vec<_> = inputs.filter(|(_, chain)| chain.hook == Hook::Input).collect();
        for guard in &policy.guards {
            for protocol in guard.protocols() {
                let door = Door { ip, protocol, ports: guard.ports, interface: &interface };
                for (held, chain) in &inputs {
                    let refuser = door.first_refusal(|packet| refusing_chain(held, chain, packet, GO_CHAIN));
                    findings.extend(refuser.map(|refuser| door.in_nftables(held, chain, refuser)));
                }
                if let Some(legacy) = &legacy {
                    let refuser = door.first_refusal(|packet| legacy.refusing_chain(packet));
                    findings.extend(refuser.map(|refuser| {
                        if legacy.chain_names().any(is_ufw) {
                            door.in_ufw(refuser)
                        } else {
                            door.in_iptables("legacy", "")
                        }
                    }));
                }
            }
        }
    }
    findings
}

/// One guard's ports, for one protocol and IP version.
struct Door<'a> {
    ip: IpVersion,
    protocol: Protocol,
    ports: Ports,
    interface: &'a Interface,
}

impl Door<'_> {
    /// Tries one port of each stretch that the rules tell apart.
    fn first_refusal<'c>(&self, refuser: impl Fn(&Packet<'_>) -> Option<&'c str>) -> Option<&'c str> {
        let mut port = self.ports.first;
        for _ in 0..MAX_STRETCHES {
            let packet = Packet::new(self.ip, self.protocol, port, self.interface);
            if let Some(chain) = refuser(&packet) {
                return Some(chain);
            }
            port = packet.next_distinct_port().filter(|next| *next <= self.ports.last)?;
        }
        None
    }

    fn in_nftables(&self, held: &HeldTable, input: &HeldChain, refuser: &str) -> Finding {
        let Table { family, name } = &held.table;
        let (ports, protocol) = (self.ports, self.protocol.word());
        if name == "firewalld" {
            let is_plain = |zone: &&str| zone.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            let zone = refuser.strip_prefix("filter_IN_").filter(is_plain);
            let zone = zone.map(|zone| format!(" --zone={zone}")).unwrap_or_default();
            let command =
                format!("firewall-cmd --permanent{zone} --add-port={ports}/{protocol} && firewall-cmd --reload");
            return self.finding("firewalld", &command);
        }
        if *family != Family::Inet && input.name == "INPUT" {
            match name.as_str() {
                "filter" if held.chains.iter().any(|chain| is_ufw(&chain.name)) => return self.in_ufw(refuser),
                "filter" => return self.in_iptables("nft", ""),
                "mangle" | "security" => return self.in_iptables("nft", &format!(" -t {name}")),
                _ => {}
            }
        }
        let mut culprit = format!("chain {} of table {}", input.name, held.table);
        if let Some(target) = input.rules.iter().filter(|rule| rule.marked).find_map(|rule| rule.jumps_to.as_ref()) {
            culprit = format!("a rule above the jump to {target} in {culprit}");
        }
        let rule = format!("insert rule {} {} {protocol} dport {ports} accept", held.table, input.name);
        self.finding(&culprit, &nft(&rule))
    }

    fn in_ufw(&self, refuser: &str) -> Finding {
        let ports = format!("{}/{}", self.iptables_ports(), self.protocol.word());
        let command = if refuser.ends_with("-user-input") {
            // One of the operator's own rules refuses. ufw skips a new rule for the very same ports.
            format!("ufw delete deny {ports}; ufw delete reject {ports}; ufw prepend allow {ports}")
        } else {
            format!("ufw allow {ports}")
        };
        self.finding("ufw", &command)
    }

    fn in_iptables(&self, backend: &str, table_option: &str) -> Finding {
        let program = format!("{}-{backend}", if self.ip == IpVersion::V4 { "iptables" } else { "ip6tables" });
        let (protocol, ports) = (self.protocol.word(), self.iptables_ports());
        self.finding(&program, &format!("{program}{table_option} -I INPUT -p {protocol} --dport {ports} -j ACCEPT"))
    }

    fn iptables_ports(&self) -> String {
        self.ports.to_string().replace('-', ":")
    }

    fn finding(&self, culprit: &str, command: &str) -> Finding {
        Finding {
            problem: format!("{culprit} shuts members out of {}/{}", self.ports, self.protocol.word()),
            remedy: format!("run `{command}`, and the gate will still keep strangers out"),
        }
    }
}

fn is_ufw(chain: &str) -> bool {
    chain.starts_with("ufw-") || chain.starts_with("ufw6-")
}

/// Names of tables and chains are other programs' text, so they are quoted for the shell.
fn nft(commands: &str) -> String {
    format!("nft '{}'", commands.replace('\'', r"'\''"))
}
