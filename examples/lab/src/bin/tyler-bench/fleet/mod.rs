//! The server under a fleet of simulated agents: how fast a change spreads, a restart, and memory.

pub mod admin;
mod agents;
mod client;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use admin::Admin;
use agents::{Fleet, NETWORK, Reports};
use anyhow::{Context, Result};
use client::Client;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tyler_lab::{Authority, Host, Lab, Server, wait_until};
use tyler_spec::PublicKey;

use crate::stage::{grant_others, proportional_megabytes, resident_megabytes};
use crate::table::{Better, Row};

const GRANTS: usize = 100;
const MANY_GRANTS: usize = 10_000;
const MOST_GRANTS: usize = 100_000;
/// Granted and revoked in turn.
const CHANGING_RANGE: &str = "192.0.2.1";
const SMALL_FLEET: usize = 1_000;
const LARGE_FLEET: usize = 10_000;
const ROUNDS: usize = 7;
/// Longer than the server's pause between snapshots, so that each round is a lone change.
const REST: Duration = Duration::from_millis(1100);
const RESTARTS: usize = 3;
const BURST: usize = 1_000;
const CHURN: usize = 100_000;
const CHURN_FLEET: usize = 2;
const PAGE_GAP: Duration = Duration::from_millis(20);
const MAX_PAGE_VISITS: usize = 2_000;
const PAGE_PATIENCE: Duration = Duration::from_secs(10);

struct Site {
    server: Server,
    admin: Admin,
    server_key: PublicKey,
    agent_keys: Vec<String>,
    grants: usize,
    is_granted: bool,
    agents_host: Host,
    client: Client,
    _lab: Lab,
}

pub fn measure() -> Result<Vec<Row>> {
    let most_files = getrlimit(Resource::Nofile).maximum;
    let set = |files| setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files });
    // An agent that reports holds two connections. With fewer files, the server closes some of the second kind.
    set(most_files.map(|files| files.max(3 * LARGE_FLEET as u64))).or_else(|_| set(most_files))?;
    let mut rows = spreading(&mut Site::new(GRANTS)?)?;
    rows.extend(long_list(&mut Site::new(MANY_GRANTS)?)?);
    let short = further_agents(&mut Site::new(GRANTS)?)?;
    for grants in [MANY_GRANTS, MOST_GRANTS] {
        let name = format!("server memory for each further agent with {grants} grants, KB");
        let long = row(&name, [further_agents(&mut Site::new(grants)?)?]);
        rows.push(long.against("100 grants", [short]).target(..=1.1));
    }
    rows.extend(churn(&mut Site::new(GRANTS)?)?);
    Ok(rows)
}

