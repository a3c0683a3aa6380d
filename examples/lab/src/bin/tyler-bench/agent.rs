//! The agent with large lists, at rest, and under a flush.

use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rustix::net::{RecvFlags, recv};
use tyler_lab::{Host, Process, command, start_agent};

use crate::door::prober::{Door, Prober, run};
use crate::fleet::admin::Admin;
use crate::rounds::interleave;
use crate::stage::{GUARDED_PORT, Stage, proportional_megabytes};
use crate::table::{Better, Row};

const FEW: u32 = 100;
const MANY: u32 = 10_000;
const MOST: u32 = 100_000;
const ROUNDS: usize = 15;
const LOAD_ROUNDS: usize = 5;
/// Longer than the agent's spacing of repairs, and than it takes to cache a change.
const REST: Duration = Duration::from_millis(120);
const HEARTBEAT: Duration = Duration::from_secs(15);
const IDLE_HEARTBEATS: u32 = 2;
const TRANSFER: Duration = Duration::from_millis(200);
const CHUNK_BYTES: usize = 256 << 10;
const DATAGRAMS: u32 = 50_000;

type Contender<'a> = &'a dyn Fn() -> Result<f64>;

pub fn measure() -> Result<Vec<Row>> {
    thread::scope(|scope| {
        let idle = scope.spawn(idle);
        let mut rows = vec![one_change().context("one change")?, repair().context("repair")?];
        rows.push(usage().context("usage")?);
        rows.extend(longest_list().context("the longest list")?);
        rows.extend(idle.join().expect("the idle measure panicked")?);
        Ok(rows)
    })
}

fn row(name: &str, samples: impl IntoIterator<Item = f64>) -> Row {
    Row::new(format!("agent: {name}"), Better::Lower, samples)
}

fn nft(arguments: &[&str]) -> Command {
    let mut nft = command("nft");
    nft.args(arguments);
    nft
}

/// Writes a file for `nft -f` that makes or refills a gate for these addresses.
fn nft_file(host: &Host, name: &str, addresses: &[String]) -> Result<String> {
    let text = format!(
        "add table inet peer
        add set inet peer members {{ type ipv4_addr; flags interval, timeout; }}
        add chain inet peer gate {{ type filter hook prerouting priority -150; }}
        flush chain inet peer gate
        add rule inet peer gate tcp dport {GUARDED_PORT} ip saddr != @members drop
        flush set inet peer members
        add element inet peer members {{ {} }}\n",
        addresses.join(", ")
    );
    host.write(name, text)
}

fn one_change() -> Result<Row> {
    let stage = Stage::new()?;
    let (plain, member) = (stage.lab.host("plain")?, stage.member.v4.to_string());
    let mut addresses = stage.grant_others(MANY)?;
    let _agent = stage.start_agent(&stage.add_guard()?)?;
    let without = nft_file(&plain, "without.nft", &addresses)?;
    addresses.push(member.clone());
    let with = nft_file(&plain, "with.nft", &addresses)?;

    let by_tyler = || {
        let (prober, mut admin) = (Prober::new(&stage.member, &stage.guarded), Admin::connect(&stage.server)?);
        thread::sleep(REST);
        let time = prober.time(Door::Open, &stage.server.host, || admin.grant(&member))?;
        prober.time(Door::Shut, &stage.server.host, || admin.revoke(&member))?;
        Ok(time)
    };
    let by_nft = || {
        plain.run(nft(&["-f", &without]))?.success()?;
        thread::sleep(REST);
        Prober::new(&stage.member, &plain).time(Door::Open, &plain, || run(nft(&["-f", &with])))
    };
    let [tyler, peer] = interleave(ROUNDS, &[&by_tyler as Contender, &by_nft], |trial| trial())?;
    Ok(row(&format!("one change among {MANY} grants, ms"), tyler).against("nft -f", peer).target(..=0.03))
}

/// A gate that the agent owns outlives a flush, so this one is a plain table.
fn repair() -> Result<Row> {
    let stage = Stage::new()?;
    stage.grant_others(FEW)?;
    let _agent = stage.start_agent(&stage.add_guard()?.with("NFT_OWN_TABLE", false))?;
    let stranger = Prober::new(&stage.member, &stage.guarded);
    let [lapses] = interleave(ROUNDS, &[()], |()| {
        thread::sleep(REST);
        stranger.time_lapse(&stage.guarded, || run(nft(&["flush", "ruleset"])))
    })?;
    Ok(row("a flushed gate stays open, ms", lapses).target(..=100.0))
}

