//! What the commands that set up a host need to know of it.

pub mod processes;
pub mod sockets;

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

pub fn runs_systemd() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

/// The error is systemd's own first line.
pub fn systemctl(verb: &str, unit: &str) -> anyhow::Result<()> {
    let output = Command::new("systemctl").args([verb, unit]).stdin(Stdio::null()).output();
    let output = output.context("cannot run systemctl")?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`systemctl {verb} {unit}` failed: {}", said.lines().next().unwrap_or_default());
    Ok(())
}

pub fn user_id(name: &str) -> Option<u32> {
    id_in("/etc/passwd", name)
}

pub fn group_id(name: &str) -> Option<u32> {
    id_in("/etc/group", name)
}

fn id_in(table: &str, name: &str) -> Option<u32> {
    let id = |line: &str| line.strip_prefix(name)?.strip_prefix(':')?.split(':').nth(1)?.parse().ok();
    fs::read_to_string(table).ok()?.lines().find_map(id)
}
