//! Gets documents from the server, by event stream or long-poll. Nothing here trusts them.

pub mod backoff;
pub mod client;
pub mod connection;
pub mod errand;
mod events;
mod lookup;
mod poll;
pub mod probe;
mod schedule;
pub mod settings;
mod stream;
#[cfg(test)]
mod tests;
mod unpack;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use self::connection::Connection;
use self::poll::{is_page, poll};
use self::schedule::{Attempt, Request, Schedule};
use self::stream::Stream;
use self::unpack::Unpacker;
use crate::fetch::client::{Failure, Server};

/// A dead connection shows only when a poll's wait is over, so one is kept only from a poll to the next at once.
const LONGEST_IDLE: Duration = Duration::from_secs(2);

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
    /// A document made from a patch, or what came in a patch's place. If it fails a check, the whole is fetched.
    Rebuilt(Vec<u8>),
    /// A document was abandoned at the size limit.
    TooLarge,
}

/// What the checks made of a document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Accepted,
    AlreadyHeld,
    Refused,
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
    polls: Connection,
    unpacker: Unpacker,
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
            polls: Connection::new(server.clone(), LONGEST_IDLE, Duration::MAX),
            unpacker: Unpacker::default(),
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

    /// Takes back the last event, with the verdict on its document and the version that is held since.
    pub fn note_verdict(&mut self, event: Event, verdict: Verdict, version_held: Option<u64>) {
        match event {
            Event::Rebuilt(_) if verdict == Verdict::Refused => self.drop_stream(),
            Event::Document(document) | Event::Rebuilt(document) => {
                self.unpacker.hold(version_held.filter(|_| verdict != Verdict::Refused).zip(Some(document)));
                self.schedule.document_judged(verdict == Verdict::Accepted, self.is_polling());
            }
            Event::Connected | Event::TooLarge => {}
        }
    }

    fn drop_stream(&mut self) {
        self.stream.take().inspect(|stream| self.schedule.stream_dropped(stream.age()));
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
            return self.unpack(document.map_err(|failure| (attempt, failure))?).map_err(|failure| (attempt, failure));
        }
        let pause = self.schedule.take_pause();
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let (asked_at, patch) = (Instant::now(), self.unpacker.ask());
        match self.schedule.request(asked_at) {
            Request::Stream => {
                let attempt = streamed(self.may_fall_back, Duration::ZERO);
                let stream = Stream::open(&self.server, version_held, patch, self.may_fall_back).await;
                self.stream = Some(stream.map_err(|failure| (attempt, failure))?);
                self.note_answer(false);
                Ok(Some(Event::Connected))
            }
            Request::Poll { wait } => {
                let answer = self.polls.request(|server| poll(server, version_held.unwrap_or(0), wait, patch)).await;
                let lasted = asked_at.elapsed();
                let failed = |failure| (Attempt::Poll { wait, lasted }, failure);
                let body = answer.map_err(failed)?;
                let is_empty = body.is_none();
                self.pending = body.map_or(Ok(None), |body| self.unpack(body)).map_err(failed)?;
                self.schedule.poll_answered(is_empty, lasted, Instant::now());
                Ok(self.note_answer(true).then_some(Event::Connected))
            }
        }
    }

    fn unpack(&mut self, body: Vec<u8>) -> Result<Option<Event>, Failure> {
        let event = self.unpacker.unpack(body);
        match &event {
            Some(Event::TooLarge) => return Err(Failure::TooLarge),
            Some(Event::Document(body) | Event::Rebuilt(body)) if self.stream.is_none() && is_page(body) => {
                return Err(Failure::Page);
            }
            None => self.drop_stream(),
            Some(_) => {}
        }
        Ok(event)
    }

    /// Returns whether the connection or its transport is new.
    fn note_answer(&mut self, by_poll: bool) -> bool {
        let new = Link { connected: true, last_failure: None, is_polling: by_poll };
        self.link.send_if_modified(|link| std::mem::replace(link, new) != *link)
    }

    fn recover_from(&mut self, attempt: Attempt, failure: &Failure) {
        self.stream = None;
        lookup::forget();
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
