//! One event stream, and the ways to tell that it is dead or buffered.

use std::time::Duration;

use reqwest::Response;
use reqwest::header::ACCEPT;
use tokio::time::{Instant, sleep, timeout};
use tyler_spec::MAX_DOCUMENT_BYTES;

use super::events::{EventParser, TooLarge};
use super::poll::{ask, uncached, within};
use crate::fetch::client::{Failure, Server, has_type, successful};

const EVENT_STREAM: &str = "text/event-stream";
/// Three missed heartbeats.
const SILENCE: Duration = Duration::from_secs(45);
/// The server speaks at once and writes each event whole, so a stall this long is a buffer's.
const STALL: Duration = Duration::from_secs(4);
/// One missed heartbeat.
const SILENCE_ON_TRIAL: Duration = Duration::from_secs(22);
/// A stream that still delivers at this age is neither buffered nor cut short.
const PROVEN_AGE: Duration = Duration::from_secs(10);
/// The quiet before a poll is held beside a stream on trial, and the lead that the poll may have.
const COMPARISON_MARGIN: Duration = Duration::from_millis(1500);

pub struct Stream {
    response: Response,
    parser: EventParser,
    unread: Vec<u8>,
    opened_at: Instant,
    /// Polling is at hand, and the stream has yet to show that it is better.
    on_trial: bool,
}

impl Stream {
    /// Returns once the first bytes of the body are here.
    pub async fn open(
        server: &Server,
        version_held: Option<u64>,
        patch: Option<u64>,
        on_trial: bool,
    ) -> Result<Self, Failure> {
        let mut request = uncached(server, "/v1/snapshot/stream?", patch).header(ACCEPT, EVENT_STREAM);
        if let Some(version) = version_held {
            request = request.header("Last-Event-ID", version);
        }
        let opening = async {
            let mut response = successful(request.send().await?)?;
            if !has_type(&response, EVENT_STREAM) {
                return Err(Failure::NotAStream);
            }
            let unread = response.chunk().await?.ok_or(Failure::NotAStream)?.into();
            let parser = EventParser::new(MAX_DOCUMENT_BYTES);
            Ok(Self { response, parser, unread, opened_at: Instant::now(), on_trial })
        };
        timeout(if on_trial { STALL } else { SILENCE }, opening).await.map_err(|_| Failure::Silent)?
    }

    pub fn is_on_trial(&self) -> bool {
        self.on_trial
    }

    pub fn age(&self) -> Duration {
        self.opened_at.elapsed()
    }

    pub async fn next_document(&mut self, server: &Server) -> Result<Vec<u8>, Failure> {
        loop {
            let mut input = self.unread.as_slice();
            let document = self.parser.next(&mut input).map_err(|TooLarge| Failure::TooLarge)?;
            self.unread = input.to_vec();
            if let Some(document) = document {
                return Ok(document);
            }
            let (limit, compared_from) = match (self.on_trial, self.parser.is_inside_event()) {
                (true, true) => (STALL, None),
                (true, false) => (SILENCE_ON_TRIAL, self.parser.last_id()),
                (false, _) => (SILENCE, None),
            };
            self.unread = tokio::select! {
                biased;
                chunk = within(limit, self.response.chunk()) => chunk?.ok_or(Failure::Ended)?.into(),
                true = is_overtaken(server, compared_from) => return Err(Failure::Buffered),
            };
            // A buffer that overflows lets go in the middle of an event; a live stream ends its events.
            self.on_trial &= self.age() < PROVEN_AGE || !self.unread.ends_with(b"\n\n");
        }
    }
}

/// Whether a poll learns of a snapshot after `version` well before the stream does.
async fn is_overtaken(server: &Server, version: Option<u64>) -> bool {
    let Some(version) = version else { return false };
    sleep(COMPARISON_MARGIN).await;
    let is_newer = matches!(ask(server, version, SILENCE_ON_TRIAL.as_secs(), Some(version)).await, Ok(Some(_)));
    sleep(COMPARISON_MARGIN).await;
    is_newer
}
