//! Gets documents from the server, by event stream or long-poll. Nothing here trusts them.

pub mod backoff;
pub mod client;
pub mod errand;
mod events;
mod poll;
pub mod probe;
mod schedule;
pub mod settings;
mod stream;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use self::poll::poll;
use self::schedule::{Attempt, Request, Schedule};
use self::stream::Stream;
use crate::fetch::client::{Failure, Server};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transport {
    Auto,
    Sse,
    Poll,
}

pub enum Event {
    /// The server answers: for the first time, after a failure, on a new stream, or by another transport.
    Connected,
    Document(Vec<u8>),
    /// A document was abandoned at the size limit.
    TooLarge,
}

/// How the connection to the server stands.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub connected: bool,
    /// Why the server is out of reach.
    pub last_failure: Option<String>,
    /// Whether the last answer came by poll.
    pub is_polling: bool,
}

impl Link {
    pub fn new(transport: Transport) -> Self {
        Self { is_polling: transport == Transport::Poll, ..Self::default() }
    }

    /// The transport in use, as reports name it.
    pub fn transport_name(&self) -> &'static str {
        if self.is_polling { "poll" } else { "sse" }
    }
}

pub struct Fetcher {
    server: Server,
    may_fall_back: bool,
    schedule: Schedule,
    stream: Option<Stream>,
    link: watch::Sender<Link>,
    /// An event to hand over after `Connected`.
    pending: Option<Event>,
}

impl Fetcher {
    pub fn new(server: Server, transport: Transport) -> Self {
        Self {
            server,
            may_fall_back: transport == Transport::Auto,
            schedule: Schedule::new(transport, Instant::now()),
            stream: None,
            link: watch::Sender::new(Link::new(transport)),
            pending: None,
        }
    }

    fn is_polling(&self) -> bool {
        self.link.borrow().is_polling
    }

    pub fn link(&self) -> watch::Receiver<Link> {
        self.link.subscribe()
    }

    /// Says whether the last document was accepted.
    pub fn note_verdict(&mut self, accepted: bool) {
        self.schedule.document_judged(accepted, self.is_polling());
    }

    /// Waits for the next event, retrying for as long as it takes.
    pub async fn next(&mut self, version_held: Option<u64>) -> Event {
        loop {
            if let Some(event) = self.pending.take() {
                return event;
            }
            match self.step(version_held).await {
                Ok(Some(event)) => return event,
                Ok(None) => {}
                Err((attempt, failure)) => self.recover_from(attempt, &failure),
            }
        }
    }

    /// Reads the open stream up to its next document, or else makes one request.
    async fn step(&mut self, version_held: Option<u64>) -> Result<Option<Event>, (Attempt, Failure)> {
        let streamed = |on_trial, lasted| if on_trial { Attempt::TrialStream } else { Attempt::Stream { lasted } };
        if let Some(stream) = &mut self.stream {
            let document = stream.next_document(&self.server).await;
            let attempt = streamed(stream.is_on_trial(), stream.age());
            return Ok(Some(Event::Document(document.map_err(|failure| (attempt, failure))?)));
        }
        let pause = self.schedule.take_pause();
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let asked_at = Instant::now();
        match self.schedule.request(asked_at) {
            Request::Stream => {
                let attempt = streamed(self.may_fall_back, std::time::Duration::ZERO);
                let stream = Stream::open(&self.server, version_held, self.may_fall_back).await;
                self.stream = Some(stream.map_err(|failure| (attempt, failure))?);
                self.note_answer(false);
                Ok(Some(Event::Connected))
            }
            Request::Poll { wait } => {
                let answer = poll(&self.server, version_held.unwrap_or(0), wait).await;
                let lasted = asked_at.elapsed();
                let document = answer.map_err(|failure| (Attempt::Poll { wait, lasted }, failure))?;
                self.schedule.poll_answered(document.is_none(), lasted, Instant::now());
                self.pending = document.map(Event::Document);
                Ok(self.note_answer(true).then_some(Event::Connected))
            }
        }
    }

    /// Returns whether the connection or its transport is new.
    fn note_answer(&mut self, by_poll: bool) -> bool {
        let new = Link { connected: true, last_failure: None, is_polling: by_poll };
        self.link.send_if_modified(|link| std::mem::replace(link, new) != *link)
    }

    fn recover_from(&mut self, attempt: Attempt, failure: &Failure) {
        self.stream = None;
        let is_lost = self.schedule.failed(attempt, failure, Instant::now());
        let reason = failure.to_string();
        if matches!(failure, Failure::TooLarge) {
            self.pending = Some(Event::TooLarge);
        } else if is_lost && self.link.borrow().last_failure.as_ref() != Some(&reason) {
            // An outage is logged once, not at every retry.
            warn!("no snapshots from the server: {reason}; the rules stay as they are");
            self.link.send_replace(Link {
                connected: false,
                last_failure: Some(reason),
                is_polling: self.is_polling(),
            });
        } else if matches!(attempt, Attempt::TrialStream)
            && !self.is_polling()
            && self.link.borrow().last_failure.is_none()
        {
            info!("the stream failed: {reason}; trying long-poll");
        } else {
            debug!("a request failed: {reason}");
        }
    }
}
