//! The task that orders certificates when the schedule says so, and stores them.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::schedule::{Schedule, Stage};
use super::{Certificates, State};
use crate::access::time::{HOUR, MINUTE, Seconds, date_and_time};
use crate::clock::now;
use crate::crypto::token::random;
use crate::outbound::acme::{Authority, Certificate, Failure};
use crate::service::Service;
use crate::store::acme::{self, SCHEDULE_FILE};
use crate::store::data_dir::DataDir;

/// Timers follow neither a clock that is set nor a suspend, so the time is looked at again at least this often.
const LONGEST_SLEEP: Seconds = 5;
/// For the validations and the certificate together. The few requests before them each have their own.
const ORDER_TIMEOUT: Duration = Duration::from_secs(5 * MINUTE);
/// A server that keeps crashing on a disk that takes no writes would otherwise order at every start.
const WAIT_IF_UNRECORDED: Seconds = MINUTE;
const CUT_SHORT: &str = "the last attempt has not been finished and stored; if this lasts, see the server's log";

/// Runs until shutdown, if ACME is on.
pub async fn keep_certificate(service: Arc<Service>) {
    let Some(shared) = &service.certificates else { return };
    let state = shared.state.lock().clone();
    state.disk_error.iter().for_each(|error| tracing::warn!("{error}"));
    let mut keeper = Keeper {
        service: &service,
        shared,
        recorded: state.schedule.clone(),
        state,
        is_unstored: false,
        is_urged: false,
        may_go_unrecorded: false,
    };
    service.stopping.run_until_cancelled(keeper.run()).await;
    // The server restarts itself once a disk is in order, and would forget what it could not store before.
    keeper.store_credentials().await;
}

struct Keeper<'a> {
    service: &'a Arc<Service>,
    shared: &'a Certificates,
    state: State,
    /// The schedule on the disk.
    recorded: Schedule,
    /// Whether the credentials are newer than their file.
    is_unstored: bool,
    /// Whether an admin has asked for an attempt that is still to be made.
    is_urged: bool,
    may_go_unrecorded: bool,
}

