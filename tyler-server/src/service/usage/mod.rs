//! Taking in reports of use, and answering questions about it. Nothing here issues a version or waits for the database.

mod checks;
mod keeper;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tyler_spec::{ListName, Report, Usage};

pub(super) use self::checks::Checks;
use super::{Caller, Failure, Service, Snapshots, run_blocking};
use crate::access::time::Seconds;
use crate::access::usage::{Doubt, IdleRule, Ledger, Millis, Moment, Readers, ShownUse, Sightings};
use crate::access::{Email, Grant, Id, MAX_GRANTS, State};
use crate::clock::now;
use crate::config::Settings;
use crate::store::{Store, StoreError};

const SHORTEST_ROUND: Duration = Duration::from_millis(250);
const LONGEST_ROUND: Duration = Duration::from_secs(60);

/// Locks are taken in this order: the state, `ledger`, `intake`.
pub struct UseRecord {
    rule: Option<IdleRule>,
    started: Instant,
    ledger: Mutex<Ledger>,
    intake: Mutex<Intake>,
    checks: Checks,
    /// Calls for a round, and a batch, before their time.
    hurry: Notify,
    /// Held while a batch is on its way, so that batches land in order. It says whether the last one failed.
    storing: tokio::sync::Mutex<bool>,
}

/// Under one lock, so that time is never counted without the use that was seen in it.
#[derive(Default)]
struct Intake {
    sightings: Sightings,
    readers: Readers,
}

impl UseRecord {
    /// None with `RECORD_LAST_USED=false`.
    pub(super) fn open(settings: &Settings, store: &mut Store) -> Result<Option<Self>, StoreError> {
        if !settings.usage.is_recorded {
            return Ok(None);
        }
        let rule = settings.usage.idle_limit.map(|limit| IdleRule { limit, has_mail: settings.policy.has_mail });
        let rows = store.load_use()?;
        let readers = Readers::load(rows.doubted_keys.as_deref().unwrap_or_default());
        Ok(Some(Self {
            rule,
            started: Instant::now(),
            ledger: Mutex::new(Ledger::load(&rows, rule)),
            intake: Mutex::new(Intake { readers, ..Intake::default() }),
            checks: Checks::default(),
            hurry: Notify::new(),
            storing: tokio::sync::Mutex::default(),
        }))
    }

    fn steady(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    fn moment(&self) -> Moment {
        Moment { steady: self.steady(), wall: now() }
    }

    /// The time between two counts.
    fn round(&self) -> Duration {
        let share = self.rule.map_or(LONGEST_ROUND, |rule| Duration::from_millis(rule.lead() / 8));
        share.clamp(SHORTEST_ROUND, LONGEST_ROUND)
    }

    /// The ledger, with all use so far. This takes a pass over the grants if there is any news.
    fn settled(&self, state: &State) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock();
        let mut sightings = std::mem::take(&mut self.intake.lock().sightings);
        self.checks.drain(&mut sightings, |list| state.lists.contains_key(list));
        ledger.note_use(state, &sightings, self.moment());
        ledger
    }

    /// Likewise, and with all time counted for which the readers vouch.
    fn counted(&self, state: &State) -> MutexGuard<'_, Ledger> {
        let (mut ledger, now) = (self.ledger.lock(), self.steady());
        let mut checked = Sightings::default();
        let asked = self.checks.drain(&mut checked, |list| state.lists.contains_key(list));
        let mut intake = self.intake.lock();
        asked.into_iter().for_each(|list| intake.readers.vouch_for_checks(list, self.round().as_millis() as _, now));
        let coverages = intake.readers.coverages(state, self.checks.take_loss(), now);
        let reported = std::mem::take(&mut intake.sightings);
        drop(intake);
        let moment = self.moment();
        [checked, reported].iter().for_each(|sightings| ledger.note_use(state, sightings, moment));
        ledger.count(state, coverages, moment.steady);
        ledger
    }
}

