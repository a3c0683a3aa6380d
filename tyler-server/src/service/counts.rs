//! Keeps the daily counts in memory, and stores them now and then.

use std::sync::Arc;
use std::time::Duration;

use tyler_spec::Guarding;

use super::{Caller, Failure, Service};
use crate::access::Id;
use crate::access::counts::{CountRows, Counts, DayCount, TurnedAway};
use crate::clock::now;
use crate::store::{Store, StoreError};

/// As seldom as versions are reissued.
const STORE_EVERY: Duration = Duration::from_secs(600);
/// Changes wait while so many rows are written, and a request to Turso stays small.
const ROWS_PER_WRITE: usize = 500;

pub(super) struct CountRecord {
    pub counts: parking_lot::Mutex<Counts>,
    /// Held while storing, so that older rows never land on newer ones.
    storing: tokio::sync::Mutex<()>,
}

impl CountRecord {
    /// Damaged counts are no reason to keep the door shut.
    pub fn open(store: &mut Store) -> Result<Self, StoreError> {
        let rows = match store.load_counts() {
            Err(StoreError::Unusable(why)) => {
                tracing::warn!("the daily counts start afresh: {why}");
                CountRows::default()
            }
            rows => rows?,
        };
        Ok(Self { counts: Counts::from_rows(rows).into(), storing: tokio::sync::Mutex::default() })
    }
}

impl Service {
    pub fn take_guarding(&self, caller: &Caller, guarding: Guarding) {
        self.daily.counts.lock().note_report(caller.agent.id, &guarding, now());
        self.presence.record_guarding(caller.agent.id, guarding);
    }

    /// Today comes last.
    pub fn daily_counts(&self) -> Vec<DayCount> {
        self.daily.counts.lock().days(now())
    }

    pub(super) fn turned_away_by(&self, agent: Id) -> Option<TurnedAway> {
        self.daily.counts.lock().turned_away_by(agent, now()).filter(|_| !self.presence.has_left_out_count(agent))
    }

    /// Runs until shutdown.
    pub async fn keep_counts(self: Arc<Self>) {
        while self.stopping.run_until_cancelled(tokio::time::sleep(STORE_EVERY)).await.is_some() {
            self.store_counts().await;
        }
    }

    /// Writes what has changed, unless the database is in trouble.
    pub async fn store_counts(self: &Arc<Self>) {
        let _storing = self.daily.storing.lock().await;
        if !self.is_serving() || self.storage_fault().is_some() {
            return;
        }
        let Some(rows) = self.take_unstored_counts() else { return };
        if let Err(failure) = self.write_counts(&rows).await {
            tracing::warn!("the daily counts are kept in memory until they can be stored: {failure}");
            self.daily.counts.lock().note_unstored(&rows);
        }
    }

    fn take_unstored_counts(&self) -> Option<CountRows> {
        let (state, mut counts) = (self.state(), self.daily.counts.lock());
        counts.keep_agents(|agent| state.agents.contains_key(agent));
        counts.take_unstored()
    }

    async fn write_counts(self: &Arc<Self>, rows: &CountRows) -> Result<(), Failure> {
        for part in rows.agents.chunks(ROWS_PER_WRITE).map(<[_]>::to_vec) {
            self.write_beside(move |store| store.store_agent_counts(&part)).await?;
        }
        let days = rows.days.clone();
        self.write_beside(move |store| store.store_daily_counts(&days)).await
    }
}
