//! What an operator does on the guarded host, and the open flows that show what came of it.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use tyler_lab::{Finished, Host, Process, Server, Settings, binary, command, wait_until};

use crate::scene::{Scene, grant};

pub const SSH: u16 = 22;
pub const SILENCE: Duration = Duration::from_millis(500);
pub const PATIENCE: Duration = Duration::from_secs(20);
/// An input chain that lets in only replies and IPv6's neighbour discovery.
pub const DEFAULT_DROP: &str = "add table inet filter; add chain inet filter input { type filter hook input priority 0; policy drop; }; \
    add rule inet filter input ct state established accept; add rule inet filter input meta l4proto ipv6-icmp accept";
/// What release 0.1.0 wrote on a host that drops by default, as nft lists it.
pub const OLD_RULESET: &str = include_str!("../fixtures/ruleset-0.1.0.nft");
pub const NEXT_BOOT: &str = "echo next > boot_id; mount --bind boot_id /proc/sys/kernel/random/boot_id";
pub const NO_LOGIND: &str = "mount -t tmpfs none /run";
pub const WOULD_LOCK_OUT: i32 = 78;

/// A server that admits the member, and settings for an agent that has not run yet.
pub fn prepared(scene: &Scene) -> Result<(Server, Settings)> {
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?;
    Ok((server, settings))
}

pub fn run(scene: &Scene, settings: &Settings, line: &str) -> Result<Finished> {
    let settings = settings.clone().with("STATE_DIR", "state");
    scene.guarded.run(settings.command("tyler-agent", &line.split(' ').collect::<Vec<_>>())?)
}

/// Starts the agent after `script`, whose mounts nobody else sees.
pub fn start_after(scene: &Scene, settings: &Settings, script: &str) -> Result<Process> {
    let mut shell = settings.clone().with("STATE_DIR", "state").apply_to(command("unshare"));
    shell.args(["--mount", "sh", "-ec", &format!("mkdir -p state; {script}; exec \"$0\"")]).arg(binary("tyler-agent")?);
    scene.guarded.spawn(shell)
}

pub const READ_ONLY: &str = "mount --bind state state; mount -o remount,bind,ro state";

pub fn expect(finished: &Finished, status: i32, words: &[&str]) -> Result<()> {
    let output = format!("{}{}", finished.stdout, finished.stderr);
    let is_right = finished.status.code() == Some(status) && words.iter().all(|word| output.contains(word));
    ensure!(is_right, "wanted {status} and {words:?}, got {}:\n{output}", finished.status);
    Ok(())
}

pub fn status(scene: &Scene) -> Result<Value> {
    Ok(serde_json::from_str(&run(scene, &Settings::default(), "status --json")?.stdout)?)
}

pub fn reboot(scene: &Scene) -> Result<()> {
    scene.guarded.sh("nft flush ruleset")?;
    scene.wait_until_open(&scene.stranger)
}

pub fn wait_for_warning(server: &Server, words: &str) -> Result<()> {
    wait_until(words, || {
        let agents: Value = serde_json::from_str(&server.command("agent list --json")?)?;
        Ok(agents[0]["warnings"].to_string().contains(words))
    })
}

pub fn echoes(mut connection: &TcpStream, within: Duration) -> Result<bool> {
    connection.set_read_timeout(Some(within))?;
    connection.write_all(b"x")?;
    Ok(connection.read(&mut [0]).is_ok_and(|length| length == 1))
}

pub fn flow(from: &Host, to: IpAddr, port: u16) -> Result<UdpSocket> {
    let socket = from.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)))?;
    socket.connect((to, port))?;
    Ok(socket)
}

pub fn answers(flow: &UdpSocket, within: Duration) -> Result<bool> {
    flow.set_read_timeout(Some(within))?;
    flow.send(b"x")?;
    Ok(flow.recv(&mut [0]).is_ok())
}

/// Starts the agent, and returns once its rules are in force.
pub fn started(scene: &Scene, settings: &Settings, script: &str) -> Result<Process> {
    let agent = start_after(scene, settings, script)?;
    agent.wait_for("its status", || Ok((status(scene)?["running"] == true).then_some(())))?;
    Ok(agent)
}

pub fn restart(scene: &Scene, agent: Process, settings: &Settings) -> Result<Process> {
    agent.stop(libc::SIGTERM)?;
    started(scene, settings, "true")
}
