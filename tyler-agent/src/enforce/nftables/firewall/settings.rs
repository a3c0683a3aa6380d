//! The firewall's settings.

use std::collections::BTreeMap;
use std::str::FromStr;

use tyler_settings::{Reader, Setting};
use tyler_spec::quoted;

use super::policy::{HostNames, Policy, Retained};
use super::ruleset::{Family, Table};
use crate::config::{always_allowed, go_settings, some_items};
use crate::enforce::nftables::guard::{self, Guard, Ports};

const MAX_GUARDS: usize = 128;
const MAX_STORED_GUARDS: usize = 8 * MAX_GUARDS;
const MAX_KEPT_RANGES: usize = 16;
const SSH: Ports = Ports::one(22);
const MAX_INTERFACES: usize = 64;

pub const SETTINGS: &[Setting] = &[
    Setting::new("NFT_PORTS", "The guards, like 8920,22/tcp@ssh,27015-27020/udp@games, or none"),
    Setting::new("NFT_PORT", "More guards, written as in NFT_PORTS"),
    Setting::new("ALWAYS_ALLOW_IPS", "Addresses and ranges that pass every guard"),
    Setting::new("ALWAYS_ALLOW_INTERFACES", "Interfaces whose packets pass every guard, like wg0 or tailscale*"),
    Setting::switch("ALWAYS_ALLOW_CONTAINERS", "Let this host's Docker and Podman containers pass every guard"),
    Setting::new("KEEP_ESTABLISHED_PORTS", "Ports whose open TCP connections outlive a revoke (default 22), or none"),
    Setting::new("NFT_TABLE", "The table for the host chain (default `inet filter`), or none"),
    Setting::new("NFT_CHAIN", "The host chain's name (default allowlist_ and the first guard's port)"),
    Setting::new("NFT_SET", "The name of the host chain's set (default allowed_ips)"),
    Setting::switch("NFT_OWN_TABLE", "Let no other program change or flush the gate (default true)"),
];

pub fn policy(reader: &mut Reader) -> Option<Policy> {
    if !reader.is_set("NFT_PORT") {
        let remedy = go_settings::ports_remedy(reader).unwrap_or("name the ports to guard, like 8920 or 22/tcp@ssh");
        reader.require("NFT_PORTS", remedy);
    }
    let policy = stored_policy(reader);
    if policy.guards.len() > MAX_GUARDS {
        reader.problem("NFT_PORTS", format!("more than {MAX_GUARDS} guards; join ports into ranges"));
    }
    if policy.always_allowed_interfaces.len() > MAX_INTERFACES {
        reader.problem("ALWAYS_ALLOW_INTERFACES", format!("more than {MAX_INTERFACES} names; use a prefix like wg*"));
    }
    Some(policy).filter(|policy| !policy.guards.is_empty() || is_none(reader, "NFT_PORTS"))
}

fn is_none(reader: &Reader, name: &str) -> bool {
    reader.text(name).is_some_and(|text| text.eq_ignore_ascii_case("none"))
}

/// Without the limits on what an operator may ask for: holding a change back can leave no guard, or split one.
pub fn stored_policy(reader: &mut Reader) -> Policy {
    let guards = guards(reader);
    let always_allowed = always_allowed(reader);
    let interfaces: Vec<Interface> = reader.list("ALWAYS_ALLOW_INTERFACES");
    let allows_containers = reader.switch("ALWAYS_ALLOW_CONTAINERS").unwrap_or(false);
    let keep_established = reader.convert("KEEP_ESTABLISHED_PORTS", kept_ports).unwrap_or_else(|| vec![SSH]);
    let own_gate = reader.switch("NFT_OWN_TABLE").unwrap_or(true);
    let table = reader.convert("NFT_TABLE", host_table);
    let table = table.unwrap_or_else(|| Some(Table { family: Family::Inet, name: "filter".into() }));
    let chain = reader.convert("NFT_CHAIN", object_name);
    let chain = chain.or_else(|| Some(format!("allowlist_{}", guards.first()?.ports.first)));
    let set = reader.convert("NFT_SET", object_name);
    Policy {
        guards,
        always_allowed,
        always_allowed_interfaces: interfaces.into_iter().map(|interface| interface.0).collect(),
        uplinks: Vec::new(),
        allows_containers,
        host: table.zip(chain).map(|(table, chain)| HostNames { table, chain, set }),
        own_gate,
        keep_established,
        retained: Retained::default(),
    }
}

