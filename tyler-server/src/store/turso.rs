//! The Turso driver: Hrana over HTTP, as Turso and sqld speak it.
//!
//! Each call is one request that opens a stream, runs one batch and closes the stream, so none can expire.

use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use reqwest::header::CONTENT_TYPE;
use reqwest::{RequestBuilder, StatusCode};
use serde_json::Value as Json;
use tokio::runtime::{Builder, Runtime};
use tyler_settings::net::{BodyError, PartialBody, read_body};

use super::driver::{Driver, Rows, Statement, StoreError};
use super::hrana::{self, Outcome};
use crate::config::database::Remote;
use crate::outbound::http_client;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A large request gets a second more for each of these.
const BYTES_PER_SECOND: usize = 200_000;
/// Calls fail at once for this long after a timeout. Otherwise each queued change would wait out its own, and the
/// end of a grant would be announced after all of them.
const PAUSE_AFTER_TIMEOUT: Duration = Duration::from_secs(3);
/// sqld refuses to send more than 10 MB.
const ROWS_PER_REPLY: usize = 2_000;
const MAX_REPLY_BYTES: usize = 64 << 20;

/// The driver's own, because its callers block and may have no runtime.
static RUNTIME: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).thread_name("turso").enable_all().build());

pub struct Turso {
    remote: Remote,
    client: reqwest::Client,
    timed_out_at: Option<Instant>,
}

impl Turso {
    pub fn new(remote: &Remote) -> Result<Self, StoreError> {
        let client = http_client(&remote.roots, TIMEOUT).map_err(|error| StoreError::Unusable(format!("{error:#}")))?;
        Ok(Self { remote: remote.clone(), client, timed_out_at: None })
    }

    /// `Failed` means that the server ran none of it.
    fn run(&mut self, body: String) -> Result<Vec<Outcome>, StoreError> {
        if self.timed_out_at.is_some_and(|at| at.elapsed() < PAUSE_AFTER_TIMEOUT) {
            return Err(StoreError::Failed(format!("{} is not answering", self.remote.url)));
        }
        let mut request = (self.client.post(format!("{}v2/pipeline", self.remote.url)))
            .timeout(TIMEOUT + Duration::from_secs((body.len() / BYTES_PER_SECOND) as u64))
            .header(CONTENT_TYPE, "application/json")
            .body(body);
        if let Some(token) = &self.remote.token {
            request = request.bearer_auth(token);
        }
        let runtime = RUNTIME.as_ref().map_err(|error| StoreError::Failed(error.to_string()))?;
        let (sender, receiver) = mpsc::channel();
        runtime.spawn(async move { sender.send(exchange(request).await).is_ok() });
        let answer = receiver.recv().map_err(|error| StoreError::Unconfirmed(error.to_string()))?;
        let (status, reply) = answer.map_err(|error| self.lost(error))?;
        if status != StatusCode::OK {
            return Err(refusal(status, &reply));
        }
        hrana::outcomes(&reply).map_err(StoreError::Unconfirmed)
    }

    fn lost(&mut self, error: reqwest::Error) -> StoreError {
        if error.is_timeout() {
            self.timed_out_at = Some(Instant::now());
        }
        let kind = if error.is_connect() || error.is_builder() { StoreError::Failed } else { StoreError::Unconfirmed };
        kind(format!("no answer from {} (TURSO_URL): {}", self.remote.url, anyhow::Error::from(error).root_cause()))
    }
}

impl Driver for Turso {
    fn write(&mut self, batch: &[Statement]) -> Result<(), StoreError> {
        hrana::committed(self.run(hrana::transaction(batch))?, batch.len())
    }

    fn read(&mut self, query: &Statement) -> Result<Rows, StoreError> {
        // A read is safe to repeat, and a kept connection may have been closed meanwhile.
        let outcomes = self.run(hrana::query(query)).or_else(|_| self.run(hrana::query(query)));
        match outcomes.map(|mut outcomes| outcomes.pop()) {
            Ok(Some(Outcome::Done(rows))) => Ok(rows),
            Ok(Some(Outcome::Failed(why))) | Err(StoreError::Unconfirmed(why)) => Err(StoreError::Failed(why)),
            Ok(_) => Err(StoreError::Failed("its reply holds no result".into())),
            Err(error) => Err(error),
        }
    }

    fn another(&self) -> Result<Box<dyn Driver>, StoreError> {
        Ok(Box::new(Self { remote: self.remote.clone(), client: self.client.clone(), timed_out_at: None }))
    }

    fn rows_per_reply(&self) -> usize {
        ROWS_PER_REPLY
    }
}

/// A reply that is too long is cut short, and then fails to parse.
async fn exchange(request: RequestBuilder) -> reqwest::Result<(StatusCode, Vec<u8>)> {
    let mut response = request.send().await?;
    let reply = match read_body(&mut response, MAX_REPLY_BYTES, None).await {
        Err(PartialBody { error: BodyError::Network(error), .. }) => return Err(error),
        Ok(reply) | Err(PartialBody { received: reply, .. }) => reply,
    };
    Ok((response.status(), reply))
}

fn refusal(status: StatusCode, reply: &[u8]) -> StoreError {
    let reply: Json = serde_json::from_slice(reply).unwrap_or_default();
    let words = reply["message"].as_str().or(reply["error"].as_str());
    let words = words.map(|words| format!(": {:.200}", words.escape_debug().to_string())).unwrap_or_default();
    match status.as_u16() {
        // Without the server's words, which may quote the token.
        401 | 403 => StoreError::Failed(format!("it answered {status}; set TURSO_TOKEN to a token that may write")),
        300..=399 | 404 => StoreError::Failed(format!("it answered {status}{words}; check TURSO_URL")),
        413 | 429 => StoreError::Failed(format!("it answered {status}{words}")),
        _ => StoreError::Unconfirmed(format!("it answered {status}{words}")),
    }
}
