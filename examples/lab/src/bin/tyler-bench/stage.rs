//! The hosts that most measures share.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use tyler_lab::{Authority, Host, Lab, Process, Server, Settings, start_agent};
use tyler_spec::Fingerprint;

pub const GUARDED_PORT: u16 = 8920;

/// A running server on HTTPS, a host for the agent, and a member's host that has no grant yet.
pub struct Stage {
    pub server: Server,
    pub guarded: Host,
    pub member: Host,
    pub authority: Authority,
    pub lab: Lab,
}

impl Stage {
    pub fn new() -> Result<Self> {
        let (lab, authority) = (Lab::quiet()?, Authority::new()?);
        let host = lab.host("server")?;
        let server = Server::start(&host, Server::https_settings(&host, &authority)?)?;
        Ok(Self { server, guarded: lab.host("guarded")?, member: lab.host("member")?, authority, lab })
    }

    /// Creates an agent, to run on the guarded host.
    pub fn add_agent(&self, name: &str) -> Result<Settings> {
        let settings = self.server.add_agent(name)?.with("CA_FILE", self.authority.install_on(&self.guarded)?);
        Ok(settings.with("STATE_DIR", self.guarded.folder().join("state").display()))
    }

    /// Creates an agent that guards [`GUARDED_PORT`].
    pub fn add_guard(&self) -> Result<Settings> {
        Ok(self.add_agent("guard")?.with("NFT_PORTS", GUARDED_PORT))
    }

    /// Returns once the agent has applied a snapshot.
    pub fn start_agent(&self, settings: &Settings) -> Result<Process> {
        let agent = start_agent(&self.guarded, settings)?;
        agent.wait_for_log("applied snapshot", 1)?;
        Ok(agent)
    }

    /// Grants addresses that no host has, and returns them. None are neighbours, so each is an element of its own.
    pub fn grant_others(&self, count: u32) -> Result<Vec<String>> {
        grant_others(&self.server, count)
    }
}

pub fn grant_others(server: &Server, count: u32) -> Result<Vec<String>> {
    let first = Ipv4Addr::new(100, 64, 0, 1).to_bits();
    let others: Vec<_> = (0..count).map(|number| Ipv4Addr::from_bits(first + 2 * number).to_string()).collect();
    // Members do not come in the order of their addresses.
    let mut shuffled = others.clone();
    shuffled.sort_by_cached_key(|address| Fingerprint::of(address));
    let file = server.host.write("others.txt", shuffled.join("\n"))?;
    server.command(&format!("grant import {file}"))?;
    Ok(others)
}

pub fn resident_megabytes(process: &Process) -> Result<f64> {
    megabytes(&format!("/proc/{}/status", process.id()), "VmRSS:")
}

/// The proportional set size of a process and its children, in which a page that they share counts once.
pub fn proportional_megabytes(process: &Process) -> Result<f64> {
    let ids = [process.id()].into_iter().chain(process.children()?);
    ids.map(|id| megabytes(&format!("/proc/{id}/smaps_rollup"), "Pss:")).sum()
}

fn megabytes(path: &str, field: &str) -> Result<f64> {
    let figures = fs::read_to_string(path)?;
    let kibibytes = figures.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    Ok(kibibytes.with_context(|| format!("no {field} in {path}"))?.trim().parse::<f64>()? * 1024e-6)
}
