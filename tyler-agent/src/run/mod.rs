//! The loop: fetch, verify, enforce, cache, report.

pub mod nftables;
pub mod proxy;
pub mod settings;
pub mod start;
pub mod tailnet;
#[cfg(test)]
mod tests;

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tracing::{debug, error, info, warn};
use tyler_spec::{FullReport, Rejection, Report, Verified};

use crate::enforce::Enforcer;
use crate::fetch::{Event, Link, Verdict};
use crate::privsep::{FetcherHandle, Incoming, Isolation};
use crate::report::metrics;
use crate::report::outgoing::Outgoing;
use crate::report::status::{self, Counters, Status};
use crate::report::usage::{Batch, Ledger, SavedUsage};
use crate::run::settings::SyncSettings;
use crate::system::clock;
use crate::system::state_dir::StateDir;
use crate::system::systemd::{self, Watchdog};
use crate::verify::{Held, Refusal, State};

const RETRY_ENFORCING_AFTER: Duration = Duration::from_secs(5);
/// The server issues a snapshot at least every 15 minutes.
const STALE_AFTER_SECONDS: u64 = 3600;
const RETRY_REFUSED_AFTER: Duration = Duration::from_secs(3);
const OLD_CACHE: &str = "the cache keeps an older snapshot for its SSH list, so a restart with the server away would \
                         admit revoked addresses again; check the disk and STATE_DIR";

struct Agent<E> {
    enforcer: E,
    state: State,
    /// In force or not.
    held: Held,
    applied_version: Option<u64>,
    /// Signed by a retired key. It is tried again, in case `reset-trust` has been run.
    set_aside: Option<Vec<u8>>,
    /// Refused for lacking an SSH list, which depends on who is connected, and when to try it again.
    refused: Option<(Vec<u8>, Instant)>,
    rejection: Option<String>,
    enforcing_error: Option<String>,
    saving_error: Option<String>,
    /// Why `status` or a scrape cannot reach this agent.
    observer_warnings: Vec<String>,
    counters: Counters,
    ensure_interval: Duration,
    ensure_at: Instant,
    reports: Outgoing,
    /// Those of the last report, which are in the log.
    warnings: Vec<String>,
    /// `None` unless usage is reported.
    usage: Option<(Ledger, SavedUsage)>,
}

/// Those on this host who watch the loop: `status` and systemd.
struct Observers {
    socket: status::Socket,
    watchdog: Watchdog,
    /// The last line that systemd was given.
    summary: String,
}

/// Resolves on SIGTERM or SIGINT, which from this call on no longer end the process.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Runs until `stop`, and leaves whatever is enforced in force. What was restored must be in force already.
pub async fn run<E: Enforcer>(
    settings: SyncSettings,
    directory: &StateDir,
    held: Held,
    enforcer: E,
    isolation: Isolation,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let socket = status::Socket::bind(directory.path());
    let mut fetcher = FetcherHandle::start(settings.fetcher_setup(), isolation, settings.ensure_interval).await?;
    fetcher.gaps().iter().for_each(|gap| info!("{gap}"));
    systemd::notify("READY=1");
    let mut agent = Agent::new(enforcer, settings.state, held, settings.ensure_interval, fetcher.reports.clone());
    match settings.usage_interval {
        Some(every) => {
            let saved = SavedUsage::load(directory.path());
            agent.usage =
                Some((Ledger::new(every, Instant::now().into(), clock::now_ms()).resuming(saved.unsent()), saved));
        }
        None => SavedUsage::remove(directory.path()),
    }
    agent.settle(Ok(()));
    let observers = Observers { socket, watchdog: Watchdog::from_environment(), summary: String::new() };
    tokio::select! {
        () = agent.follow(&mut fetcher, observers) => {}
        () = stop => {}
    }
    systemd::notify("STOPPING=1");
    agent.save_usage();
    agent.enforcer.before_exit(agent.held.snapshot.as_ref().ok()).await;
    info!("stopping");
    Ok(())
}

