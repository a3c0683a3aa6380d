//! The enforcer's side: it keeps a fetcher running, and bounds the size and the rate of what that sends.

use std::convert::Infallible;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::io::BufReader;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::sleep;
use tracing::{info, warn};
use tyler_spec::FullReport;

use super::fetcher;
use super::process::Process;
use super::protocol::{self, Frame, MAX_REPLY_BYTES, Next, Reply, Request, Setup, Started};
use super::sandbox::{Layers, resolver};
use crate::fetch::backoff::Backoff;
use crate::fetch::errand::Outcome;
use crate::fetch::probe::Probe;
use crate::fetch::{Event, Link, Verdict};
use crate::report::usage::Batch;
use crate::system::throttle::Throttle;

/// A fetcher that has run this long is started again at once.
const STABLE_AFTER: Duration = Duration::from_secs(60);
const LONGEST_PING_INTERVAL: Duration = Duration::from_secs(300);
const ANSWER_TIMEOUT_SECONDS: u32 = 10;
const CHECK_RESOLVER_EVERY: Duration = Duration::from_secs(2);
const START_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub enum Isolation {
    /// A sandboxed process, for an enforcer that holds a privilege.
    Process,
    /// A task in this process.
    None,
}

/// Nothing in it is to be believed but a signature.
pub enum Incoming {
    Fetched(Event),
    /// Someone waits for [`FetcherHandle::send_metrics`].
    Scrape,
    /// The receipt of a batch from [`FetcherHandle::send_usage`].
    UsageAccepted(u64),
    Probed(Probe),
    Done(Outcome),
}

/// Dropping it ends the fetcher.
pub struct FetcherHandle {
    pub link: watch::Receiver<Link>,
    /// Only the newest report is sent, and it is repeated until the server has it.
    pub reports: watch::Sender<FullReport>,
    incoming: mpsc::Receiver<Incoming>,
    started: watch::Receiver<Option<Result<Started, String>>>,
    next: watch::Sender<Option<Next>>,
    pages: watch::Sender<String>,
    usage: watch::Sender<Option<Batch>>,
    supervisor: JoinHandle<()>,
}

impl FetcherHandle {
    /// Fails only if the fetcher cannot use the setup. One that dies, or does not answer within `ping_interval` and a
    /// little more, is started again.
    pub async fn start(setup: Setup, isolation: Isolation, ping_interval: Duration) -> anyhow::Result<Self> {
        let (link_sender, link) = watch::channel(Link::new(setup.transport));
        let (started_sender, started) = watch::channel(None);
        let (incoming_sender, incoming) = mpsc::channel(1);
        let (next, reports, pages) = (watch::Sender::default(), watch::Sender::default(), watch::Sender::default());
        let usage = watch::Sender::default();
        let supervisor = Supervisor {
            setup,
            isolation,
            layers: Layers::default(),
            ping_interval: ping_interval.min(LONGEST_PING_INTERVAL),
            next: next.subscribe(),
            reports: reports.subscribe(),
            pages: pages.subscribe(),
            usage: usage.subscribe(),
            link: link_sender,
            started: started_sender,
            incoming: incoming_sender,
            ping: Notify::new(),
            has_spoken: AtomicBool::new(false),
        };
        let supervisor = tokio::spawn(supervisor.run());
        let mut handle = Self { link, reports, incoming, started, next, pages, usage, supervisor };
        let problem =
            handle.started.wait_for(Option::is_some).await?.as_ref().and_then(|it| it.as_ref().err().cloned());
        problem.map_or(Ok(handle), |problem| Err(anyhow::Error::msg(problem)))
    }

    /// Asks for one [`Incoming::Fetched`]. `verdict` is that on the last, if that was a document.
    pub fn request_next(&self, version_held: Option<u64>, verdict: Option<Verdict>) {
        self.next.send_replace(Some(Next { version_held, verdict }));
    }

    /// Cancel-safe.
    pub async fn receive(&mut self) -> Incoming {
        let Some(incoming) = self.incoming.recv().await else { return std::future::pending().await };
        incoming
    }

    /// For a single request: the next message, or why none has come.
    pub async fn receive_within(&mut self, limit: Duration) -> Result<Incoming, String> {
        let mut link = self.link.clone();
        let problem = tokio::select! {
            biased;
            incoming = self.receive() => return Ok(incoming),
            Ok(link) = link.wait_for(|link| link.last_failure.is_some()) => link.last_failure.clone(),
            () = sleep(limit) => None,
        };
        Err(problem.unwrap_or_else(|| "the fetcher does not answer".into()))
    }

    pub fn send_metrics(&self, page: String) {
        self.pages.send_replace(page);
    }