fn row(name: &str, samples: impl IntoIterator<Item = f64>) -> Row {
    Row::new(format!("fleet: {name}"), Better::Lower, samples)
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

fn spreading(site: &mut Site) -> Result<Vec<Row>> {
    let idle = resident_megabytes(&site.server.process)?;
    let each_agent = |site: &Site, count: usize, kind: &str| {
        let kilobytes = (resident_megabytes(&site.server.process)? - idle) * 1e3 / count as f64;
        anyhow::Ok(row(&format!("server memory for each of {count} agents{kind}, KB"), [kilobytes]))
    };
    let mut rows =
        vec![row("server memory when idle, MB", [proportional_megabytes(&site.server.process)?]).target(..=15.0)];

    let fleet = site.fleet(SMALL_FLEET)?;
    let small = site.spread(&fleet, |_| Ok(()))?;
    rows.push(each_agent(site, SMALL_FLEET, "")?.target(..=40.0));
    rows.push(row(&format!("a change to {SMALL_FLEET} agents, ms"), small.clone()).target(..=100.0));
    rows.extend(burst(site, &fleet)?);
    fleet.set_reports(Reports::OnKeptConnections);
    rows.extend(restarts(site, &fleet)?);
    drop(fleet);

    let fleet = site.fleet(LARGE_FLEET)?;
    let large = site.spread(&fleet, |_| Ok(()))?;
    rows.push(each_agent(site, LARGE_FLEET, "")?.target(..=40.0));
    rows.push(row(&format!("a change to {LARGE_FLEET} agents, ms"), large.clone()).target(..=1000.0));
    let share = |times: Vec<f64>, count: usize| times.into_iter().map(move |time| time * 1e3 / count as f64);
    let growth = row(&format!("a change, µs for each of {LARGE_FLEET} agents"), share(large, LARGE_FLEET));
    rows.push(growth.against("small fleet", share(small, SMALL_FLEET)).target(..=1.5));
    fleet.set_reports(Reports::OnKeptConnections);
    let (name, kept) =
        (format!("a change to {LARGE_FLEET} agents that report"), site.spread(&fleet, Site::wait_for_reports)?);
    rows.push(row(&format!("{name}, ms"), kept).target(..=1000.0));
    rows.push(each_agent(site, LARGE_FLEET, " that report")?);
    fleet.set_reports(Reports::OnNewConnections);
    rows.push(row(&format!("{name} on new connections, ms"), site.spread(&fleet, Site::wait_for_reports)?));
    Ok(rows)
}

fn long_list(site: &mut Site) -> Result<[Row; 2]> {
    let idle = resident_megabytes(&site.server.process)?;
    let fleet = site.fleet(SMALL_FLEET)?;
    let times = site.spread(&fleet, |_| Ok(()))?;
    let kilobytes = (resident_megabytes(&site.server.process)? - idle) * 1e3 / SMALL_FLEET as f64;
    Ok([
        row(&format!("server memory for each of {SMALL_FLEET} agents with {MANY_GRANTS} grants, KB"), [kilobytes])
            .target(..=40.0),
        row(&format!("a change to {SMALL_FLEET} agents with {MANY_GRANTS} grants, ms"), times),
    ])
}

/// Kilobytes for each agent of a second fleet. The first has paid for what all share, such as the compressed list.
fn further_agents(site: &mut Site) -> Result<f64> {
    let keys = site.agent_keys(2 * SMALL_FLEET)?;
    let (mut fleets, mut megabytes) = (Vec::new(), Vec::new());
    for keys in keys.chunks(SMALL_FLEET) {
        let fleet = Fleet::start(&site.agents_host, &site.client, keys);
        site.settle(&fleet)?;
        fleets.push(fleet);
        site.change()?;
        fleets.iter().try_for_each(|fleet| site.settle(fleet).map(drop))?;
        megabytes.push(resident_megabytes(&site.server.process)?);
    }
    Ok((megabytes[1] - megabytes[0]) * 1e3 / SMALL_FLEET as f64)
}

fn burst(site: &mut Site, fleet: &Fleet) -> Result<[Row; 2]> {
    fleet.take_counts();
    (1..BURST).try_for_each(|_| site.change())?;
    let start = Instant::now();
    site.change()?;
    let delay = site.settle(fleet)? - start;
    let counts = fleet.take_counts().into_iter().map(|count| count as f64);
    Ok([
        row(&format!("snapshots an agent gets for {BURST} changes in a burst"), counts).target(..=BURST as f64 / 4.0),
        row(&format!("the burst's last change to {SMALL_FLEET} agents, ms"), [milliseconds(delay)]),
    ])
}

fn restarts(site: &mut Site, fleet: &Fleet) -> Result<[Row; 2]> {
    let (mut returns, mut pages) = (Vec::new(), Vec::new());
    for _ in 0..RESTARTS {
        let (version, start) = (site.admin.version()?, Instant::now());
        site.server.process.stop(libc::SIGTERM)?;
        site.server.start_again()?;
        let are_back = AtomicBool::new(false);
        let (back, visits) = thread::scope(|scope| {
            let visitor = scope.spawn(|| site.visit_front_page(&are_back));
            let back = fleet.reached(version + 1);
            are_back.store(true, Ordering::Relaxed);
            (back, visitor.join().expect("the visitor panicked"))
        });
        returns.push((back? - start).as_secs_f64());
        pages.extend(visits.context("the front page failed while agents came back")?);
        site.admin = Admin::connect(&site.server)?;
        site.settle(fleet)?;
        site.wait_for_reports()?;
    }
    Ok([
        row(&format!("{SMALL_FLEET} agents back after a restart, s"), returns).target(..=5.0),
        row("the front page meanwhile, ms", pages),
    ])
}

/// The first tenth fills the caches.
fn churn(site: &mut Site) -> Result<[Row; 2]> {
    let (fleet, start) = (site.fleet(CHURN_FLEET)?, Instant::now());
    (0..CHURN / 10).try_for_each(|_| site.change())?;
    let early = resident_megabytes(&site.server.process)?;
    (CHURN / 10..CHURN).try_for_each(|_| site.change())?;
    let each = milliseconds(start.elapsed()) / CHURN as f64;
    site.settle(&fleet)?;
    let late = row(&format!("server memory after {CHURN} changes, MB"), [resident_megabytes(&site.server.process)?]);
    Ok([late.against("after a tenth", [early]).target(..=1.05), row("storing one of those changes, mean ms", [each])])
}

impl Site {
    fn new(grants: usize) -> Result<Self> {
        let (lab, authority) = (Lab::quiet()?, Authority::new()?);
        let (host, agents_host) = (lab.host("server")?, lab.host("agents")?);
        agents_host.sh(&format!("ip route add local {NETWORK} dev lo"))?;
        host.sh(&format!("ip route add {NETWORK} via {}", agents_host.v4))?;
        let server = Server::start(&host, Server::https_settings(&host, &authority)?)?;
        grant_others(&server, grants as u32)?;
        let mut admin = Admin::connect(&server)?;
        let server_key = admin.status()?["keys"][0].as_str().context("no signing key")?.parse()?;
        let client = Client::new(SocketAddr::new(host.v4, Server::PORT), &authority.install_on(&agents_host)?)?;
        Ok(Self {
            server,
            admin,
            server_key,
            agent_keys: Vec::new(),
            grants,
            is_granted: false,
            agents_host,
            client,
            _lab: lab,
        })
    }

    fn agent_keys(&mut self, count: usize) -> Result<Vec<String>> {
        for number in self.agent_keys.len()..count {
            self.agent_keys.push(self.admin.add_agent(&format!("agent-{number}"))?);
        }
        // Adding an agent sends the others no snapshot, so only a change brings all to one version.
        self.change()?;
        Ok(self.agent_keys.clone())
    }

    fn fleet(&mut self, size: usize) -> Result<Fleet> {
        let keys = self.agent_keys(size)?;
        let fleet = Fleet::start(&self.agents_host, &self.client, &keys);
        self.settle(&fleet)?;
        Ok(fleet)
    }

    fn change(&mut self) -> Result<()> {
        self.is_granted = !self.is_granted;
        if self.is_granted { self.admin.grant(CHANGING_RANGE) } else { self.admin.revoke(CHANGING_RANGE) }
    }

    /// Returns when the last agent got the newest version, having checked what a sample of them hold.
    fn settle(&mut self, fleet: &Fleet) -> Result<Instant> {
        let arrival = fleet.reached(self.admin.version()?)?;
        fleet.verify(self.server_key, self.grants + usize::from(self.is_granted))?;
        Ok(arrival)
    }

    /// Milliseconds from asking for a change until the last agent has it, for each round but a first.
    fn spread(&mut self, fleet: &Fleet, rest: fn(&mut Self) -> Result<()>) -> Result<Vec<f64>> {
        let round = |_| {
            thread::sleep(REST);
            let (version, start) = (self.admin.version()?, Instant::now());
            self.change()?;
            // Asking the server for its version now would delay the agents.
            fleet.reached(version + 1)?;
            let arrival = self.settle(fleet)?;
            rest(self)?;
            Ok(milliseconds(arrival - start))
        };
        Ok((0..=ROUNDS).map(round).collect::<Result<Vec<_>>>()?.split_off(1))
    }

    fn wait_for_reports(&mut self) -> Result<()> {
        wait_until("every agent's report", || {
            let status = self.admin.status()?;
            let agents = status["agents"].as_array().context("no agents")?;
            Ok(agents.iter().all(|agent| agent["applied_version"] == status["version"]))
        })
    }

    /// Milliseconds for each visit, handshake included.
    fn visit_front_page(&self, done: &AtomicBool) -> Result<Vec<f64>> {
        let visits = async {
            let mut times = Vec::new();
            while !done.load(Ordering::Relaxed) && times.len() < MAX_PAGE_VISITS {
                let start = Instant::now();
                tokio::time::timeout(PAGE_PATIENCE, self.client.send(self.agents_host.v4, "GET /", None, "")).await??;
                times.push(milliseconds(start.elapsed()));
                tokio::time::sleep(PAGE_GAP).await;
            }
            Ok(times)
        };
        self.agents_host.enter(|| Ok(Builder::new_current_thread().enable_all().build()?.block_on(visits)))?
    }
}