impl<E: Enforcer> Agent<E> {
    /// What was restored must already be in force.
    fn new(
        enforcer: E,
        state: State,
        held: Held,
        ensure_interval: Duration,
        reports: watch::Sender<FullReport>,
    ) -> Self {
        let is_in_force = enforcer.has_caught_up().unwrap_or(false);
        Self {
            enforcer,
            state,
            applied_version: held.snapshot.as_ref().ok().filter(|_| is_in_force).map(Verified::version),
            held,
            set_aside: None,
            refused: None,
            rejection: None,
            enforcing_error: None,
            saving_error: None,
            observer_warnings: Vec::new(),
            counters: Counters::default(),
            ensure_interval,
            ensure_at: Instant::now() + ensure_interval,
            reports: Outgoing::new(reports),
            warnings: Vec::new(),
            usage: None,
        }
    }

    async fn follow(&mut self, fetcher: &mut FetcherHandle, mut observers: Observers) {
        let mut verdict = None;
        // This logs the start's warnings, which would otherwise wait for the server.
        self.report(fetcher.link.borrow().transport_name());
        loop {
            // Asked with no version, the server sends its snapshot even if that is the cached one.
            fetcher.request_next(self.held.version().filter(|_| !self.enforcer.doubts_cache()), verdict.take());
            match self.next_event(fetcher, &mut observers).await {
                Event::Connected => self.ensure_on_connection().await,
                Event::Document(document) => verdict = Some(self.take(document).await),
                Event::Rebuilt(document) => verdict = Some(self.take_rebuilt(document).await),
                Event::TooLarge => self.reject(&Rejection::TooLarge.into()),
            }
            let report = self.report(fetcher.link.borrow().transport_name());
            self.reports.send(report, self.enforcer.guarding());
        }
    }

    /// Keeps the rules in repair and the observers informed while it waits.
    async fn next_event(&mut self, fetcher: &mut FetcherHandle, observers: &mut Observers) -> Event {
        let mut link = fetcher.link.clone();
        loop {
            self.observer_warnings =
                observers.socket.warning().cloned().into_iter().chain(fetcher.metrics_warning()).collect();
            let summary = self.summary(&link.borrow_and_update());
            if summary != observers.summary {
                systemd::notify_status(&summary);
                observers.summary = summary;
            }
            let retry_at = self.refused.as_ref().map(|(_, at)| *at);
            let usage_due = self.follow_usage(&link.borrow());
            tokio::select! {
                incoming = fetcher.receive() => match incoming {
                    Incoming::Fetched(event) => return event,
                    Incoming::Scrape => fetcher.send_metrics(metrics::page(&self.status(&link.borrow()))),
                    Incoming::UsageAccepted(receipt) => self.usage.iter_mut().for_each(|it| it.0.forget(receipt)),
                    Incoming::Probed(_) | Incoming::Done(_) => {}
                },
                () = sleep_until(self.ensure_at) => self.ensure().await,
                () = self.enforcer.needs_check() => self.ensure().await,
                stream = observers.socket.asked() => {
                    if self.enforcer.has_news() {
                        self.ensure().await;
                    }
                    status::answer(stream, &self.status(&link.borrow()));
                }
                () = self.state.trust_is_reset(), if self.set_aside.is_some() => {
                    if let Some(document) = self.set_aside.take() {
                        self.take(document).await;
                    }
                }
                () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => {
                    if let Some((document, _)) = self.refused.take() {
                        self.take(document).await;
                    }
                }
                () = sleep_until(usage_due.unwrap_or_else(Instant::now)), if usage_due.is_some() => self.report_usage(fetcher),
                () = observers.watchdog.feed() => {}
                Ok(()) = link.changed() => continue,
            }
            let report = self.report(link.borrow().transport_name());
            self.reports.send_if_news(report, self.enforcer.guarding());
        }
    }

