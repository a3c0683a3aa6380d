//! Gets documents from the server, by event stream or long-poll. Nothing here trusts them.

mod backoff;
mod events;
#[cfg(test)]
mod tests;

use std::time::Duration;

use reqwest::header::{ACCEPT, CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Method, Response, StatusCode};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info, warn};
use tyler_spec::MAX_DOCUMENT_BYTES;

use self::backoff::{Backoff, jittered};
use self::events::{EventParser, TooLarge};
use crate::server::Server;

/// Three missed heartbeats.
const SILENCE: Duration = Duration::from_secs(45);
/// The server speaks at once, so under `auto` a stream that is silent this long is taken to be buffered.
const FIRST_WORD: Duration = Duration::from_secs(5);
/// Under the 30 s that many proxies allow a request.
const POLL_WAIT_SECONDS: u64 = 25;
/// A stream or a poll that lasted this long was not a failure.
const LASTED: Duration = Duration::from_secs(5);
const STREAM_AGAIN_AFTER: Duration = Duration::from_secs(600);
const UNAUTHORIZED_WAIT: Duration = Duration::from_secs(60);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Auto,
    Sse,
    Poll,
}

pub enum Event {
    /// The server answers, for the first time or after a failure.
    Connected,
    Document(Vec<u8>),
    /// A document was abandoned at the size limit.
    TooLarge,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("{0:#}")]
    Network(anyhow::Error),
    #[error("the server refuses API_KEY; if the key was revoked, make another with `tyler-server agent add`")]
    Unauthorized,
    #[error("the answer was {0}{advice}", advice = if .0.is_redirection() { "; set SERVER_URL to the final address" } else { "" })]
    Status(StatusCode, Option<Duration>),
    #[error("the answer was not an event stream")]
    NotAStream,
    #[error("nothing arrived in time")]
    Silent,
    #[error("the stream ended")]
    Ended,
    #[error("the document is too large")]
    TooLarge,
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::Network(error.without_url().into())
    }
}

struct Stream {
    response: Response,
    parser: EventParser,
    unread: Vec<u8>,
    opened_at: Instant,
}

pub struct Fetcher {
    server: Server,
    transport: Transport,
    stream: Option<Stream>,
    /// Under `auto`, when to try streaming again.
    poll_until: Option<Instant>,
    connected: bool,
    /// An event to hand over after `Connected`.
    pending: Option<Event>,
    backoff: Backoff,
    /// The wait before the next request.
    pause: Option<Duration>,
    last_failure: String,
}

impl Fetcher {
    pub fn new(server: Server, transport: Transport) -> Self {
        Self {
            server,
            transport,
            stream: None,
            poll_until: None,
            connected: false,
            pending: None,
            backoff: Backoff::default(),
            pause: None,
            last_failure: String::new(),
        }
    }

