//! What one change costs when the list is long: bytes, CPU, and the wait while the agent restarts.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tyler_lab::{Browser, Host, Process};

use crate::door::prober::{Door, Prober};
use crate::fleet::admin::Admin;
use crate::machine::cpu_time;
use crate::rounds::interleave;
use crate::stage::Stage;
use crate::table::{Better, Row};

const RANGES: u32 = 100_000;
const MOST_RANGES: u32 = 250_000;
const ROUNDS: usize = 15;
const RESTARTS: usize = 3;
/// Longer than the work that follows a change: the cache, the report, and the server's look at its timers.
const REST: Duration = Duration::from_millis(400);

pub fn measure() -> Result<Vec<Row>> {
    let mut rows = costs().context("costs")?;
    rows.extend(revoke_during_restart().context("a restart")?);
    Ok(rows)
}

fn row(name: &str, samples: impl IntoIterator<Item = f64>) -> Row {
    Row::new(format!("change: {name}"), Better::Lower, samples)
}

/// All that the host has received, headers included.
fn received_kilobytes(host: &Host) -> Result<f64> {
    let counters = host.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev"))?;
    let links = counters.lines().filter_map(|line| line.split_once(':')).filter(|(name, _)| name.trim() != "lo");
    let bytes = links.map(|(_, counts)| counts.split_whitespace().next()?.parse::<f64>().ok());
    Ok(bytes.sum::<Option<f64>>().context("no count of bytes")? / 1e3)
}

fn costs() -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let Stage { server, guarded, .. } = &stage;
    let others = stage.grant_others(RANGES)?;
    let (settings, before) = (stage.add_guard()?, received_kilobytes(guarded)?);
    let agent = stage.start_agent(&settings)?;
    let first = received_kilobytes(guarded)? - before;
    let client =
        |key: &str| anyhow::Ok(Browser::new(&stage.member)?.trusting(&stage.authority)?.with("--oauth2-bearer", key));
    let whole = [client(settings.get("API_KEY")?)?.get(&server.url("/v1/snapshot")?)?.body.len() as f64 / 1e3];

    let milliseconds = |process: &Process| anyhow::Ok(cpu_time(process)?.as_secs_f64() * 1e3);
    let meters = || anyhow::Ok([received_kilobytes(guarded)?, milliseconds(&agent)?, milliseconds(&server.process)?]);
    let cost = |act: &mut dyn FnMut() -> Result<()>| {
        thread::sleep(REST);
        let (applied, before) = (agent.logged("applied snapshot").len(), meters()?);
        act()?;
        agent.wait_for_log("applied snapshot", applied + 1)?;
        thread::sleep(REST);
        let after = meters()?;
        anyhow::Ok([0, 1, 2].map(|index| after[index] - before[index]))
    };
    let (mut admin, mut changes, mut refreshes) = (Admin::connect(server)?, Vec::new(), Vec::new());
    for address in others.iter().take(ROUNDS) {
        changes.push(cost(&mut || admin.revoke(address))?);
        changes.push(cost(&mut || admin.grant(address))?);
    }
    for round in 0..RESTARTS {
        // An agent that is ahead of the server makes it refresh everyone, as it otherwise does every ten minutes.
        let ahead = client(&admin.add_agent(&format!("ahead-{round}"))?)?;
        let ahead = ahead.with("--data", &format!(r#"{{"applied_version":{}}}"#, admin.version()? + 1));
        refreshes.push(cost(&mut || ahead.get(&server.url("/v1/status")?).map(drop))?[0]);
    }
    let of_changes = |index: usize| changes.iter().map(move |cost| cost[index]);
    Ok(vec![
        row(&format!("to an agent for one among {RANGES} ranges, KB"), of_changes(0)).target(..=2.0),
        row("to an agent for the periodic refresh, KB", refreshes).target(..=2.0),
        row("to an agent for its first snapshot, KB", [first]).against("curl", whole),
        row("the agent's CPU for one, ms", of_changes(1)).target(..=25.0),
        row("the server's CPU for one, ms", of_changes(2)).target(..=15.0),
    ])
}

/// From the start of the new agent, with the revoke made since the old one ended.
fn revoke_during_restart() -> Result<[Row; 2]> {
    let stage = Stage::new()?;
    let Stage { server, guarded, member, .. } = &stage;
    stage.grant_others(MOST_RANGES - 1)?;
    let (settings, address, prober) = (stage.add_guard()?, member.v4.to_string(), Prober::new(member, guarded));
    let [stopped, killed] = interleave(RESTARTS, &[libc::SIGTERM, libc::SIGKILL], |signal| {
        let mut admin = Admin::connect(server)?;
        admin.grant(&address)?;
        let (agent, version) = (tyler_lab::start_agent(guarded, &settings)?, admin.version()?);
        agent.wait_for_log(&format!("applied snapshot {version}"), 1)?;
        agent.stop(*signal)?;
        admin.revoke(&address)?;
        let (program, mut started) = (settings.command("tyler-agent", &[])?, None);
        let start = || guarded.spawn(program).map(|agent| started = Some(agent));
        let milliseconds = prober.time(Door::Shut, guarded, start)?;
        started.context("no agent")?.stop(libc::SIGTERM)?;
        Ok(milliseconds / 1e3)
    })?;
    Ok([
        row(&format!("a revoke while the agent restarts with {MOST_RANGES} ranges, s"), stopped).target(..=2.0),
        row("the same after it was killed, s", killed).target(..=2.0),
    ])
}