    /// Tells the ledger how things stand, and returns when its next report is due.
    fn follow_usage(&mut self, link: &Link) -> Option<Instant> {
        let snapshot = self.held.snapshot.as_ref().ok();
        let is_in_force = self.enforcing_error.is_none()
            && snapshot.is_some_and(|snapshot| self.applied_version == Some(snapshot.version()));
        let is_newest = link.connected && self.rejection.is_none() && !self.held.is_under_old_keys;
        let (ledger, _) = self.usage.as_mut()?;
        ledger.follow(snapshot, is_in_force && is_newest, Instant::now().into());
        Some(ledger.due().into())
    }

    fn report_usage(&mut self, fetcher: &FetcherHandle) {
        self.follow_usage(&fetcher.link.borrow());
        // What is left by now was not accepted.
        self.usage.iter_mut().for_each(|(ledger, saved)| saved.follow(ledger.unsent()));
        self.close_usage_interval(false).into_iter().for_each(|batch| fetcher.send_usage(batch));
    }

    fn close_usage_interval(&mut self, is_last: bool) -> Option<Batch> {
        let (snapshot, traffic) = (self.held.snapshot.as_ref().ok(), || self.enforcer.take_traffic(is_last));
        self.usage.as_mut()?.0.close_interval(snapshot, traffic, Instant::now().into(), clock::now_ms())
    }

    /// The next start reports it, whether or not the server is there now.
    fn save_usage(&mut self) {
        self.close_usage_interval(true);
        self.usage.iter_mut().for_each(|(ledger, saved)| saved.save(ledger.unsent()));
    }

    async fn take(&mut self, document: Vec<u8>) -> Verdict {
        let arrived_at = Instant::now();
        (self.set_aside, self.refused) = (None, None);
        let copy = self.held.is_under_old_keys.then(|| document.clone());
        match self.state.accept(&mut self.held, document) {
            Ok(()) => return self.enforce(arrived_at).await,
            Err(Refusal::Rejected(Rejection::AlreadyHeld(_))) if self.enforcer.doubts_cache() => {
                return self.enforce(arrived_at).await;
            }
            Err(Refusal::Rejected(Rejection::AlreadyHeld(_))) => {
                self.rejection = None;
                return Verdict::AlreadyHeld;
            }
            Err(refusal @ Refusal::LacksSshList(_)) => {
                if self.rejection != Some(refusal.to_string()) {
                    self.reject(&refusal);
                }
                self.refused = copy.map(|document| (document, Instant::now() + RETRY_REFUSED_AFTER));
            }
            Err(refusal) => {
                self.reject(&refusal);
                if let Refusal::RetiredKey(document) = refusal {
                    self.set_aside = Some(document);
                }
            }
        }
        Verdict::Refused
    }

    /// A refusal raises no alarm here. The whole document follows, and is judged in the open.
    async fn take_rebuilt(&mut self, document: Vec<u8>) -> Verdict {
        let arrived_at = Instant::now();
        match self.state.accept(&mut self.held, document) {
            Ok(()) => self.enforce(arrived_at).await,
            Err(Refusal::Rejected(Rejection::AlreadyHeld(_))) => Verdict::AlreadyHeld,
            Err(refusal) => {
                debug!("fetching the whole, as a patched document was refused: {refusal}");
                Verdict::Refused
            }
        }
    }

    /// For a snapshot that has just been accepted.
    async fn enforce(&mut self, arrived_at: Instant) -> Verdict {
        (self.set_aside, self.refused, self.rejection) = (None, None, None);
        if let Ok(snapshot) = &self.held.snapshot {
            let outcome = self.enforcer.enforce(snapshot).await;
            self.counters.last_apply_seconds = arrived_at.elapsed().as_secs_f64();
            self.settle(outcome);
        }
        Verdict::Accepted
    }

    fn reject(&mut self, rejection: &Refusal) {
        warn!("rejected snapshot: {rejection}");
        self.counters.snapshots_rejected += 1;
        self.rejection = Some(rejection.to_string());
    }

    async fn ensure(&mut self) {
        let outcome = self.enforcer.ensure(self.held.snapshot.as_ref().ok()).await;
        self.ensure_at = Instant::now() + self.ensure_interval;
        self.settle(outcome);
    }

