//! A host as the package leaves it, in mounts that nobody else sees. A shell loop stands in for systemd.

use std::process::Command;

use anyhow::Result;
use tyler_lab::{Finished, Host, Process, binary, command};

use crate::scene::Scene;

/// Where the host's folder has `/etc/tyler/agent.env`.
pub const ENV_FILE: &str = "etc/tyler/agent.env";
const MOUNTS: &str = "mount --bind etc /etc; mount --bind var-lib /var/lib; mount --bind run /run; \
                      export PATH=\"$PWD/bin:$PATH\"";
const SYSTEMCTL: &str = r#"#!/bin/sh
echo "$1" >> systemctl.log
[ "$1" = restart ] || exit 0
echo > asked; read -r status < answered; exit "$status"
"#;
const SYSTEMD: &str = r#"
while read -r _ < asked; do
    [ -z "$agent" ] || { kill "$agent"; wait "$agent"; } || true
    [ -e /etc/tyler/agent.env ] || { agent=; echo 0 > answered; continue; } # ConditionPathExists
    setpriv --pdeathsig KILL tyler-agent --env-file /etc/tyler/agent.env $(cat unit-flags) run & agent=$!
    until tyler-agent status > /dev/null || ! kill -0 "$agent"; do sleep 0.05; done
    if kill -0 "$agent"; then echo 0; else echo 1; fi > answered
done"#;

pub struct Packaged {
    host: Host,
    _systemd: Process,
}

impl Packaged {
    /// The lab's authority is in `/etc/tyler/ca.pem`.
    pub fn new(scene: &Scene) -> Result<Self> {
        let host = scene.guarded.clone();
        host.write("systemctl", SYSTEMCTL)?;
        // A user namespace has no group but 0.
        host.sh(&format!(
            "umask 022; mkdir -p etc/tyler var-lib run/systemd/system bin; mkfifo asked answered; touch unit-flags
             install systemctl bin; ln -s {} bin; install -m 644 {} etc/tyler/ca.pem
             echo tyler-agent:x:0: > etc/group",
            binary("tyler-agent")?.display(),
            scene.authority.install_on(&host)?
        ))?;
        Ok(Self { _systemd: host.spawn(inside(SYSTEMD))?, host })
    }

    pub fn sh(&self, script: &str) -> Result<Finished> {
        self.host.run(inside(script))
    }
}

fn inside(script: &str) -> Command {
    let mut shell = command("unshare");
    shell.args(["--mount", "sh", "-ec", &format!("{MOUNTS}; {script}")]);
    shell
}