impl Keeper<'_> {
    async fn run(&mut self) {
        let mut was_reloaded = false;
        loop {
            self.state.schedule.follow_clock(now());
            self.store_credentials().await;
            self.take_advice(was_reloaded).await;
            let next = self.plan();
            self.store_schedule().await;
            if next <= now() {
                self.attempt().await;
                was_reloaded = false;
                continue;
            }
            if was_reloaded && self.is_urged {
                tracing::warn!("the authority's limits allow no order before {}", date_and_time(next));
            }
            self.show(Some(next));
            was_reloaded = self.sleep(next.saturating_sub(now()).min(LONGEST_SLEEP)).await;
        }
    }

    /// Returns whether a reload ended it.
    async fn sleep(&mut self, seconds: Seconds) -> bool {
        let was_reloaded = timeout(Duration::from_secs(seconds), self.shared.reload.notified()).await.is_ok();
        self.is_urged |= was_reloaded;
        was_reloaded
    }

    /// The time of the next order.
    fn plan(&mut self) -> Seconds {
        let now = now();
        let due = self.state.suitable(&self.shared.settings).map_or(0, |it| self.state.schedule.renewal_at(it, now));
        if due > now {
            self.state.schedule.settle();
            self.is_urged = false;
        }
        due.max(self.state.schedule.allowed_at(self.is_urged))
    }

    fn show(&mut self, next_attempt_at: Option<Seconds>) {
        self.state.next_attempt_at = next_attempt_at;
        *self.shared.state.lock() = self.state.clone();
    }

    async fn take_advice(&mut self, was_reloaded: bool) {
        let certificate = self.state.suitable(&self.shared.settings);
        let Some(certificate) =
            certificate.filter(|it| self.state.schedule.wants_advice(it, was_reloaded, now())).cloned()
        else {
            return;
        };
        let ask = async {
            Authority::new(&self.shared.settings, &self.service.settings.extra_roots)?.advice(&certificate).await
        };
        let (window, wait) = ask.await.unwrap_or_else(|Failure { reason, retry_after }| {
            tracing::info!("got no advice on when to renew the certificate: {reason}");
            (None, retry_after.max(HOUR))
        });
        self.state.schedule.advise(&certificate, window, wait, u64::from_le_bytes(random()), now());
    }

    async fn attempt(&mut self) {
        if let Err(error) = self.record_in_advance(Stage::BeforeOrder).await
            && !std::mem::replace(&mut self.may_go_unrecorded, true)
            && !self.is_urged
        {
            tracing::warn!("{error}; the order of a certificate waits for a minute");
            self.state.disk_error = Some(error);
            self.show(Some(now() + WAIT_IF_UNRECORDED));
            self.sleep(WAIT_IF_UNRECORDED).await;
        }
        self.is_urged = false;
        self.show(None);
        let names = self.shared.settings.names.join(", ");
        tracing::info!("ordering a certificate for {names} from {}", self.shared.settings.directory);
        match self.obtain().await {
            Ok(certificate) => {
                tracing::info!("got a certificate for {names}, valid until {}", date_and_time(certificate.expires_at));
                *self.shared.resolver.issued.write() = Some(certificate.served.clone());
                (self.state.credentials.certificate, self.is_unstored) = (Some(certificate), true);
                self.state.schedule.settle();
                self.store_credentials().await;
            }
            Err((stage, failure)) => {
                tracing::error!("got no certificate for {names}: {}", failure.reason);
                self.state.schedule.fail(stage, failure, now());
            }
        }
        self.store_schedule().await;
        let next = self.plan();
        self.show(Some(next));
    }

    async fn obtain(&mut self) -> Result<Certificate, (Stage, Failure)> {
        let Certificates { settings, resolver, .. } = self.shared;
        let early = |failure| (Stage::BeforeOrder, failure);
        let authority = Authority::new(settings, &self.service.settings.extra_roots).map_err(early)?;
        let credentials = &mut self.state.credentials;
        let known = credentials.account.clone();
        let order = authority.order(&mut credentials.account, credentials.certificate.as_ref()).await;
        self.is_unstored |= credentials.account != known;
        self.store_credentials().await;
        let order = order.map_err(early)?;

        _ = self.record_in_advance(Stage::Ordered).await;
        let offer = |name: &str, answer| drop(resolver.challenges.write().insert(name.into(), Arc::new(answer)));
        let outcome = timeout(ORDER_TIMEOUT, authority.complete(order, offer)).await;
        resolver.challenges.write().clear();
        let too_slow = |_| Err("the authority took too long; if this lasts, see its status page".to_owned().into());
        outcome.unwrap_or_else(too_slow).map_err(|failure| (Stage::Ordered, failure))
    }

    /// Stores the attempt as failed, which it is if the server does not live to say otherwise.
    async fn record_in_advance(&mut self, stage: Stage) -> Result<(), String> {
        let mut schedule = self.state.schedule.clone();
        schedule.fail(stage, CUT_SHORT.to_owned().into(), now());
        self.record(schedule).await
    }

    /// An order whose certificate a restart would lose stays on record as failed. A write that fails is tried again.
    async fn store_schedule(&mut self) {
        let is_unstored_success = self.is_unstored && self.state.schedule.error().is_none();
        if self.state.schedule != self.recorded && !is_unstored_success {
            _ = self.record(self.state.schedule.clone()).await;
        }
    }

    async fn record(&mut self, schedule: Schedule) -> Result<(), String> {
        let written = schedule.clone();
        self.on_disk(move |data_dir| acme::write(data_dir, SCHEDULE_FILE, &written)).await?;
        self.recorded = schedule;
        Ok(())
    }

    /// What cannot be stored is served from memory, and this is tried again.
    async fn store_credentials(&mut self) {
        if !self.is_unstored {
            return;
        }
        let credentials = self.state.credentials.clone();
        let error = self.on_disk(move |data_dir| acme::write_credentials(data_dir, &credentials)).await.err();
        let error = error.map(|error| format!("a restart would lose the new certificate or account: {error}"));
        if let Some(error) = error.as_ref().filter(|_| error != self.state.disk_error) {
            tracing::error!("{error}");
        }
        (self.is_unstored, self.state.disk_error) = (error.is_some(), error);
    }

    async fn on_disk(&self, write: impl FnOnce(&DataDir) -> anyhow::Result<()> + Send + 'static) -> Result<(), String> {
        let service = self.service.clone();
        let outcome = tokio::task::spawn_blocking(move || write(service.data_dir())).await;
        outcome.unwrap_or_else(|stopped| Err(stopped.into())).map_err(|error| format!("{error:#}"))
    }
}
