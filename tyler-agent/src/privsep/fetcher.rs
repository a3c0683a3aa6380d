//! The fetcher's side: it fetches, sends reports and answers scrapes, as the enforcer asks.

use std::io;
use std::os::fd::AsFd;
use std::process::ExitCode;

use tokio::io::BufReader;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, watch};
use tracing::error;
use tyler_spec::FullReport;

use super::protocol::{self, Frame, Job, MAX_REQUEST_BYTES, Next, Reply, Request, Setup, Started};
use super::sandbox::{self, Layers};
use super::{log, process};
use crate::fetch::client::{Route, Server};
use crate::fetch::{Event, Fetcher, Link, probe};
use crate::report::metrics::Scrapes;
use crate::report::usage::{self, Batch};
use crate::report::{self};

/// Whether an enforcer has started this process as its fetcher.
pub fn is_this_process() -> bool {
    std::env::args_os().skip(1).eq([process::ARGUMENT]) && rustix::net::sockopt::socket_type(io::stdin()).is_ok()
}

/// Runs until the enforcer closes its end of standard input.
pub fn main() -> ExitCode {
    log::send_to_enforcer();
    sandbox::close_inherited_files();
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(async {
            let socket = std::os::unix::net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
            socket.set_nonblocking(true)?;
            serve(UnixStream::from_std(socket)?, sandbox::enter).await
        });
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_background();
        outcome
    };
    match run() {
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
            error!("the fetcher cannot go on: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// `confine` runs before the first byte from the network, and returns what it could not do.
pub async fn serve(socket: UnixStream, confine: fn(&Route, Layers) -> Vec<String>) -> io::Result<()> {
    let (requests, replies) = socket.into_split();
    let (mut requests, replies) = (BufReader::new(requests), Replies(Mutex::new(replies)));
    let Frame::Message((setup, layers)) = protocol::read::<(Setup, Layers)>(&mut requests, MAX_REQUEST_BYTES).await?
    else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    // The system's certificates and a low port may be out of reach afterwards.
    let server = match Server::new(&setup.route) {
        Ok(server) => server,
        Err(error) => return replies.send(Reply::Started(Err(format!("{error:#}")))).await,
    };
    let (scrapes, metrics_warning) = Scrapes::listen(setup.metrics_address).await;
    let gaps = confine(&setup.route, layers);
    replies.send(Reply::Started(Ok(Started { gaps, metrics_warning }))).await?;

    match &setup.job {
        Job::Follow => {}
        Job::Probe => {
            let (found, document) = probe::probe(&server).await;
            replies.send(Reply::Probed(found)).await?;
            if let Some(event) = document {
                replies.send_event(&event).await?;
            }
        }
        Job::Errand(errand) => replies.send(Reply::Done(errand.run(&server, &setup.route.url).await)).await?,
    }
    let inbox = Inbox {
        next: watch::Sender::default(),
        pages: watch::Sender::default(),
        reports: report::start(server.clone()),
        usage: watch::Sender::default(),
    };
    tokio::select! {
        end = send_usage(&server, inbox.usage.subscribe(), &replies) => end,
        end = follow(Fetcher::new(server.clone(), setup.transport), inbox.next.subscribe(), &replies) => end,
        end = pass_scrapes(scrapes, inbox.pages.subscribe(), &replies) => end,
        end = inbox.fill(requests, &replies) => end,
    }
}

/// The newest request of each kind.
struct Inbox {
    next: watch::Sender<Next>,
    pages: watch::Sender<String>,
    reports: watch::Sender<FullReport>,
    usage: watch::Sender<Option<Batch>>,
}

impl Inbox {
    async fn fill(&self, mut requests: BufReader<OwnedReadHalf>, replies: &Replies) -> io::Result<()> {
        while let Frame::Message(request) = protocol::read(&mut requests, MAX_REQUEST_BYTES).await? {
            match request {
                Request::Next(next) => _ = self.next.send_replace(next),
                Request::Report(report) => _ = self.reports.send_replace(report),
                Request::Usage(batch) => _ = self.usage.send_replace(Some(batch)),
                Request::MetricsPage(page) => _ = self.pages.send_replace(page),
                Request::Ping => replies.send(Reply::Pong).await?,
            }
        }
        Err(io::ErrorKind::InvalidData.into())
    }
}

struct Replies(Mutex<OwnedWriteHalf>);

impl Replies {
    async fn send(&self, mut reply: Reply) -> io::Result<()> {
        // A long error would otherwise be over the enforcer's limit.
        reply.sanitize();
        protocol::write_message(&mut *self.0.lock().await, &reply).await
    }

    async fn send_link(&self, link: &mut watch::Receiver<Link>) -> io::Result<()> {
        let current = link.borrow_and_update().clone();
        self.send(Reply::Link(current)).await
    }

    async fn send_event(&self, event: &Event) -> io::Result<()> {
        match event {
            Event::Connected => self.send(Reply::Connected).await,
            Event::TooLarge => self.send(Reply::TooLarge).await,
            Event::Document(document) => protocol::write_document(&mut *self.0.lock().await, document).await,
            Event::Rebuilt(document) => protocol::write_rebuilt(&mut *self.0.lock().await, document).await,
        }
    }
}

/// Sends one event for each request, and meanwhile each change of the link.
async fn follow(mut fetcher: Fetcher, mut requests: watch::Receiver<Next>, replies: &Replies) -> io::Result<()> {
    let (mut link, mut last) = (fetcher.link(), None);
    while requests.changed().await.is_ok() {
        let Next { version_held, verdict } = *requests.borrow();
        if let Some((event, verdict)) = last.take().zip(verdict) {
            fetcher.note_verdict(event, verdict, version_held);
        }
        let mut next = std::pin::pin!(fetcher.next(version_held));
        let event = loop {
            tokio::select! {
                event = &mut next => break event,
                Ok(()) = link.changed() => replies.send_link(&mut link).await?,
            }
        };
        if link.has_changed().unwrap_or(false) {
            replies.send_link(&mut link).await?;
        }
        // A request that came meanwhile knows nothing of this event, and another will follow it.
        requests.mark_unchanged();
        replies.send_event(&event).await?;
        last = Some(event);
    }
    Ok(())
}

async fn send_usage(server: &Server, mut batches: watch::Receiver<Option<Batch>>, replies: &Replies) -> io::Result<()> {
    while batches.changed().await.is_ok() {
        let Some(batch) = batches.borrow_and_update().clone() else { continue };
        if let Some(receipt) = usage::deliver(server, batch).await {
            replies.send(Reply::UsageAccepted(receipt)).await?;
        }
    }
    Ok(())
}

async fn pass_scrapes(mut scrapes: Scrapes, mut pages: watch::Receiver<String>, replies: &Replies) -> io::Result<()> {
    while let Some(scraper) = scrapes.next().await {
        pages.mark_unchanged();
        replies.send(Reply::Scrape).await?;
        if pages.changed().await.is_ok() {
            _ = scraper.send(pages.borrow().clone());
        }
    }
    std::future::pending().await
}