impl Service {
    pub async fn take_usage(self: &Arc<Self>, caller: &Caller, usage: Usage) -> Result<(), Failure> {
        let Some(record) = &self.usage else { return Ok(()) };
        let (agent, snapshots) = (&caller.agent, self.snapshots());
        let is_shared = self.presence.serves_several_hosts(agent.id);
        let is_full = {
            let (mut intake, now) = (record.intake.lock(), record.moment());
            for (list, ranges) in usage.lists.iter().filter(|(list, _)| agent.lists.contains(*list)) {
                let named = (!snapshots.own(caller, list).is_empty()).then_some(agent.id);
                intake.sightings.add(list, named, ranges.iter().map(|(range, ago)| (*range, now.earlier_by(*ago))));
            }
            intake.readers.vouch(agent.id, &usage, is_shared, now.steady);
            intake.sightings.count() >= MAX_GRANTS
        };
        if is_full {
            self.settle_use().await?;
        }
        Ok(())
    }

    /// For an answer of forward auth. Even a refusal shows that a proxy reads the list.
    pub fn note_check(&self, snapshots: &Snapshots, list: &str, admitted: Option<IpAddr>, wall: Seconds) {
        let Some(list) = snapshots.list_name(list) else { return };
        let Some(record) = &self.usage else {
            self.unrecorded_checks.note(list, None);
            return;
        };
        if record.checks.note(list, admitted.map(|it| (it.to_canonical(), Moment { steady: record.steady(), wall }))) {
            record.hurry.notify_one();
        }
    }

    /// Whether forward auth has been asked about the list since the start.
    pub fn is_checked_by_a_proxy(&self, list: &ListName) -> bool {
        self.usage.as_ref().map_or(&self.unrecorded_checks, |record| &record.checks).has_been_asked_about(list)
    }

    /// For a list handed to an enforcer that cannot report use.
    pub fn note_plain_reader(&self, agent: Id) {
        self.note_doubt(agent, Doubt::PlainList);
    }

    /// An agent from before release 0.7.0 may share its key with a newer one.
    pub(super) fn note_release(&self, agent: Id, report: &Report) {
        let minor =
            report.agent_version.as_deref().and_then(|it| it.strip_prefix("0.")?.split('.').next()?.parse().ok());
        if minor.is_some_and(|minor: u32| minor < 7) {
            self.note_doubt(agent, Doubt::OldAgent);
        }
    }

    fn note_doubt(&self, agent: Id, sign: Doubt) {
        if let Some(record) = &self.usage
            && record.intake.lock().readers.note_doubt(agent, sign)
            && record.rule.is_some()
        {
            record.hurry.notify_one();
        }
    }

    /// Brings [`Self::last_used`] up to date.
    pub async fn settle_use(self: &Arc<Self>) -> Result<(), Failure> {
        let service = self.clone();
        run_blocking(move || {
            service.usage.iter().for_each(|record| drop(record.settled(&service.state())));
            Ok(())
        })
        .await
    }

    pub fn last_used(&self, grant: Id) -> Option<Seconds> {
        self.usage.as_ref()?.ledger.lock().last_used(grant)
    }

    /// One for each of `grants`.
    pub fn shown_use<'a>(&self, state: &State, grants: impl IntoIterator<Item = &'a Grant>) -> Vec<ShownUse> {
        let (ledger, now) = (self.usage.as_ref().map(|record| record.settled(state)), now());
        grants.into_iter().map(|grant| ledger.as_ref().map(|it| it.shown(grant, now)).unwrap_or_default()).collect()
    }

    /// Why idle grants do not end now, if they should.
    pub fn idle_pause(&self, state: &State) -> Option<String> {
        self.usage.as_ref()?.ledger.lock().pause(state)
    }

    /// Likewise, but not while the first reports after a start or a new agent are still due.
    pub fn lasting_idle_pause(&self, state: &State) -> Option<String> {
        let record = self.usage.as_ref()?;
        let ledger = record.ledger.lock();
        ledger.pause(state).filter(|_| !ledger.awaits_first_reports(record.steady()))
    }

    /// How often to look for reminders of idle grants, if there can be any.
    pub(super) fn idle_round(&self) -> Option<Duration> {
        self.usage.as_ref().filter(|record| record.rule.is_some()).map(UseRecord::round)
    }

    pub(super) fn due_an_idle_reminder(&self) -> BTreeMap<Email, Vec<Id>> {
        let state = self.state();
        self.usage.as_ref().map(|record| record.ledger.lock().due_a_reminder(&state)).unwrap_or_default()
    }

    pub(super) fn note_idle_reminded(&self, grants: &[Id]) {
        self.usage.iter().for_each(|record| record.ledger.lock().note_reminded(grants, record.steady()));
    }
}
