//! Recognising a key that the Go server issued.
//!
//! Such a key names no agent, so it must be tried with bcrypt against every imported hash not yet matched.

mod queue;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};
use tyler_spec::{Fingerprint, Range};

use self::queue::Queue;
use crate::access::Id;
use crate::crypto::api_key;
use crate::crypto::token::random;
use crate::service::{Caller, Failure, Service};
use crate::web::rate_limit::{Budget, Limit};

/// A request waits this long. Its key keeps its place afterwards, so a retry finds the work done.
const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_WRONG_KEYS: usize = 4096;

pub struct OldKeys {
    backlog: Mutex<Backlog>,
    wrong_keys_from: Limit<Range>,
    cpu: Budget,
}

#[derive(Default)]
struct Backlog {
    queue: Queue<Candidate>,
    /// Whether a task is working through the queue.
    has_worker: bool,
    /// Each with the newest agent it was tried against, since a later import may make it right.
    wrong: HashMap<Fingerprint, Id>,
}

struct Candidate {
    key: String,
    fingerprint: Fingerprint,
    /// Cancelled when the candidate is dropped, whether judged or displaced.
    gone: CancellationToken,
    _on_drop: DropGuard,
}

impl Default for OldKeys {
    fn default() -> Self {
        Self {
            backlog: Mutex::default(),
            wrong_keys_from: Limit::new(10, Duration::from_secs(30)),
            cpu: Budget::new(Duration::from_secs(5), 5),
        }
    }
}

impl OldKeys {
    /// None only for a key that is certainly wrong, because the Go agent exits when told so.
    pub async fn recognise(
        self: &Arc<Self>,
        service: &Arc<Service>,
        key: &str,
        from: IpAddr,
    ) -> Result<Option<Caller>, Failure> {
        if !api_key::has_old_shape(key) {
            return Ok(None);
        }
        if let Some(verdict) = self.verdict(service, key) {
            return Ok(verdict);
        }
        let Some(salt) = &service.settings.api_key_salt else {
            return Err(retry_later("the server lacks API_KEY_SALT; its operator must give it the Go server's value"));
        };
        let from = Range::around(from.to_canonical(), 48);
        if self.wrong_keys_from.is_spent(&from) {
            return Err(retry_later("too many wrong keys came from this address; try again in a minute"));
        }
        let gone = self.enqueue(service, salt, key, from);
        tokio::time::timeout(WAIT_TIMEOUT, gone.cancelled()).await.ok();
        self.verdict(service, key).ok_or_else(|| retry_later("it is waiting its turn; try again shortly"))
    }

    /// What is known without bcrypt.
    fn verdict(&self, service: &Service, key: &str) -> Option<Option<Caller>> {
        let newest = service.state().agents_with_old_keys().next_back().map(|agent| agent.id);
        let is_settled = self.backlog.lock().wrong.get(&Fingerprint::of(key)).copied() >= newest;
        // Last, so that a key rehashed in the meantime is not taken for a wrong one.
        let caller = service.authenticate(key);
        (is_settled || caller.is_some()).then_some(caller)
    }

    fn enqueue(self: &Arc<Self>, service: &Arc<Service>, salt: &str, key: &str, from: Range) -> CancellationToken {
        let (mut backlog, fingerprint) = (self.backlog.lock(), Fingerprint::of(key));
        if let Some(same) = backlog.queue.waiting_from(from).iter().find(|other| other.fingerprint == fingerprint) {
            return same.gone.clone();
        }
        let gone = CancellationToken::new();
        let candidate =
            Candidate { key: key.into(), fingerprint, gone: gone.clone(), _on_drop: gone.clone().drop_guard() };
        backlog.queue.join(from, candidate, random_number());
        if !std::mem::replace(&mut backlog.has_worker, true) {
            let work = self.clone().work(service.clone(), salt.into());
            service.tasks.spawn(service.stopping.clone().run_until_cancelled_owned(work));
        }
        gone
    }

    async fn work(self: Arc<Self>, service: Arc<Service>, salt: String) {
        while let Some((from, candidate)) = self.draw() {
            if self.verdict(&service, &candidate.key).is_none()
                && let Err(failure) = self.check_hashes(&service, &salt, from, &candidate).await
            {
                tracing::warn!("a key from the Go version could not be checked: {failure}");
            }
        }
    }

    fn draw(&self) -> Option<(Range, Candidate)> {
        let mut backlog = self.backlog.lock();
        let drawn = backlog.queue.draw(random_number());
        backlog.has_worker = drawn.is_some();
        drawn
    }

    async fn check_hashes(
        &self,
        service: &Arc<Service>,
        salt: &str,
        from: Range,
        candidate: &Candidate,
    ) -> Result<(), Failure> {
        let hashes: Vec<(Id, String)> =
            service.state().agents_with_old_keys().map(|agent| (agent.id, agent.key_hash.clone())).collect();
        let Some(&(newest, _)) = hashes.last() else { return Ok(()) };
        for (agent, hash) in hashes {
            let (salt, key) = (salt.to_owned(), candidate.key.clone());
            let check = move || {
                let start = Instant::now();
                (api_key::matches_old(&salt, &key, &hash), start.elapsed())
            };
            tokio::time::sleep(self.cpu.delay(Instant::now())).await;
            let (matches, took) = tokio::task::spawn_blocking(check).await.map_err(retry_later)?;
            self.cpu.spend(took, Instant::now());
            if matches {
                let credential = api_key::credential(&candidate.key).map_err(retry_later)?;
                return service.note(move |edit| edit.rehash_key(agent, credential)).await;
            }
        }
        tracing::warn!("a key from {from} matches no imported agent; if it should, check API_KEY_SALT");
        self.wrong_keys_from.allow(from).ok();
        let mut backlog = self.backlog.lock();
        if backlog.wrong.len() >= MAX_WRONG_KEYS {
            backlog.wrong.clear();
        }
        backlog.wrong.insert(candidate.fingerprint, newest);
        Ok(())
    }
}

fn retry_later(reason: impl std::fmt::Display) -> Failure {
    Failure::Unavailable(format!("this key from the Go version cannot be checked yet: {reason}"))
}

fn random_number() -> usize {
    usize::from_le_bytes(random())
}
