//! `doctor`: checks what an agent needs, names a remedy for each fault, and changes nothing.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use tyler_spec::{ListName, Rejection, Verified};

use super::ports::HostPorts;
use super::running::Running;
use crate::enforce::nftables::firewall::{self, Policy};
use crate::enforce::nftables::guarding::{self, GuardSettings};
use crate::enforce::nftables::trial::Trial;
use crate::enforce::nftables::{guard, lockout};
use crate::fetch::Event;
use crate::fetch::client::Route;
use crate::fetch::probe::{self, Answer, Probe};
use crate::privsep::{FetcherHandle, Incoming, Isolation, Job, Setup};
use crate::run::settings::SyncSettings;
use crate::system::clock;
use crate::verify::{self, Refusal, State};

const CAP_NET_ADMIN: u64 = 1 << 12;
const MAX_CLOCK_ERROR_SECONDS: u64 = 60;
const CHECKS: [&str; 9] =
    ["privileges", "kernel", "rules", "proxy", "TLS", "server", "API key", "signing key", "clock"];
const CONTAINERS_NOTE: &str = "this host's containers count as strangers; if one must call a guarded port, \
                               set ALWAYS_ALLOW_CONTAINERS=true";
const PROXY_REMEDY: &str =
    "check the address and password in HTTPS_PROXY or HTTP_PROXY, and that the proxy may connect to the server's port";
const FETCHER_REMEDY: &str = "the agent runs its own program a second time; check that nothing here forbids that";
const SERVER_REMEDY: &str = "check SERVER_URL, that the server runs, and any proxy on the way";

/// Each check that was made, with what it found: a fault is an `Err` with its remedy.
#[derive(Default)]
struct Findings {
    checks: Vec<(&'static str, Result<String, String>)>,
    /// What is worth knowing, but no fault.
    notes: Vec<String>,
    snapshot: Option<Verified>,
}

pub struct Verdict {
    pub is_sound: bool,
    /// What the server sent, if it passed its checks.
    pub snapshot: Option<Verified>,
}

/// Fails unless this process can work with the kernel's firewall.
pub fn require_firewall() -> anyhow::Result<()> {
    inspect(&Policy::default()).map(drop).map_err(|(_, problem, remedy)| anyhow::anyhow!("{problem}; {remedy}"))
}

/// The error names the check, the problem and the remedy.
fn inspect(policy: &Policy) -> Result<firewall::Inspection, (&'static str, String, &'static str)> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    if mask.is_some_and(|mask| mask & CAP_NET_ADMIN == 0) {
        let remedy = "run as root, or grant it: AmbientCapabilities=CAP_NET_ADMIN, or --cap-add NET_ADMIN";
        return Err(("privileges", "this process lacks CAP_NET_ADMIN".into(), remedy));
    }
    let remedy = "use a kernel with nf_tables, and hold CAP_NET_ADMIN over this network namespace";
    firewall::inspect(policy).map_err(|error| ("kernel", format!("{error:#}"), remedy))
}

/// Prints what it finds.
pub async fn examine(mut sync: SyncSettings, guarding: GuardSettings) -> Verdict {
    sync.state.ssh_lists = guarding.ssh_lists(sync.state.directory());
    let mut findings = Findings { notes: guarding.warnings.clone(), ..Findings::default() };
    let cached = verify::cached(sync.state.directory()).ok();
    let (policy, held_back) = guarding::preview(guarding, sync.state.directory(), cached.as_ref());
    held_back.iter().for_each(|held| findings.fail("rules", held.problem(), held.remedy()));
    let lost = lockout::lost_list_findings(&policy);
    lost.for_each(|(problem, remedy)| findings.fail("rules", problem, remedy));
    findings.check_host(&policy);
    findings.note_ports(&policy, &sync.route, sync.state.directory()).await;
    findings.check_server(sync, &policy).await;
    _ = io::stdout().write_all(findings.text().as_bytes());
    Verdict { is_sound: findings.checks.iter().all(|(_, found)| found.is_ok()), snapshot: findings.snapshot }
}

impl Findings {
    fn pass(&mut self, check: &'static str, found: impl Display) {
        self.checks.push((check, Ok(found.to_string())));
    }

    fn fail(&mut self, check: &'static str, problem: impl Display, remedy: impl Display) {
        self.checks.push((check, Err(format!("{problem}\n{:20}remedy: {remedy}", ""))));
    }