    /// Takes the place of a batch that is still waiting.
    pub fn send_usage(&self, batch: Batch) {
        self.usage.send_replace(Some(batch));
    }

    /// What the sandbox lacks on this host.
    pub fn gaps(&self) -> Vec<String> {
        self.started.borrow().iter().flatten().flat_map(|started| started.gaps.clone()).collect()
    }

    pub fn metrics_warning(&self) -> Option<String> {
        self.started.borrow().iter().flatten().find_map(|started| started.metrics_warning.clone())
    }
}

impl Drop for FetcherHandle {
    fn drop(&mut self) {
        self.supervisor.abort();
    }
}

struct Supervisor {
    setup: Setup,
    isolation: Isolation,
    layers: Layers,
    ping_interval: Duration,
    next: watch::Receiver<Option<Next>>,
    reports: watch::Receiver<FullReport>,
    pages: watch::Receiver<String>,
    usage: watch::Receiver<Option<Batch>>,
    link: watch::Sender<Link>,
    started: watch::Sender<Option<Result<Started, String>>>,
    incoming: mpsc::Sender<Incoming>,
    ping: Notify,
    /// Since the last ping.
    has_spoken: AtomicBool,
}

impl Supervisor {
    async fn run(mut self) {
        let (mut backoff, mut last_logged) = (Backoff::default(), None);
        loop {
            let started_at = Instant::now();
            let Some(problem) = self.run_one_fetcher().await else { continue };
            if started_at.elapsed() >= STABLE_AFTER {
                (backoff, last_logged) = (Backoff::default(), None);
            }
            self.link.send_replace(Link { last_failure: Some(problem.clone()), ..Link::new(self.setup.transport) });
            // The loop must begin, and keep the rules in repair, even if no fetcher can start.
            self.started.send_modify(|started| _ = started.get_or_insert(Ok(Started::default())));
            // A service manager stops both processes at once, and then nothing should be logged.
            sleep(backoff.next_wait()).await;
            if last_logged.as_ref() != Some(&problem) {
                warn!("{problem}; starting another; the rules stay as they are");
                last_logged = Some(problem);
            }
        }
    }

    /// Returns what went wrong, or `None` if it only has to be started in another sandbox.
    async fn run_one_fetcher(&mut self) -> Option<String> {
        let (mut task, resolver_at_start) = (JoinSet::new(), resolver::fingerprint());
        let begun = match self.isolation {
            Isolation::Process => Process::start().map(|(process, socket)| (Some(process), socket)),
            Isolation::None => UnixStream::pair().map(|(ours, theirs)| {
                task.spawn(fetcher::serve(theirs, |_, _| Vec::new()));
                (None, ours)
            }),
        };
        let (process, socket) = match begun {
            Ok(begun) => begun,
            Err(error) => {
                return Some(format!("cannot start the fetcher: {error}; check the limits on processes and files"));
            }
        };
        let ((replies, requests), mut has_started) = (socket.into_split(), false);
        let Err(error) = tokio::select! {
            // Its last words come before the failure to write to it.
            biased;
            end = self.read(BufReader::new(replies), &mut has_started) => end,
            end = self.write(requests) => end,
            end = self.watch_for_silence() => end,
            () = self.resolver_changes(&resolver_at_start), if process.is_some() => return None,
        };
        let status = process.and_then(|mut process| process.end());
        // Until it has started it has read nothing from the network, so nobody can provoke this.
        let was_filtered = !has_started && status.is_some_and(|status| status.signal() == Some(libc::SIGSYS));
        if let Some(fewer) = self.layers.fewer().filter(|_| was_filtered) {
            self.layers = fewer;
            return None;
        }
        Some(match (error.kind(), status) {
            (io::ErrorKind::InvalidData, _) => format!("the fetcher sent {error}"),
            (io::ErrorKind::InvalidInput, _) => format!("the fetcher cannot start: {error}"),
            (io::ErrorKind::TimedOut, _) => "the fetcher has stopped answering".into(),
            (_, Some(status)) => format!("the fetcher has ended ({status})"),
            (_, None) => "the fetcher has ended".into(),
        })
    }

    /// Resolves once the server is out of reach and names are no longer looked up as the sandbox expects.
    async fn resolver_changes(&self, at_start: &resolver::Fingerprint) {
        let mut link = self.link.subscribe();
        loop {
            _ = link.wait_for(|link| link.last_failure.is_some()).await;
            sleep(CHECK_RESOLVER_EVERY).await;
            if link.borrow().last_failure.is_some() && resolver::fingerprint() != *at_start {
                return;
            }
        }
    }

