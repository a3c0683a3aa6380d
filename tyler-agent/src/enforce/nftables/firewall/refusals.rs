//! Finds the input chains that refuse a guarded port, and words the command that opens it in each.

use super::containers::Containers;
use super::netlink::{Interface, LegacyFilter, Packet, refusing_chain};
use super::ruleset::{Family, HeldChain, HeldTable, Hook, IpVersion, Table, TableState};
use crate::enforce::nftables::guard::{Guard, Ports, Protocol};

/// How many differently treated stretches of one guard's ports are examined.
const MAX_STRETCHES: usize = 256;
pub const GO_CHAIN: &str = "the_tyler_allowlist";

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    pub culprit: String,
    /// Like `8920/tcp`.
    pub ports: String,
    pub command: String,
}

/// Whether `held` would refuse a TCP port if the agent's rules were not in it.
pub fn refuses_without_ours(held: &HeldTable, port: u16) -> bool {
    let interface = Interface::of_default_route();
    IpVersion::BOTH.into_iter().filter(|ip| held.table.family.carries(*ip)).any(|ip| {
        let packet = Packet::new(ip, Protocol::Tcp, port, &interface);
        let mut inputs = held.chains.iter().filter(|chain| chain.hook == Hook::Input);
        inputs.any(|chain| refusing_chain(held, chain, &packet, GO_CHAIN, false).is_some())
    })
}

/// Follows a member's first packet to each guarded port through every input chain.
pub fn refusals(guards: &[Guard], containers: &Containers, tables: &[HeldTable]) -> Vec<Refusal> {
    let (mut found, interface) = (Vec::new(), Interface::of_default_route());
    for ip in IpVersion::BOTH {
        let legacy = LegacyFilter::read(ip);
        let live = tables.iter().filter(|held| held.table.family.carries(ip) && held.state != TableState::Dormant);
        let inputs = live.flat_map(|held| held.chains.iter().map(move |chain| (held, chain)));
        let inputs: Vec<_> = inputs.filter(|(_, chain)| chain.hook == Hook::Input).collect();
        for guard in guards {
            for protocol in guard.protocols() {
                let published =
                    containers.published.iter().filter(|it| (it.protocol, it.ports) == (protocol, guard.ports));
                let versions: Vec<_> = published.map(|it| IpVersion::of(it.address)).collect();
                // What goes to a container is forwarded, and meets no input chain.
                if versions.contains(&ip) {
                    continue;
                }
                let check = PortCheck {
                    ip,
                    protocol,
                    ports: guard.ports,
                    interface: &interface,
                    is_for_one_version: !versions.is_empty(),
                };
                for (held, chain) in &inputs {
                    let refuser = check.first_refusal(|packet| refusing_chain(held, chain, packet, GO_CHAIN, true));
                    found.extend(refuser.map(|refuser| check.in_nftables(held, chain, refuser)));
                }
                if let Some(legacy) = &legacy {
                    let refuser = check.first_refusal(|packet| legacy.refusing_chain(packet));
                    found.extend(refuser.map(|refuser| {
                        if legacy.chain_names().any(is_ufw) {
                            check.in_ufw(refuser)
                        } else {
                            check.in_iptables("legacy", "")
                        }
                    }));
                }
            }
        }
    }
    found.into_iter().fold(Vec::new(), |mut distinct, refusal| {
        distinct.extend((!distinct.contains(&refusal)).then_some(refusal));
        distinct
    })
}

/// One guard's ports, for one protocol and IP version.
struct PortCheck<'a> {
    ip: IpVersion,
    protocol: Protocol,
    ports: Ports,
    interface: &'a Interface,
    is_for_one_version: bool,
}

impl PortCheck<'_> {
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

    fn in_nftables(&self, held: &HeldTable, input: &HeldChain, refuser: &str) -> Refusal {
        let Table { family, name } = &held.table;
        let (ports, protocol) = (self.ports, self.protocol.word());
        if name == "firewalld" {
            let is_plain = |zone: &&str| zone.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            let zone = refuser.strip_prefix("filter_IN_").filter(is_plain);
            let zone = zone.map(|zone| format!(" --zone={zone}")).unwrap_or_default();
            let command =
                format!("firewall-cmd --permanent{zone} --add-port={ports}/{protocol} && firewall-cmd --reload");
            return self.refusal("firewalld", &command);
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
        if let Some(target) =
            input.rules.iter().filter(|rule| rule.is_ours).find_map(|rule| rule.summary.jumps_to.as_ref())
        {
            culprit = format!("a rule above the jump to {target} in {culprit}");
        }
        let rule = format!("insert rule {} {} {protocol} dport {ports} accept", held.table, input.name);
        self.refusal(&culprit, &nft(&rule))
    }

    fn in_ufw(&self, refuser: &str) -> Refusal {
        let ports = format!("{}/{}", self.iptables_ports(), self.protocol.word());
        let command = if refuser.ends_with("-user-input") {
            // One of the operator's own rules refuses. ufw skips a new rule for the very same ports.
            format!("ufw delete deny {ports}; ufw delete reject {ports}; ufw prepend allow {ports}")
        } else {
            format!("ufw allow {ports}")
        };
        self.refusal("ufw", &command)
    }

    fn in_iptables(&self, backend: &str, table_option: &str) -> Refusal {
        let program = format!("{}-{backend}", if self.ip == IpVersion::V4 { "iptables" } else { "ip6tables" });
        let (protocol, ports) = (self.protocol.word(), self.iptables_ports());
        self.refusal(&program, &format!("{program}{table_option} -I INPUT -p {protocol} --dport {ports} -j ACCEPT"))
    }

    fn iptables_ports(&self) -> String {
        self.ports.to_string().replace('-', ":")
    }

    fn refusal(&self, culprit: &str, command: &str) -> Refusal {
        let version = match self.ip {
            _ if !self.is_for_one_version => "",
            IpVersion::V4 => " over IPv4",
            IpVersion::V6 => " over IPv6",
        };
        let ports = format!("{}/{}{version}", self.ports, self.protocol.word());
        Refusal { culprit: culprit.into(), ports, command: command.into() }
    }
}

fn is_ufw(chain: &str) -> bool {
    chain.starts_with("ufw-") || chain.starts_with("ufw6-")
}

/// Names of tables and chains are other programs' text, so they are quoted for the shell.
pub fn nft(commands: &str) -> String {
    format!("nft '{}'", commands.replace('\'', r"'\''"))
}