    fn text(&self) -> String {
        let mut text = String::new();
        for check in CHECKS {
            let mut found = self.checks.iter().filter(|(name, _)| *name == check).peekable();
            if found.peek().is_none() {
                text += &format!("skipped {check}\n");
            }
            let has_failed = found.clone().any(|(_, outcome)| outcome.is_err());
            for (_, outcome) in found.filter(|(_, outcome)| outcome.is_err() == has_failed) {
                let (Ok(words) | Err(words)) = outcome;
                text += &format!("{:<7} {check:<11} {words}\n", if outcome.is_ok() { "ok" } else { "FAILED" });
            }
        }
        text.extend(self.notes.iter().map(|note| format!("{:<19} {note}\n", "note")));
        text
    }

    fn check_host(&mut self, policy: &Policy) {
        let inspection = match inspect(policy) {
            Ok(inspection) => inspection,
            Err((check, problem, remedy)) => return self.fail(check, problem, remedy),
        };
        self.pass("privileges", "CAP_NET_ADMIN is held");
        self.pass("kernel", format!("nf_tables answers; the gate: {}", inspection.gate));
        if inspection.has_containers && !policy.allows_containers {
            self.notes.push(CONTAINERS_NOTE.into());
        }
        if inspection.findings.is_empty() {
            self.pass("rules", "no conflicting rules or leftovers");
        }
        inspection.findings.iter().for_each(|finding| self.fail("rules", &finding.problem, &finding.remedy));
    }

    async fn note_ports(&mut self, policy: &Policy, route: &Route, directory: &Path) {
        // A kernel that cannot be read has failed a check already.
        let Ok(gate) = firewall::policy_in_force() else { return };
        let in_force = gate.map(|gate| gate.policy.guards).unwrap_or_default();
        if let Some(trial) = Trial::load(directory) {
            if let Some(seconds) = Running::ask(directory).and_then(|running| running.seconds_left()) {
                self.notes.push(format!("{}, within {seconds} s", trial.pending_in_words()));
            } else {
                self.notes.extend(trial.end_in_words(&policy.guards, &in_force));
            }
        }
        let waiting = guard::subtract(&policy.guards, &in_force);
        if !waiting.is_empty() {
            let waiting = guard::joined(&waiting);
            self.notes.push(format!("in the settings, but not in force until the agent next starts: {waiting}"));
        }
        self.notes.extend(HostPorts::find(&route.url, &[]).await.unguarded_in_words(&in_force));
    }

    async fn check_server(&mut self, sync: SyncSettings, policy: &Policy) {
        let (has_proxy, has_tls) = (sync.route.proxy.is_some(), sync.route.url.scheme() == "https");
        let setup = Setup { metrics_address: None, job: Job::Probe, ..sync.fetcher_setup() };
        let mut fetcher = match FetcherHandle::start(setup, Isolation::Process, probe::TIMEOUT).await {
            Ok(fetcher) => fetcher,
            Err(error) => return self.fail("TLS", format!("{error:#}"), "install ca-certificates, or set CA_FILE"),
        };
        self.notes.extend(fetcher.gaps());
        let (answer, time) = match self.hear_from(&mut fetcher).await {
            Some(Incoming::Probed(Probe::Answered(answer, time))) => (answer, time),
            Some(Incoming::Probed(Probe::NoAnswer { problem, never_connected })) => {
                return self.blame(&problem, never_connected, has_proxy, has_tls);
            }
            Some(Incoming::Probed(Probe::ProxyWantsPassword)) => {
                return self.fail("proxy", "the answer was 407 Proxy Authentication Required", PROXY_REMEDY);
            }
            Some(_) => return self.fail("server", "the fetcher sent a message out of turn", FETCHER_REMEDY),
            None => return,
        };
        self.pass("proxy", if has_proxy { "set, and the request got through" } else { "none is used" });
        self.pass("TLS", if has_tls { "the certificate is trusted" } else { "not used: SERVER_URL is plain HTTP" });
        time.into_iter().for_each(|time| self.check_clock(time));
        match answer {
            Answer::Document => match self.hear_from(&mut fetcher).await {
                Some(Incoming::Fetched(Event::Document(document))) => {
                    self.check_snapshot(&document, &sync.state, policy)
                }
                Some(_) => self.fail("server", Rejection::TooLarge, SERVER_REMEDY),
                None => {}
            },
            Answer::Unauthorized => {
                self.pass("server", "it answers");
                let remedy = "copy API_KEY again, or make a new one with `tyler-server agent add NAME`";
                self.fail("API key", "the server refuses it", remedy);
            }
            Answer::Failed(problem) => self.fail("server", problem, SERVER_REMEDY),
        }
    }