    async fn read(&self, mut replies: BufReader<OwnedReadHalf>, has_started: &mut bool) -> io::Result<Infallible> {
        let unexpected = |what: &str| io::Error::new(io::ErrorKind::InvalidData, what);
        let first = tokio::time::timeout(START_TIMEOUT, self.read_frame(&mut replies)).await??;
        *has_started = true;
        let Frame::Message(Reply::Started(started)) = first else { return Err(unexpected("a message out of turn")) };
        self.started.send_replace(Some(started.clone()));
        started.map_err(|problem| io::Error::new(io::ErrorKind::InvalidInput, problem))?;
        let (mut throttle, mut version_held) = (Throttle::for_messages(Instant::now()), None);
        loop {
            let frame = self.read_frame(&mut replies).await?;
            // Snapshots that pass their checks may come as fast as they like.
            let version = self.next.borrow().and_then(|next| next.version_held);
            if std::mem::replace(&mut version_held, version) != version {
                throttle = Throttle::for_messages(Instant::now());
            }
            throttle.wait_turn().await;
            match frame {
                Frame::Document(document) => self.pass_on(Incoming::Fetched(Event::Document(document))).await,
                Frame::Rebuilt(document) => self.pass_on(Incoming::Fetched(Event::Rebuilt(document))).await,
                Frame::OversizedDocument => {
                    self.pass_on(Incoming::Fetched(Event::TooLarge)).await;
                    return Err(unexpected("a document over the size limit"));
                }
                Frame::Message(Reply::Connected) => self.pass_on(Incoming::Fetched(Event::Connected)).await,
                Frame::Message(Reply::TooLarge) => self.pass_on(Incoming::Fetched(Event::TooLarge)).await,
                Frame::Message(Reply::Scrape) => self.pass_on(Incoming::Scrape).await,
                Frame::Message(Reply::UsageAccepted(receipt)) => self.pass_on(Incoming::UsageAccepted(receipt)).await,
                Frame::Message(Reply::Probed(probe)) => self.pass_on(Incoming::Probed(probe)).await,
                Frame::Message(Reply::Done(outcome)) => self.pass_on(Incoming::Done(outcome)).await,
                Frame::Message(Reply::Link(link)) => self.note_link(link),
                Frame::Message(Reply::Pong) => {}
                Frame::Message(Reply::Started(_)) => return Err(unexpected("a message out of turn")),
            }
        }
    }

    async fn read_frame(&self, replies: &mut BufReader<OwnedReadHalf>) -> io::Result<Frame<Reply>> {
        let mut frame = protocol::read::<Reply>(replies, MAX_REPLY_BYTES).await?;
        if let Frame::Message(reply) = &mut frame {
            reply.sanitize();
        }
        self.has_spoken.store(true, Ordering::Relaxed);
        Ok(frame)
    }

    async fn pass_on(&self, incoming: Incoming) {
        _ = self.incoming.send(incoming).await;
    }

    fn note_link(&self, link: Link) {
        if link.connected && link != *self.link.borrow() {
            info!(transport = link.transport_name(), "connected to the server");
        }
        self.link.send_replace(link);
    }

    async fn write(&self, mut requests: OwnedWriteHalf) -> io::Result<Infallible> {
        protocol::write_message(&mut requests, &(&self.setup, self.layers)).await?;
        // A new fetcher is told again what the last one was.
        let (mut next, mut reports, mut pages) = (self.next.clone(), self.reports.clone(), self.pages.clone());
        let mut usage = self.usage.clone();
        loop {
            let request = tokio::select! {
                biased;
                Ok(()) = next.changed() => next.borrow().map(Request::Next),
                Ok(()) = reports.changed() => Some(Request::Report(reports.borrow().clone())),
                Ok(()) = pages.changed() => Some(Request::MetricsPage(pages.borrow().clone())),
                () = self.ping.notified() => Some(Request::Ping),
                Ok(()) = usage.changed() => usage.borrow().clone().map(Request::Usage),
            };
            if let Some(request) = request {
                protocol::write_message(&mut requests, &request).await?;
            }
        }
    }

    /// A fetcher that hangs would seem connected for ever, and bring no revoke.
    async fn watch_for_silence(&self) -> io::Result<Infallible> {
        loop {
            sleep(self.ping_interval).await;
            self.has_spoken.store(false, Ordering::Relaxed);
            self.ping.notify_one();
            // In steps, so that time in which this process was busy or suspended counts as one.
            let mut steps = 0..ANSWER_TIMEOUT_SECONDS;
            while !self.has_spoken.load(Ordering::Relaxed) {
                steps.next().ok_or(io::ErrorKind::TimedOut)?;
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