    /// This check may leave things out, so it does not put off the next.
    async fn ensure_on_connection(&mut self) {
        let due = self.ensure_at;
        self.enforcer.note_connection();
        self.ensure().await;
        self.ensure_at = self.ensure_at.min(due);
    }

    /// The cache follows the enforcer, so that a full disk cannot hold back a revoke.
    fn settle(&mut self, outcome: anyhow::Result<()>) {
        let was_taken = outcome.is_ok();
        let outcome = outcome.and_then(|()| self.enforcer.has_caught_up());
        self.enforcing_error = outcome.as_ref().err().map(|error| format!("cannot enforce the snapshot: {error:#}"));
        if let Some(message) = &self.enforcing_error {
            error!("{message}");
            self.ensure_at = self.ensure_at.min(Instant::now() + RETRY_ENFORCING_AFTER);
        }
        // Background work may take long, and a restart meanwhile must not bring back what the snapshot withdrew.
        let Some(snapshot) = self.held.snapshot.as_ref().ok().filter(|_| was_taken) else { return };
        if self.held.unsaved.is_some() && self.enforcer.needs_old_cache() {
            self.saving_error = Some(OLD_CACHE.into());
        } else if let Some((document, checked_with)) = &self.held.unsaved {
            self.saving_error = self.state.save(document, checked_with, snapshot).err();
            self.held.unsaved.take_if(|_| self.saving_error.is_none());
        }
        if outcome.unwrap_or(false) && self.applied_version.replace(snapshot.version()) != Some(snapshot.version()) {
            self.counters.snapshots_applied += 1;
            info!("applied snapshot {}", snapshot.version());
        }
    }

    fn summary(&self, link: &Link) -> String {
        let lists = match (&self.enforcing_error, self.applied_version) {
            (Some(error), _) => error.clone(),
            (None, Some(version)) => format!("enforcing snapshot {version}"),
            (None, None) if self.held.snapshot.is_ok() => "applying a snapshot".into(),
            (None, None) => "no snapshot yet".into(),
        };
        match &link.last_failure {
            _ if link.connected => format!("{lists}; connected by {}", link.transport_name()),
            Some(failure) => format!("{lists}; not connected: {failure}"),
            None => format!("{lists}; connecting"),
        }
    }

    fn age_seconds(&self) -> Option<u64> {
        self.held.snapshot.as_ref().ok().map(|held| clock::now().saturating_sub(held.issued_at()))
    }

    fn status(&self, link: &Link) -> Status {
        Status {
            running: true,
            age_seconds: self.age_seconds(),
            connected: link.connected,
            connection_error: link.last_failure.clone(),
            report: self.describe(link.transport_name()),
            counters: self.counters,
            details: self.enforcer.details(),
        }
    }

    /// Also logs each warning that the last report did not carry.
    fn report(&mut self, transport: &str) -> Report {
        let mut report = self.describe(transport);
        // From a version, the server infers which of its keys the agent trusts.
        report.applied_version.take_if(|_| self.held.is_under_old_keys);
        for warning in report.warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            warn!("{warning}");
        }
        self.warnings.clone_from(&report.warnings);
        report
    }

    fn describe(&self, transport: &str) -> Report {
        let mut report = Report {
            applied_version: self.applied_version,
            error: self.enforcing_error.clone().or_else(|| self.rejection.clone()),
            warnings: self.saving_error.iter().chain(&self.observer_warnings).cloned().collect(),
            transport: Some(transport.into()),
            agent_version: Some(env!("CARGO_PKG_VERSION").into()),
            ..Report::default()
        };
        if self.held.is_under_old_keys {
            let warning = "API_KEY or SERVER_PUBLIC_KEY has changed and has brought no snapshot yet, so the last one \
                           stays in force; if this lasts, check both with `tyler-agent doctor`";
            report.warnings.push(warning.into());
        }
        if self.age_seconds().is_some_and(|age| age > STALE_AFTER_SECONDS) {
            report
                .warnings
                .push("the snapshot is stale, over an hour old; check the connection and both clocks".into());
        }
        self.enforcer.describe(self.held.snapshot.as_ref().ok(), &mut report);
        report
    }
}
