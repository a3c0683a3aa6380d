//! What `join` asks on a terminal.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, BufRead, Read, Write};

use anyhow::ensure;
use tyler_settings::join::Joined;

use super::settings::Settings;
use crate::cli::ports::HostPorts;
use crate::enforce::nftables::firewall;
use crate::enforce::nftables::guard::{self, Guard};
use crate::system::network;

const MAX_ANSWER_BYTES: u64 = 4096;

/// Asks until an answer passes `check`.
pub fn choose_guards(
    ports: &HostPorts,
    offer: &Joined,
    in_force: &[Guard],
    check: impl Fn(&[Guard]) -> anyhow::Result<()>,
) -> anyhow::Result<Vec<Guard>> {
    tell(if ports.offered.is_empty() { "No port listens here yet." } else { "These ports are open on this host:" });
    for offered in &ports.offered {
        let remark = if ports.is_servers(offered) { " (the Tyler server's own, which must stay open)" } else { "" };
        tell(format!("  {offered:<16} {}{remark}", offered.program));
    }
    let lists: Vec<String> = offer.lists.iter().map(ToString::to_string).collect();
    if lists != ["default"] {
        tell(format!("This agent reads the lists: {}. Name one after a port, as in PORT/tcp@LIST.", lists.join(", ")));
    }
    loop {
        let answer = ask("Which ports should only members reach? Write them like 8096/tcp,22/tcp, or none:")?;
        match parse(&answer).and_then(|guards| check(&guards).map(|()| guards)) {
            Ok(guards) if are_meant(&guards, ports, in_force)? => return Ok(guards),
            Ok(_) => {}
            Err(problem) => tell(format!("{problem:#}")),
        }
    }
}

fn are_meant(guards: &[Guard], ports: &HostPorts, in_force: &[Guard]) -> anyhow::Result<bool> {
    if let Some(unused) = ports.unused_in_words(guards)
        && !agrees(&format!("These are port numbers, and {unused}. Is that what you mean?"))?
    {
        return Ok(false);
    }
    opening_in_words(guards, in_force).map_or(Ok(true), |opening| agrees(&format!("{opening} Go on?")))
}

pub fn opening_in_words(guards: &[Guard], in_force: &[Guard]) -> Option<String> {
    let opening = guard::subtract(in_force, guards);
    (!opening.is_empty()).then(|| format!("This opens ports that are guarded now: {}.", guard::joined(&opening)))
}

fn parse(answer: &str) -> anyhow::Result<Vec<Guard>> {
    let mut guards = Vec::new();
    if answer.eq_ignore_ascii_case("none") {
        return Ok(guards);
    }
    for word in answer.split([',', ';', ' ', '\t']).filter(|word| !word.is_empty()) {
        let guard = word.parse().map_err(anyhow::Error::msg)?;
        if !guards.contains(&guard) {
            guards.push(guard);
        }
    }
    ensure!(!guards.is_empty(), "name at least one port, or write none");
    Ok(guards)
}

/// Nothing here tells a home from a provider's network, so the answer that is safe for both is the default.
pub fn offer_exemptions(settings: &mut Settings) -> anyhow::Result<()> {
    let containers = firewall::containers();
    let networks = network::private_networks().into_iter().filter(|(_, name)| !containers.bridges.contains(name));
    let networks = Vec::from_iter(networks.map(|(network, _)| network.to_string()).collect::<BTreeSet<_>>());
    if !networks.is_empty() && !settings.is_set("ALWAYS_ALLOW_IPS") {
        tell(format!("This host is on the private network {}.", networks.join(", ")));
        tell("At home, that is your own devices. At a hosting provider, it may be other customers.");
        if agrees("Let everyone on it in without signing in?")? {
            settings.set("ALWAYS_ALLOW_IPS", networks.join(","));
        }
    }
    if !containers.bridges.is_empty()
        && !settings.is_set("ALWAYS_ALLOW_CONTAINERS")
        && agrees("This host runs containers. Let them reach the guarded ports?")?
    {
        settings.set("ALWAYS_ALLOW_CONTAINERS", "true".into());
    }
    Ok(())
}

fn agrees(question: &str) -> anyhow::Result<bool> {
    loop {
        match ask(&format!("{question} [y/N]"))?.to_ascii_lowercase().as_str() {
            "y" | "yes" => return Ok(true),
            "" | "n" | "no" => return Ok(false),
            _ => tell("Answer y or n."),
        }
    }
}

fn ask(question: &str) -> anyhow::Result<String> {
    _ = write!(io::stderr(), "{question} ");
    let mut answer = Vec::new();
    io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer)?;
    ensure!(answer.ends_with(b"\n"), "the question was not answered; answer it, or name the ports with --nft-ports");
    Ok(String::from_utf8_lossy(&answer).trim().into())
}

/// On standard error, which stays on the terminal when the output is piped.
pub fn tell(line: impl Display) {
    _ = writeln!(io::stderr(), "{line}");
}