    /// The transport in use, as reports name it.
    pub fn transport_name(&self) -> &'static str {
        if self.is_polling() { "poll" } else { "sse" }
    }

    /// Says whether the last document was accepted. A poll would bring an unaccepted one back at once, so it waits.
    pub fn note_verdict(&mut self, accepted: bool) {
        if accepted {
            self.backoff.reset();
        } else if self.is_polling() {
            self.pause = Some(self.backoff.next_wait());
        }
    }

    /// Waits for the next event, retrying for as long as it takes.
    pub async fn next(&mut self, version_held: Option<u64>) -> Event {
        loop {
            if let Some(event) = self.pending.take() {
                return event;
            }
            if let Some(pause) = self.pause.take() {
                sleep(pause).await;
            }
            self.poll_until.take_if(|until| *until <= Instant::now());
            let outcome =
                if self.is_polling() { self.poll(version_held).await } else { self.listen(version_held).await };
            match outcome {
                Ok(document) => {
                    self.pending = document.map(Event::Document);
                    if !std::mem::replace(&mut self.connected, true) {
                        info!(transport = self.transport_name(), "connected to the server");
                        self.last_failure.clear();
                        return Event::Connected;
                    }
                }
                Err(failure) => self.recover_from(&failure),
            }
        }
    }

    fn is_polling(&self) -> bool {
        self.transport == Transport::Poll || self.poll_until.is_some()
    }

    async fn poll(&mut self, version_held: Option<u64>) -> Result<Option<Vec<u8>>, Failure> {
        // The first poll does not wait, so that a connection is known at once.
        let wait = if self.connected { POLL_WAIT_SECONDS } else { 0 };
        let path = format!("/v1/snapshot?after={}&wait={wait}", version_held.unwrap_or(0));
        let asked_at = Instant::now();
        let mut response = successful(within(SILENCE, self.server.request(Method::GET, &path).send()).await?)?;
        if response.status() == StatusCode::NO_CONTENT {
            if asked_at.elapsed() >= LASTED {
                self.backoff.reset();
            } else if wait > 0 {
                self.pause = Some(self.backoff.next_wait());
            }
            return Ok(None);
        }
        let mut document = Vec::new();
        while let Some(chunk) = within(SILENCE, response.chunk()).await? {
            if document.len() + chunk.len() > MAX_DOCUMENT_BYTES {
                return Err(Failure::TooLarge);
            }
            document.extend_from_slice(&chunk);
        }
        Ok(Some(document))
    }

    /// Opens the stream, or reads the open one up to its next document.
    async fn listen(&mut self, version_held: Option<u64>) -> Result<Option<Vec<u8>>, Failure> {
        let Some(stream) = &mut self.stream else {
            let patience = if self.transport == Transport::Auto { FIRST_WORD } else { SILENCE };
            self.stream = Some(timeout(patience, self.open(version_held)).await.map_err(|_| Failure::Silent)??);
            return Ok(None);
        };
        loop {
            let mut input = stream.unread.as_slice();
            let document = stream.parser.next(&mut input).map_err(|TooLarge| Failure::TooLarge)?;
            stream.unread = input.to_vec();
            if document.is_some() {
                return Ok(document);
            }
            stream.unread = within(SILENCE, stream.response.chunk()).await?.ok_or(Failure::Ended)?.into();
        }
    }

    async fn open(&self, version_held: Option<u64>) -> Result<Stream, Failure> {
        const EVENT_STREAM: &str = "text/event-stream";
        let mut request = self.server.request(Method::GET, "/v1/snapshot/stream").header(ACCEPT, EVENT_STREAM);
        if let Some(version) = version_held {
            request = request.header("Last-Event-ID", version);
        }
        let mut response = successful(request.send().await?)?;
        let content_type = response.headers().get(CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
        if !content_type.is_some_and(|value| value.starts_with(EVENT_STREAM.as_bytes())) {
            return Err(Failure::NotAStream);
        }
        let unread = response.chunk().await?.ok_or(Failure::NotAStream)?.into();
        Ok(Stream { response, parser: EventParser::new(MAX_DOCUMENT_BYTES), unread, opened_at: Instant::now() })
    }

    fn recover_from(&mut self, failure: &Failure) {
        if self.stream.take().is_some_and(|stream| stream.opened_at.elapsed() >= LASTED) {
            self.backoff.reset();
        }
        let was_connected = std::mem::take(&mut self.connected);
        let wait = self.backoff.next_wait();
        self.pause = Some(match failure {
            Failure::Unauthorized => jittered(UNAUTHORIZED_WAIT),
            Failure::Status(_, Some(retry_after)) => wait.max(*retry_after),
            _ => wait,
        });
        if matches!(failure, Failure::TooLarge) {
            self.pending = Some(Event::TooLarge);
            return;
        }
        // An outage is logged once, not at every retry.
        let message = format!("no snapshots by {}: {failure}; the rules stay as they are", self.transport_name());
        if message == self.last_failure {
            debug!("{message}")
        } else {
            warn!("{message}")
        }
        self.last_failure = message;

        if self.transport == Transport::Auto {
            if self.poll_until.is_some() {
                // Polling does no better, so the fault was not the stream's.
                self.poll_until.take_if(|_| !was_connected);
            } else if matches!(failure, Failure::Status(_, None) | Failure::NotAStream | Failure::Silent) {
                self.poll_until = Some(Instant::now() + STREAM_AGAIN_AFTER);
            }
        }
    }
}

async fn within<T>(limit: Duration, step: impl Future<Output = reqwest::Result<T>>) -> Result<T, Failure> {
    Ok(timeout(limit, step).await.map_err(|_| Failure::Silent)??)
}

fn successful(response: Response) -> Result<Response, Failure> {
    match response.status() {
        StatusCode::OK | StatusCode::NO_CONTENT => Ok(response),
        StatusCode::UNAUTHORIZED => Err(Failure::Unauthorized),
        status => {
            let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
            Err(Failure::Status(status, seconds.map(|seconds| Duration::from_secs(seconds).min(LONGEST_RETRY_AFTER))))
        }
    }
}
