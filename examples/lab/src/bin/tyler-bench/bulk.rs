//! Time and memory of the work that grows with the data.

use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tyler_lab::{Browser, Host, Process, Server, Settings, binary, command, wait_until};

use crate::stage::{Stage, resident_megabytes};
use crate::table::{Better, Row};

const ADMIN: &str = "admin@example.com";
const ROUNDS: usize = 3;
const REMINDERS: usize = 100;
/// Prints the exit status and the peak memory, in KiB, of the program that follows.
const MEASURE: &str = "import resource, subprocess, sys; \
    status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode; \
    print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)";

pub fn measure() -> Result<Vec<Row>> {
    let after_import = memory_after_import()?;
    let stage = Stage::new()?;
    let host = stage.server.host.clone();
    let agent = stage.add_guard()?;
    stage.server.process.stop(libc::SIGTERM)?;
    run_sql(&host, include_str!("bulk.sql"))?;
    let settings = Server::https_settings(&host, &stage.authority)?.with("ADMIN_EMAILS", ADMIN);
    let server = Server::start(&host, settings.clone())?;
    let admin = Browser::new(&stage.member)?.trusting(&stage.authority)?;
    wait_until("the server", || Ok(admin.get(&server.url("/readyz")?)?.status == 200))?;
    admin.authorize(server.command(&format!("login-link {ADMIN}"))?.trim())?;
    let page = |path: &str| -> Result<f64> {
        timed(|| {
            admin.get(&server.url(path)?).and_then(|page| Some(()).filter(|()| page.status == 200).context("refused"))
        })
    };
    let lower = |name: &str, samples: Vec<f64>| Row::new(format!("bulk: {name}"), Better::Lower, samples);

    let resident = resident_megabytes(&server.process)?;
    let idle = peak_megabytes(&server.process)?;
    let listing = peak_of(&host, "grant list --all", true)?;
    let after_listing = peak_megabytes(&server.process)?;
    let ranges: String = (0..700_000).map(|n| format!("{}\n", Ipv4Addr::from_bits(0x6440_0000 + 2 * n))).collect();
    host.write("ranges", ranges)?;
    let refusal = timed(|| peak_of(&host, "grant import ranges", false).map(drop))?;
    let mut rows = vec![
        lower("server's memory after its start, MB", vec![resident]).target(..=64.0),
        lower("server's memory after importing 100000 ranges, MB", vec![after_import]).target(..=64.0),
        lower("server's peak memory after its start, MB", vec![idle]),
        lower("grant list --all, peak MB", vec![listing]).target(..=64.0),
        lower("that adds to the server's peak, MB", vec![after_listing - idle]),
        lower("refusing an import of 700000 ranges, ms", vec![refusal]).target(..=1000.0),
        lower("that adds to the server's peak, MB", vec![peak_megabytes(&server.process)? - after_listing]),
        lower("the audit page, ms", (0..15).map(|_| page("/admin/audit")).collect::<Result<_>>()?).target(..=100.0),
    ];

    let change = || timed(|| server.command("grant add 192.0.2.1 --for 1h").map(drop));
    let probes: [(&str, &dyn Fn() -> Result<f64>); 3] =
        [("/readyz", &|| page("/readyz")), ("/admin", &|| page("/admin")), ("a change", &change)];
    for (name, probe) in probes {
        let (busy, calm) = (0..ROUNDS).map(|_| longest_waits(&host, probe)).collect::<Result<(Vec<_>, Vec<_>)>>()?;
        rows.push(lower(&format!("{name} during a backup, longest ms"), busy).against("no backup", calm));
    }
    rows.push(lower("backup, MB", vec![fs::metadata(host.folder().join("saved"))?.len() as f64 / 1e6]));
    rows.push(
        lower("restore, peak MB", vec![peak_of(&host, "--data-dir restored restore saved", true)?]).target(..=64.0),
    );

    // With this lifetime, reminders fall due 21 seconds before an end, which leaves the agent time to connect.
    server.process.stop(libc::SIGTERM)?;
    run_sql(&host, &format!("UPDATE grants SET ends_at = strftime('%s') + 30 WHERE id < 1000 + {REMINDERS}"))?;
    let server = Server::start(&host, settings.with("IP_TTL_DAYS", "0.001"))?;
    let agent = stage.start_agent(&agent)?;
    let reminded = || server.process.stdout().matches("To: ").count();
    ensure!(reminded() == 0, "the agent connected too late");
    wait_until("the reminders", || Ok(reminded() == REMINDERS))?;
    std::thread::sleep(Duration::from_secs(1));
    let snapshots = agent.logged("applied snapshot").len() - 1;
    rows.push(lower(&format!("snapshots for {REMINDERS} reminders"), vec![snapshots as f64]).target(..=0.0));
    Ok(rows)
}

/// Of a fresh server, once its agent has the ranges.
fn memory_after_import() -> Result<f64> {
    let stage = Stage::new()?;
    let agent = stage.start_agent(&stage.add_guard()?)?;
    stage.grant_others(100_000)?;
    agent.wait_for_log("applied snapshot", 2)?;
    std::thread::sleep(Duration::from_secs(1));
    resident_megabytes(&stage.server.process)
}

/// The longest time that `probe` takes while a backup runs, and in as many tries with none.
fn longest_waits(host: &Host, probe: &dyn Fn() -> Result<f64>) -> Result<(f64, f64)> {
    let (backup, mut busy) =
        (host.spawn(Settings::default().command("tyler-server", &["backup", "saved"])?)?, Vec::new());
    while backup.is_running()? {
        busy.push(probe()?);
    }
    backup.finish()?.success()?;
    let calm = busy.iter().map(|_| probe()).collect::<Result<Vec<_>>>()?;
    let longest = |samples: Vec<f64>| samples.into_iter().fold(f64::NAN, f64::max);
    Ok((longest(busy), longest(calm)))
}

fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64() * 1e3)
}

fn peak_of(host: &Host, line: &str, must_succeed: bool) -> Result<f64> {
    let mut python = command("python3");
    python.args(["-c", MEASURE]).arg(binary("tyler-server")?).args(line.split(' '));
    let finished = host.run(python)?;
    let (status, kibibytes) = finished.stdout.trim().split_once(' ').context("no figures")?;
    ensure!((status == "0") == must_succeed, "{line}: {}", finished.stderr);
    Ok(kibibytes.parse::<f64>()? * 1024e-6)
}

fn peak_megabytes(process: &Process) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(kibibytes.context("no VmHWM")?.trim().parse::<f64>()? * 1024e-6)
}

fn run_sql(host: &Host, script: &str) -> Result<()> {
    let mut python = command("python3");
    python.args([
        "-c",
        "import sqlite3, sys; sqlite3.connect('data/tyler.db').executescript(sys.argv[1]).connection.close()",
        script,
    ]);
    host.run(python)?.success().map(drop)
}
