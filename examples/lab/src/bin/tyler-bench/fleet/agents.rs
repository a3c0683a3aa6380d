//! Simulated agents, all on one thread. Each has its own key, address and connection.

use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::read::GzDecoder;
use tokio::runtime::Builder;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::sleep;
use tyler_lab::{Host, wait_for};
use tyler_spec::{Fingerprint, Patch, PublicKey, Verifier};

use super::client::{Client, Response};

/// The range set aside for benchmarks, from which the agents take their addresses.
pub const NETWORK: &str = "198.18.0.0/15";
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// The real agent's first wait after a failure. It doubles with each further one.
const SHORTEST_WAIT: Duration = Duration::from_millis(250);
const MAX_DOUBLINGS: u32 = 7;
/// With many more, this one thread answers so late that the server gives their seats to newer visitors.
static HANDSHAKES: Semaphore = Semaphore::const_new(1_000);
const VERIFY_EVERY: usize = 50;

/// How agents answer a snapshot.
#[derive(Clone, Copy, PartialEq)]
pub enum Reports {
    None,
    /// As the real agent does within a minute of its last report.
    OnKeptConnections,
    OnNewConnections,
}

struct Agent {
    /// Only a sample keeps its document.
    is_sampled: bool,
    key: String,
    address: IpAddr,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    version: u64,
    document: Vec<u8>,
    since: Option<Instant>,
    snapshots: usize,
    failure: Option<anyhow::Error>,
}

/// Stays connected until dropped.
pub struct Fleet {
    agents: Vec<Arc<Agent>>,
    reporting: Arc<Mutex<Reports>>,
    running: Option<(oneshot::Sender<()>, JoinHandle<std::io::Result<()>>)>,
}

impl Fleet {
    pub fn start(host: &Host, client: &Client, keys: &[String]) -> Self {
        let agent = |(number, key): (u32, &String)| {
            let is_sampled = ((number - FIRST_ADDRESS.to_bits()) as usize).is_multiple_of(VERIFY_EVERY);
            Arc::new(Agent {
                is_sampled,
                key: key.clone(),
                address: Ipv4Addr::from(number).into(),
                held: Mutex::default(),
            })
        };
        let agents: Vec<_> = (FIRST_ADDRESS.to_bits()..).zip(keys).map(agent).collect();
        let reporting = Arc::new(Mutex::new(Reports::None));
        let lives: Vec<_> = agents.iter().map(|agent| agent.clone().live(client.clone(), reporting.clone())).collect();
        let (host, (stop, stopped)) = (host.clone(), oneshot::channel());
        let thread = thread::spawn(move || {
            host.enter(|| {
                let runtime = Builder::new_current_thread().enable_all().build()?;
                lives.into_iter().for_each(|life| drop(runtime.spawn(life)));
                let _ = runtime.block_on(stopped);
                Ok(())
            })
        });
        Self { agents, reporting, running: Some((stop, thread)) }
    }

    pub fn set_reports(&self, reports: Reports) {
        *self.reporting.lock().expect("an agent panicked") = reports;
    }

    /// Waits until every agent holds this version or a later one, and returns when the last one got it.
    pub fn reached(&self, version: u64) -> Result<Instant> {
        let arrival = |agent: &Arc<Agent>| Some(agent.held()).filter(|held| held.version >= version)?.since;
        let last = || self.agents.iter().map(arrival).collect::<Option<Vec<_>>>()?.into_iter().max();
        wait_for("a snapshot to reach every agent", || Ok(last())).with_context(|| {
            let failure = self.agents.iter().find_map(|agent| agent.held().failure.take());
            failure.map_or("no agent saw a failure".into(), |failure| format!("an agent saw: {failure:#}"))
        })
    }

    /// How many snapshots each agent has received since the last call.
    pub fn take_counts(&self) -> Vec<usize> {
        self.agents.iter().map(|agent| std::mem::take(&mut agent.held().snapshots)).collect()
    }

    /// Puts a sample of the documents held through an agent's checks, and counts their ranges.
    pub fn verify(&self, server_key: PublicKey, ranges: usize) -> Result<()> {
        for agent in self.agents.iter().filter(|agent| agent.is_sampled) {
            let verifier = Verifier::new(vec![server_key], Fingerprint::of(&agent.key), 0);
            let held = verifier.verify(&agent.held().document)?.list("default").len();
            ensure!(held == ranges, "an agent holds {held} ranges in place of {ranges}");
        }
        Ok(())
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            drop(thread.join());
        }
    }
}

impl Agent {
    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().expect("an agent panicked")
    }

    async fn live(self: Arc<Self>, client: Client, reporting: Arc<Mutex<Reports>>) {
        let mut failures = 0;
        loop {
            let version = self.held().version;
            let failure = self.listen(&client, &reporting).await.err();
            self.held().failure = failure;
            failures = if self.held().version > version { 0 } else { MAX_DOUBLINGS.min(failures + 1) };
            let share = RandomState::new().hash_one(self.address) as f64 / u64::MAX as f64;
            sleep((SHORTEST_WAIT * (1 << failures)).mul_f64(0.5 + share / 2.0)).await;
        }
    }

    async fn listen(&self, client: &Client, reporting: &Mutex<Reports>) -> Result<()> {
        let turn = HANDSHAKES.acquire().await?;
        let request = format!("GET /v1/snapshot/stream?patch={}", self.held().version);
        let mut stream = client.send(self.address, &request, Some(&self.key), "").await?;
        drop(turn);
        let mut kept: Option<Response> = None;
        loop {
            let (version, data) = stream.next_snapshot().await?;
            let document = if self.is_sampled { self.unpack(data)? } else { Vec::new() };
            let snapshots = self.held().snapshots + 1;
            *self.held() = Held { version, document, since: Some(Instant::now()), snapshots, failure: None };
            let reports = *reporting.lock().expect("an agent panicked");
            if reports != Reports::None {
                // Behind the other agents' snapshots, which on machines of their own would not wait for this one.
                tokio::task::yield_now().await;
                let (request, key) = ("POST /v1/status", Some(self.key.as_str()));
                let report = format!(r#"{{"applied_version":{version},"transport":"sse"}}"#);
                kept = Some(match kept.filter(|_| reports == Reports::OnKeptConnections) {
                    Some(kept) => kept.send_next(request, key, &report).await?,
                    None => {
                        let _turn = HANDSHAKES.acquire().await?;
                        client.send(self.address, request, key, &report).await?
                    }
                });
                kept.take_if(|response| !response.is_kept);
            }
        }
    }

    fn unpack(&self, data: String) -> Result<Vec<u8>> {
        if !data.starts_with('{') {
            let mut document = Vec::new();
            GzDecoder::new(&STANDARD.decode(data)?[..]).read_to_end(&mut document)?;
            return Ok(document);
        }
        let (held, patch) = (self.held(), Patch::read(data.as_bytes()));
        Ok(patch.map_or(Ok(data.into_bytes()), |patch| patch.apply(held.version, &held.document))?)
    }
}