    /// Notes a fault if the fetcher fails first.
    async fn hear_from(&mut self, fetcher: &mut FetcherHandle) -> Option<Incoming> {
        fetcher.receive_within(2 * probe::TIMEOUT).await.map_err(|it| self.fail("server", it, FETCHER_REMEDY)).ok()
    }

    /// The HTTP client keeps the types of these errors private, so their words tell them apart.
    fn blame(&mut self, problem: &str, never_connected: bool, has_proxy: bool, has_tls: bool) {
        let says = |words: &[&str]| words.iter().any(|word| problem.contains(word));
        if has_proxy && (says(&["tunnel"]) || (never_connected && !has_tls)) {
            self.fail("proxy", problem, PROXY_REMEDY);
        } else if says(&["expired", "Expired", "not valid yet", "NotValidYet"]) {
            self.fail("TLS", problem, "check this host's clock, then renew the server's certificate");
        } else if says(&["certificate"]) {
            let remedy = "put the authority of the server, or of an intercepting proxy, in CA_FILE, \
                          and use a name from the certificate in SERVER_URL";
            self.fail("TLS", problem, remedy);
        } else if says(&["corrupt message", "fatal alert", "handshake"]) {
            self.fail("TLS", problem, "check that SERVER_URL names a port that speaks HTTPS");
        } else if never_connected && rustix::process::geteuid().is_root() {
            let remedy = format!("{SERVER_REMEDY}; if this host's firewall goes by user, let user 65534 connect");
            self.fail("server", problem, remedy);
        } else {
            self.fail("server", problem, SERVER_REMEDY);
        }
    }

    fn check_clock(&mut self, servers_time: u64) {
        let error = servers_time.abs_diff(clock::now());
        if error > MAX_CLOCK_ERROR_SECONDS {
            let problem = format!("{error} s from the server's, so time-boxed grants end early or late");
            self.fail("clock", problem, "set the time on both hosts, as with `timedatectl set-ntp true`");
        } else {
            self.pass("clock", format!("{error} s from the server's"));
        }
    }

    /// A guard on SSH may be meant for the always-allowed alone, unless it has had members.
    fn check_ssh_lists(&mut self, policy: &Policy, snapshot: &Verified) {
        let is_missing = |list: &ListName| lockout::is_missing(list, snapshot, &policy.retained.lost_lists);
        let (ports, gate) = (lockout::ssh_ports(), firewall::policy_in_force().ok().flatten());
        let in_force = gate.map(|gate| lockout::members_in_gate(&gate.policy, &ports)).unwrap_or_default();
        for port in ports {
            let has_no_list = policy.guards_on(port).all(|guard| is_missing(&guard.list));
            let exempts_nobody = policy.ranges_on(port).next().is_none() && policy.interfaces_on(port).next().is_none();
            let has_members = in_force.iter().any(|(guarded, ..)| *guarded == port);
            for list in policy.guards_on(port).map(|guard| &guard.list).filter(|list| is_missing(list)) {
                let problem = format!("API_KEY is not given the list {list}, which guards port {port}");
                if (has_no_list && (exempts_nobody || has_members)) || !firewall::members_in_force(list).is_empty() {
                    self.fail("API key", problem, lockout::remedy_for_missing(list));
                } else {
                    self.notes.push(problem);
                }
            }
        }
    }

    fn check_snapshot(&mut self, document: &[u8], state: &State, policy: &Policy) {
        // After a rotation, the keys to trust are the cached ones.
        let held = state.restore();
        match state.verify(&held, 0, document) {
            Ok((snapshot, _)) => {
                self.pass("signing key", format!("a trusted key signed snapshot {}", snapshot.version()));
                if let Err(refusal) = state.check_lists(&held, &snapshot) {
                    self.pass("server", "it answers");
                    return self.fail("API key", refusal, "change API_KEY, and restart the agent");
                }
                self.check_ssh_lists(policy, &snapshot);
                self.snapshot = Some(snapshot);
            }
            Err(Refusal::RetiredKey(_)) => {
                let remedy = "if you restored the server from an older backup, run `tyler-agent reset-trust`";
                self.fail("signing key", "the server signs with a key that a rotation has retired", remedy);
            }
            Err(Refusal::Rejected(rejection @ (Rejection::UntrustedKey | Rejection::BadSignature))) => {
                let remedy =
                    "compare SERVER_PUBLIC_KEY with `tyler-server key show`; if they agree, a proxy alters replies";
                self.fail("signing key", rejection, remedy);
            }
            Err(rejection) => return self.fail("server", rejection, SERVER_REMEDY),
        }
        self.pass("server", "it answers");
        self.pass("API key", "the server accepts it");
    }
}
