//! The port knockers, each in a lab of its own. Their clients are programs, so a trial includes a program's start.

use std::path::PathBuf;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use tyler_lab::{Host, Lab, Outcome, Process, command};

use super::prober::{Door, Prober, run};
use super::{REST, Trial};
use crate::stage::{GUARDED_PORT, proportional_megabytes};

const LETMEIN_PORT: u16 = 5800;

struct Hosts {
    guarded: Host,
    member: Host,
    prober: Prober,
    _lab: Lab,
}

pub struct Letmein {
    daemons: [Process; 2],
    client: PathBuf,
    config: String,
    hosts: Hosts,
}

/// A daemon that runs `nft` to add whoever knocked to a set.
pub struct Knocker {
    _daemon: Process,
    client: String,
    hosts: Hosts,
}

impl Hosts {
    fn new() -> Result<Self> {
        let lab = Lab::quiet()?;
        let (guarded, member) = (lab.host("guarded")?, lab.host("member")?);
        let rules = format!(
            "table inet filter {{
                set members {{ type ipv4_addr; }}
                chain letmein {{ }}
                chain input {{
                    type filter hook input priority 0
                    jump letmein
                    tcp dport {GUARDED_PORT} ip saddr != @members drop
                }}
            }}\n"
        );
        guarded.sh(&format!("nft -f {}", guarded.write("rules.nft", rules)?))?;
        Ok(Self { prober: Prober::new(&member, &guarded), guarded, member, _lab: lab })
    }

    fn time(&self, wanted: Door, actor: &Host, program: Command) -> Result<f64> {
        thread::sleep(REST);
        self.prober.time(wanted, actor, || run(program))
    }
}

impl Letmein {
    pub fn start() -> Result<Self> {
        let hosts = Hosts::new()?;
        let (guarded, client) = (&hosts.guarded, peer("letmein")?);
        let key = "5A".repeat(32);
        let shared = format!(
            "[GENERAL]\nport = {LETMEIN_PORT}\n[KEYS]\n00000001 = {key}\n[RESOURCES]\n00000001 = port: {GUARDED_PORT}\n"
        );
        let config = hosts.member.write("letmein.conf", format!("{shared}[CLIENT]\ndefault-user = 00000001\n"))?;
        let tables = "[NFTABLES]\nfamily = inet\ntable = filter\nchain-input = letmein\n";
        guarded.write("letmeind.conf", format!("{shared}{tables}"))?;
        let options = format!("--no-systemd --config letmeind.conf --rundir {}", guarded.folder().display());

        // It expects an account named letmeind, which exists only in its own mount namespace.
        guarded.write("passwd", "letmeind:x:0:0::/:/bin/false\n")?;
        guarded.write("group", "letmeind:x:0:\n")?;
        let script = "mount --bind passwd /etc/passwd; mount --bind group /etc/group; exec \"$0\" \"$@\"";
        let mut firewall = command("unshare");
        firewall.args(["--mount", "sh", "-ec", script]).arg(peer("letmeinfwd")?).args(options.split(' '));
        let firewall = guarded.spawn(firewall)?;
        let socket = guarded.folder().join("letmeinfwd/letmeinfwd.sock");
        firewall.wait_for("its socket", || Ok(socket.exists().then_some(())))?;

        let mut listener = command(peer("letmeind")?);
        listener.args(options.split(' '));
        let listener = guarded.spawn(listener)?;
        let port = (guarded.v4, LETMEIN_PORT);
        listener.wait_for("an open port", || Ok((hosts.member.tcp(port)? == Outcome::Answered).then_some(())))?;
        Ok(Self { daemons: [firewall, listener], client, config, hosts })
    }

    pub fn trial(&self) -> Result<Trial> {
        let time = |wanted, verb| {
            let mut client = command(&self.client);
            client.args(["--config", &self.config, verb, "--ipv4"]);
            client.args([self.hosts.guarded.v4.to_string(), GUARDED_PORT.to_string()]);
            self.hosts.time(wanted, &self.hosts.member, client).context("letmein")
        };
        Ok((time(Door::Open, "knock")?, time(Door::Shut, "revoke")?))
    }

    pub fn proportional_megabytes(&self) -> Result<f64> {
        self.daemons.iter().map(proportional_megabytes).sum()
    }
}

impl Knocker {
    pub fn knockd() -> Result<Self> {
        let hosts = Hosts::new()?;
        let config = "[open]\nsequence = 7000,8000,9000\nseq_timeout = 5\ntcpflags = syn\n\
                      command = nft add element inet filter members { %IP% }\n";
        hosts.guarded.write("knockd.conf", config)?;
        let daemon = hosts.guarded.spawn(line("stdbuf -oL knockd --verbose --interface eth0 --config knockd.conf"))?;
        daemon.wait_for_output("listening on")?;
        Ok(Self { _daemon: daemon, client: format!("knock {} 7000 8000 9000", hosts.guarded.v4), hosts })
    }

    pub fn fwknop() -> Result<Self> {
        let hosts = Hosts::new()?;
        let (guarded, key, hmac_key) = (&hosts.guarded, "WlpaWlpaWlpaWlpaWlpaWg==", "WVlZWVlZWVlZWVlZWVlZWQ==");
        let nft = guarded.sh("command -v nft")?;
        let access = format!(
            "SOURCE ANY\nKEY_BASE64 {key}\nHMAC_KEY_BASE64 {hmac_key}\nCMD_CYCLE_TIMER 30\nCMD_CYCLE_CLOSE NONE\n\
             CMD_CYCLE_OPEN {} add element inet filter members {{ $SRC }}\n",
            nft.trim()
        );
        guarded.write("access.conf", access)?;
        guarded.write("fwknopd.conf", "PCAP_INTF eth0;\n")?;
        guarded.sh("chmod 600 access.conf fwknopd.conf")?;
        let folder = guarded.folder().display();
        let files = format!("-c fwknopd.conf -a access.conf -r {folder} -p {folder}/pid -d {folder}/digests");
        let daemon = guarded.spawn(line(&format!("fwknopd --foreground {files}")))?;
        daemon.wait_for_log("main event loop", 1)?;
        let client = format!(
            "fwknop --no-rc-file --no-save-args --no-home-dir -E /dev/null -A tcp/{GUARDED_PORT} -a {} -D {} \
             --use-hmac --key-base64-rijndael {key} --key-base64-hmac {hmac_key}",
            hosts.member.v4, guarded.v4
        );
        Ok(Self { _daemon: daemon, client, hosts })
    }

    /// Neither has a revoke, so the set is emptied by hand.
    pub fn trial(&self) -> Result<Trial> {
        let Hosts { guarded, member, .. } = &self.hosts;
        let open = self.hosts.time(Door::Open, member, line(&self.client)).with_context(|| self.client.clone())?;
        Ok((open, self.hosts.time(Door::Shut, guarded, line("nft flush set inet filter members"))?))
    }
}

fn line(text: &str) -> Command {
    let mut words = text.split(' ');
    let mut program = command(words.next().unwrap_or_default());
    program.args(words);
    program
}

fn peer(name: &str) -> Result<PathBuf> {
    let current = std::env::current_exe()?;
    let found = current.ancestors().map(|folder| folder.join("peers/bin").join(name)).find(|path| path.is_file());
    found.with_context(|| format!("{name} is not installed; `make bench` installs it"))
}
