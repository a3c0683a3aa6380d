//! The firewall's settings.

use std::str::FromStr;

use tyler_settings::{Reader, Setting};
use tyler_spec::quoted;

use super::plan::{HostNames, Policy};
use super::ruleset::{Family, Table};
use crate::guard::{Guard, Ports};
use crate::settings::{always_allowed, some_items};

const MAX_GUARDS: usize = 128;
const MAX_KEPT_RANGES: usize = 16;
const SSH: Ports = Ports { first: 22, last: 22 };
const MAX_INTERFACES: usize = 64;

pub const SETTINGS: &[Setting] = &[
    Setting::new("NFT_PORTS", "The guards, like 8920,22/tcp@ssh,27015-27020/udp@games"),
    Setting::new("NFT_PORT", "More guards, written as in NFT_PORTS"),
    Setting::new("ALWAYS_ALLOW_IPS", "Addresses and ranges that pass every guard"),
    Setting::new("ALWAYS_ALLOW_INTERFACES", "Interfaces whose packets pass every guard, like wg0 or tailscale*"),
    Setting::new("KEEP_ESTABLISHED_PORTS", "Ports whose open TCP connections outlive a revoke (default 22), or none"),
    Setting::new("NFT_TABLE", "The table for the host chain (default `inet filter`), or none"),
    Setting::new("NFT_CHAIN", "The host chain's name (default allowlist_ and the first guard's port)"),
    Setting::new("NFT_SET", "The name of the host chain's set (default allowed_ips)"),
    Setting::switch("NFT_OWN_TABLE", "Let no other program change or flush the gate (default true)"),
];

pub fn policy(reader: &mut Reader) -> Option<Policy> {
    if !reader.is_set("NFT_PORT") {
        reader.require("NFT_PORTS", "name the ports to guard, like 8920 or 22/tcp@ssh");
    }
    let mut guards: Vec<Guard> = Vec::new();
    for guard in [some_items(reader, "NFT_PORTS"), some_items(reader, "NFT_PORT")].concat() {
        if !guards.contains(&guard) {
            guards.push(guard);
        }
        if guards.len() > MAX_GUARDS {
            reader.problem("NFT_PORTS", format!("more than {MAX_GUARDS} guards; join ports into ranges"));
            break;
        }
    }
    let always_allowed = always_allowed(reader);
    let interfaces: Vec<Interface> = reader.list("ALWAYS_ALLOW_INTERFACES");
    if interfaces.len() > MAX_INTERFACES {
        reader.problem("ALWAYS_ALLOW_INTERFACES", format!("more than {MAX_INTERFACES} names; use a prefix like wg*"));
    }
    let keep_established = reader.convert("KEEP_ESTABLISHED_PORTS", kept_ports).unwrap_or_else(|| vec![SSH]);
    let own_gate = reader.switch("NFT_OWN_TABLE").unwrap_or(true);
    let table = reader.convert("NFT_TABLE", host_table);
    let table = table.unwrap_or_else(|| Some(Table { family: Family::Inet, name: "filter".into() }));
    let chain = reader.convert("NFT_CHAIN", object_name);
    let set = reader.convert("NFT_SET", object_name).unwrap_or_else(|| "allowed_ips".into());
    let chain = chain.unwrap_or(format!("allowlist_{}", guards.first()?.ports.first));
    Some(Policy {
        guards,
        always_allowed,
        always_allowed_interfaces: interfaces.into_iter().map(|interface| interface.0).collect(),
        host: table.map(|table| HostNames { table, chain, set }),
        own_gate,
        keep_established,
        use_labels: true,
    })
}

fn kept_ports(text: &str) -> Result<Vec<Ports>, String> {
    let items = text.split(|c: char| matches!(c, ',' | ';') || c.is_whitespace()).filter(|item| !item.is_empty());
    let items: Vec<_> = items.collect();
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
        Some(table) if table == Table::gate() => Err("this is the gate's own table; name the host's, or none".into()),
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