fn longest_list() -> Result<[Row; 3]> {
    let stage = Stage::new()?;
    let Stage { guarded, member, .. } = &stage;
    let (plain, stranger) = (stage.lab.host("plain")?, stage.lab.host("stranger")?);
    let mut addresses = stage.grant_others(MOST - 1)?;
    stage.server.command(&format!("grant add {}", member.v4))?;
    addresses.push(member.v4.to_string());
    let (file, settings) = (nft_file(&plain, "all.nft", &addresses)?, stage.add_guard()?);

    let agent = stage.start_agent(&settings)?;
    let memory = proportional_megabytes(&agent)?;
    Prober::new(&stranger, guarded).expect(Door::Shut)?;
    let [gated, free] = interleave(ROUNDS, &[guarded, &plain], |host| gigabits(member, host))?;
    agent.stop(libc::SIGTERM)?;

    let load = |(host, program): &(&Host, &dyn Fn() -> Result<Command>)| {
        host.sh("nft flush ruleset")?;
        thread::sleep(REST);
        let (program, mut started) = (program()?, None);
        Prober::new(&stranger, host).time_gate(&Prober::new(member, host), host, || {
            started = Some(host.spawn(program)?);
            Ok(())
        })
    };
    let (by_tyler, by_nft) = (|| settings.command("tyler-agent", &[]), || Ok(nft(&["-f", &file])));
    let [tyler, peer] = interleave(LOAD_ROUNDS, &[(guarded, &by_tyler as _), (&plain, &by_nft as _)], load)?;
    let throughput = Row::new(format!("agent: TCP through {MOST} ranges, Gbit/s"), Better::Higher, gated);
    Ok([
        row(&format!("cold load of {MOST} ranges, ms"), tyler).against("nft -f", peer).target(..=0.75),
        throughput.against("no firewall", free).target(0.95..),
        row(&format!("memory with {MOST} ranges, MB"), [memory]),
    ])
}

/// One connection towards the guarded port, so that the bulk of the packets meets the set.
fn gigabits(sender: &Host, receiver: &Host) -> Result<f64> {
    let listener = receiver.listen(GUARDED_PORT)?;
    let (sending, receiving) = (sender.connect((receiver.v4, GUARDED_PORT))?, listener.accept()?.0);
    let start = Instant::now();
    let send = move |mut connection: TcpStream| {
        let chunk = vec![1; CHUNK_BYTES];
        connection.set_write_timeout(Some(HEARTBEAT))?;
        while start.elapsed() < TRANSFER {
            connection.write_all(&chunk)?;
        }
        io::Result::Ok(())
    };
    let sender = thread::spawn(move || send(sending));
    receiving.set_read_timeout(Some(HEARTBEAT))?;
    let (mut chunk, mut bytes) = (vec![0; CHUNK_BYTES], 0);
    while let (_, length @ 1..) = recv(&receiving, &mut chunk[..], RecvFlags::TRUNC)? {
        bytes += length;
    }
    let elapsed = start.elapsed();
    sender.join().expect("the sender panicked")?;
    Ok(bytes as f64 * 8e-9 / elapsed.as_secs_f64())
}

/// Two hosts with the same list, of which one notes who uses it.
fn usage() -> Result<Row> {
    let stage = Stage::new()?;
    let silent = stage.lab.host("silent")?;
    stage.grant_others(MANY - 1)?;
    stage.server.command(&format!("grant add {}", stage.member.v4))?;
    let _noting = stage.start_agent(&stage.add_guard()?)?;
    let settings = stage.add_agent("silent")?.with("NFT_PORTS", GUARDED_PORT).with("USAGE_REPORT_SECONDS", 0);
    let agent = start_agent(&silent, &settings)?;
    agent.wait_for_log("applied snapshot", 1)?;
    let [on, off] = interleave(ROUNDS, &[&stage.guarded, &silent], |host| datagram_nanoseconds(&stage.member, host))?;
    Ok(row("one small datagram with reports of usage, ns", on).against("reports off", off).target(..=1.05))
}

/// The kernel carries a datagram to the receiver's socket within the call that sends it, so one thread does both.
fn datagram_nanoseconds(sender: &Host, receiver: &Host) -> Result<f64> {
    let receiving = receiver.enter(|| UdpSocket::bind((receiver.v4, GUARDED_PORT)))?;
    let sending = sender.enter(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))?;
    sending.connect((receiver.v4, GUARDED_PORT))?;
    receiving.set_read_timeout(Some(HEARTBEAT))?;
    let start = Instant::now();
    for _ in 0..DATAGRAMS {
        sending.send(&[1])?;
        receiving.recv(&mut [0])?;
    }
    Ok(start.elapsed().as_secs_f64() * 1e9 / f64::from(DATAGRAMS))
}

fn idle() -> Result<[Row; 2]> {
    let stage = Stage::new()?;
    stage.grant_others(FEW)?;
    let agent = stage.start_agent(&stage.add_guard()?)?;
    // Past the stream's trial, and between two heartbeats, so that the window holds a known number of them.
    thread::sleep(HEARTBEAT * 4 / 3);
    let (before, window) = (wake_ups(&agent)?, HEARTBEAT * IDLE_HEARTBEATS);
    thread::sleep(window);
    let count = wake_ups(&agent)?.saturating_sub(before);
    ensure!(agent.is_running()?, "the idle agent ended: {}", agent.stderr());
    let name = format!("idle wake-ups in {} s, with {IDLE_HEARTBEATS} heartbeats", window.as_secs());
    Ok([
        row(&name, [f64::from(count)]).target(..=f64::from(IDLE_HEARTBEATS)),
        row(&format!("memory when idle with {FEW} grants, MB"), [proportional_megabytes(&agent)?]).target(..=7.0),
    ])
}

/// How often the living threads of a process and its children have gone to sleep.
fn wake_ups(process: &Process) -> Result<u32> {
    let mut total = 0;
    let ids = [process.id()].into_iter().chain(process.children()?);
    let threads = ids.map(|id| fs::read_dir(format!("/proc/{id}/task"))).collect::<Result<Vec<_>, _>>()?;
    for thread in threads.into_iter().flatten() {
        let status = fs::read_to_string(thread?.path().join("status"))?;
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        total += count.context("no count of context switches")?.trim().parse::<u32>()?;
    }
    Ok(total)
}
