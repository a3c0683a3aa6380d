//! What agents last said and whether they are connected. It is kept in memory only: agents say it again on reconnecting.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tyler_spec::{Guarding, ListName, Report};

use crate::access::Id;
use crate::access::time::{HOUR, Seconds};
use crate::clock::{now, now_in_milliseconds};

/// A firewall that fetches a list by URL is never connected, and counts as working for this long after each fetch.
const LONGEST_BETWEEN_FETCHES: Seconds = HOUR;
/// Covers the gap between two polls, or a reconnect.
const GRACE: Seconds = 5;
/// An agent holds a poll beside a new stream for less than this.
const STREAM_TRIAL: Duration = Duration::from_secs(60);
const MAX_CONNECTIONS_PER_AGENT: usize = 64;
const MAX_REPORTED_ITEMS: usize = 32;
const MAX_REPORTED_CHARACTERS: usize = 600;
const MAX_GUARD_COUNT: u64 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Sse,
    Poll,
    Grpc,
}

impl Transport {
    pub fn word(self) -> &'static str {
        match self {
            Self::Sse => "sse",
            Self::Poll => "poll",
            Self::Grpc => "grpc",
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct AgentHealth {
    pub online: bool,
    pub last_seen_at: Option<Seconds>,
    pub transport: Option<Transport>,
    pub applied_version: Option<u64>,
    /// From the issue of the applied version to the first report of it.
    pub lag_ms: Option<u64>,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub agent_version: Option<String>,
    pub always_allowed: Vec<String>,
    /// The first few. None if it does not report them.
    pub guards: Option<Vec<String>>,
    pub guard_count: Option<u64>,
    /// The version at which each list was last fetched by URL, with a key that no agent has ever reported under.
    #[serde(skip)]
    fetched: BTreeMap<ListName, u64>,
}

impl AgentHealth {
    pub fn fetches_by_url(&self) -> bool {
        !self.fetched.is_empty() && self.transport == Some(Transport::Poll) && self.lag_ms.is_none()
    }

    /// False only if it fetches other lists, or has reported all its guards and none uses the list. It then keeps no
    /// set for the list either.
    pub fn may_guard(&self, list: &ListName) -> bool {
        if self.fetches_by_url() {
            return self.fetched.contains_key(list);
        }
        let all = self.guards.as_ref().filter(|guards| self.guard_count <= Some(guards.len() as u64));
        all.is_none_or(|guards| guards.iter().any(|guard| list_of_guard(guard).is_none_or(|used| used == *list)))
    }

    /// Whether it has the list as of that version. A firewall fetches each list on its own.
    pub fn has_applied(&self, list: &ListName, version: u64) -> bool {
        let applied = if self.fetches_by_url() { self.fetched.get(list).copied() } else { self.applied_version };
        applied >= Some(version)
    }

    /// Online, or a firewall that has lately fetched its list.
    pub fn is_in_touch(&self) -> bool {
        let is_recent = |at| now().abs_diff(at) <= LONGEST_BETWEEN_FETCHES;
        self.online || (self.fetches_by_url() && self.last_seen_at.is_some_and(is_recent))
    }
}

/// The tailnet mode writes `LIST=MARK`, and the others `PORTS@LIST`. None for any other form.
fn list_of_guard(guard: &str) -> Option<ListName> {
    guard.split_once('=').map(|parts| parts.0).or_else(|| Some(guard.rsplit_once('@')?.1))?.parse().ok()
}

#[derive(Default)]
struct Seen {
    connections: usize,
    streams: usize,
    last_stream_opened: Option<Instant>,
    has_skipped_version: bool,
    has_left_out_count: bool,
    health: AgentHealth,
}

#[derive(Default, Clone)]
pub struct Presence(Arc<Mutex<HashMap<Id, Seen>>>);

/// Counts as one open connection until dropped.
pub struct Connection {
    presence: Presence,
    agent: Id,
    is_stream: bool,
}

impl Presence {
    /// None if the key has too many connections open.
    pub fn connect(&self, agent: Id, transport: Transport) -> Option<Connection> {
        self.touch(agent, |seen| {
            (seen.connections < MAX_CONNECTIONS_PER_AGENT).then(|| {
                seen.connections += 1;
                let is_stream = transport != Transport::Poll;
                // An agent polls beside a new stream, to see whether a proxy holds the stream back.
                if is_stream || seen.streams == 0 {
                    seen.health.transport = Some(transport);
                }
                seen.streams += usize::from(is_stream);
                seen.last_stream_opened = is_stream.then(Instant::now).or(seen.last_stream_opened);
                Connection { presence: self.clone(), agent, is_stream }
            })
        })
    }

    pub(super) fn record(&self, agent: Id, report: Report) {
        let transport =
            [Transport::Sse, Transport::Poll].into_iter().find(|t| report.transport.as_deref() == Some(t.word()));
        self.touch(agent, |Seen { health, .. }| {
            health.transport = transport.or(health.transport);
            if health.applied_version != report.applied_version {
                // A version is the clock in milliseconds when it was issued.
                health.lag_ms = report.applied_version.map(|version| now_in_milliseconds().saturating_sub(version));
            }
            health.applied_version = report.applied_version;
            health.error = report.error.map(line);
            health.warnings = lines(report.warnings);
            health.agent_version = report.agent_version.map(line);
            health.always_allowed = lines(report.always_allowed);
        });
    }

    pub(super) fn record_guarding(&self, agent: Id, Guarding { guards, guard_count, turned_away, .. }: Guarding) {
        self.touch(agent, |seen| {
            seen.has_left_out_count = turned_away.is_none();
            seen.health.guard_count =
                guards.as_ref().map(|sent| guard_count.max(sent.len() as u64).min(MAX_GUARD_COUNT));
            seen.health.guards = guards.map(lines);
        });
    }

    /// Whether its last report had no count of what it turned away.
    pub(super) fn has_left_out_count(&self, agent: Id) -> bool {
        self.0.lock().get(&agent).is_some_and(|seen| seen.has_left_out_count)
    }

    /// For an agent that cannot report: having been handed a version is the best that is known of it.
    pub fn note_delivered(&self, agent: Id, version: u64) {
        self.touch(agent, |seen| seen.health.applied_version = Some(version));
    }

    pub fn note_fetched(&self, agent: Id, list: ListName, version: u64) {
        self.touch(agent, |seen| _ = seen.health.fetched.insert(list, version));
    }

    /// For agents that send no reports.
    pub fn note_warnings(&self, agent: Id, warnings: Vec<String>) {
        self.touch(agent, |seen| seen.health.warnings = warnings);
    }

    /// Whether the key has more connections open than one agent holds.
    pub(super) fn serves_several_hosts(&self, agent: Id) -> bool {
        self.0.lock().get(&agent).is_some_and(|seen| {
            let is_on_trial =
                seen.streams == 1 && seen.last_stream_opened.is_some_and(|at| at.elapsed() < STREAM_TRIAL);
            seen.connections > 1 + usize::from(is_on_trial)
        })
    }

    pub(super) fn may_skip_version(&self, agent: Id) -> bool {
        self.touch(agent, |seen| !std::mem::replace(&mut seen.has_skipped_version, true))
    }

    pub fn health(&self, agent: Id) -> AgentHealth {
        self.0.lock().get(&agent).map_or_else(AgentHealth::default, |Seen { connections, health, .. }| AgentHealth {
            online: *connections > 0 || health.last_seen_at.is_some_and(|at| now().abs_diff(at) <= GRACE),
            ..health.clone()
        })
    }

    fn touch<T>(&self, agent: Id, update: impl FnOnce(&mut Seen) -> T) -> T {
        let mut agents = self.0.lock();
        let seen = agents.entry(agent).or_default();
        seen.health.last_seen_at = Some(now());
        update(seen)
    }
}

/// A bounded, one-line form of an agent's text, which will be shown in terminals and pages.
fn line(text: String) -> String {
    text.chars().take(MAX_REPORTED_CHARACTERS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

fn lines(texts: Vec<String>) -> Vec<String> {
    texts.into_iter().take(MAX_REPORTED_ITEMS).map(line).collect()
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.presence.touch(self.agent, |seen| {
            seen.connections -= 1;
            seen.streams -= usize::from(self.is_stream);
        });
    }
}