/// The settings from which [`stored_policy`] reads `policy` again, but for its uplinks and what it retains.
pub fn as_settings(policy: &Policy) -> BTreeMap<String, String> {
    fn list<T: ToString>(items: &[T]) -> String {
        items.iter().map(T::to_string).collect::<Vec<_>>().join(",")
    }
    let host = policy.host.as_ref();
    let kept = if policy.keep_established.is_empty() { "none".into() } else { list(&policy.keep_established) };
    let settings = [
        ("NFT_PORTS", list(&policy.guards)),
        ("ALWAYS_ALLOW_IPS", list(&policy.always_allowed)),
        ("ALWAYS_ALLOW_INTERFACES", list(&policy.always_allowed_interfaces)),
        ("ALWAYS_ALLOW_CONTAINERS", policy.allows_containers.to_string()),
        ("KEEP_ESTABLISHED_PORTS", kept),
        ("NFT_TABLE", host.map_or_else(|| "none".into(), |names| names.table.to_string())),
        ("NFT_CHAIN", host.map(|names| names.chain.clone()).unwrap_or_default()),
        ("NFT_SET", host.and_then(|names| names.set.clone()).unwrap_or_default()),
        ("NFT_OWN_TABLE", policy.own_gate.to_string()),
    ];
    settings.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (name.into(), value)).collect()
}

fn guards(reader: &mut Reader) -> Vec<Guard> {
    const NAMES: [&str; 2] = ["NFT_PORTS", "NFT_PORT"];
    let mut guards: Vec<Guard> = Vec::new();
    for guard in NAMES.map(|name| if is_none(reader, name) { Vec::new() } else { some_items(reader, name) }).concat() {
        // Past the limit the rest cannot matter, and comparing them all would be slow.
        if guards.len() <= MAX_STORED_GUARDS && !guards.contains(&guard) {
            guards.push(guard);
        }
    }
    // Whoever adds a line means to guard more. Ports that a later line names are as that line says.
    for name in NAMES {
        for line in
            reader.replaced(name).into_iter().rev().filter(|line| !line.eq_ignore_ascii_case("none")).take(MAX_GUARDS)
        {
            let earlier: Vec<Guard> = items(&line).filter_map(|item| item.parse().ok()).take(MAX_GUARDS).collect();
            if let Some(why) = items(&line).find_map(|item| item.parse::<Guard>().err()) {
                reader.warn(format!("{name}: part of an earlier line guards NOTHING: {why}"));
            }
            let kept = guard::subtract(&earlier, &guards);
            if !kept.is_empty() && guards.len() <= MAX_GUARDS {
                reader
                    .warn(format!("{name}: only an earlier line names {}, which stays guarded", guard::joined(&kept)));
                guards.extend(kept);
            }
        }
    }
    guards
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| matches!(c, ',' | ';') || c.is_whitespace()).filter(|item| !item.is_empty())
}

fn kept_ports(text: &str) -> Result<Vec<Ports>, String> {
    let items: Vec<_> = items(text).collect();
    match items[..] {
        [word] if word.eq_ignore_ascii_case("none") => Ok(Vec::new()),
        _ if !(1..=MAX_KEPT_RANGES).contains(&items.len()) => {
            Err(format!("give 1 to {MAX_KEPT_RANGES} ports or ranges, or none"))
        }
        _ => (items.iter())
            .map(|item| {
                Ports::parse(item).map_err(|why| format!("{} {why}; write it like 22,5900-5910 or none", quoted(item)))
            })
            .collect(),
    }
}

fn host_table(text: &str) -> Result<Option<Table>, String> {
    let family = |word: &str| Family::ALL.into_iter().find(|family| family.word() == word);
    let table = match text.split_whitespace().collect::<Vec<_>>()[..] {
        [word] if word.eq_ignore_ascii_case("none") => return Ok(None),
        [word, name] => family(word).map(|family| object_name(name).map(|name| Table { family, name })).transpose()?,
        _ => None,
    };
    match table {
        None => Err(format!("{} is not a table; write inet, ip or ip6 and a name, or none", quoted(text))),
        Some(table) if table.is_gate_or_copy() => Err("this is the gate's own table; name the host's, or none".into()),
        table => Ok(table),
    }
}

/// A name that nft can print and read again.
fn object_name(text: &str) -> Result<String, String> {
    let fits = text.len() <= 64
        && text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    fits.then(|| text.into())
        .ok_or_else(|| format!("{} will not do; use up to 64 letters, digits, _, - or ., a letter first", quoted(text)))
}

struct Interface(String);

impl FromStr for Interface {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix('*').unwrap_or(text);
        let fits = (1..libc::IFNAMSIZ).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_graphic() && !b"*/:\"\\".contains(&byte));
        fits.then(|| Self(text.into())).ok_or_else(|| {
            format!("{} is not an interface; give a name of up to 15 characters, or its beginning and *", quoted(text))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kept_ports_are_ports_and_ranges_or_none() {
        assert_eq!(kept_ports("22, 80-90"), Ok(vec![SSH, Ports { first: 80, last: 90 }]));
        assert_eq!(kept_ports("None"), Ok(vec![]));
        for bad in [",", "none,22", "22/udp", "0", "9-1", &"1,".repeat(MAX_KEPT_RANGES + 1)] {
            assert!(kept_ports(bad).is_err(), "{bad}");
        }
    }
}
