//! The rounds in which time is counted, idle grants end, and use is stored.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{LONGEST_ROUND, SHORTEST_ROUND};
use crate::access::usage::UseRows;
use crate::service::{Failure, Service, run_blocking};
use crate::store::{Store, StoreError};

/// At the longest round this is as seldom as versions are reissued, so it at most doubles a quiet server's writes.
const ROUNDS_PER_BATCH: u32 = 10;
/// Changes wait while so many rows are written, and a request to Turso stays small.
const ROWS_PER_WRITE: usize = 2_000;
const ENDS_PER_ROUND: usize = 5_000;

impl Service {
    /// Runs until shutdown.
    pub async fn keep_use(self: Arc<Self>) {
        let Some(record) = &self.usage else { return self.erase_use().await };
        let mut stored_at = Instant::now();
        let mut is_hurried = false;
        loop {
            self.review_use().await;
            if is_hurried
                || stored_at.elapsed() >= record.round() * ROUNDS_PER_BATCH
                || record.ledger.lock().is_urgent()
            {
                self.store_use(false).await;
                stored_at = Instant::now();
            }
            let pause = async {
                tokio::time::sleep(SHORTEST_ROUND).await;
                tokio::time::timeout(record.round() - SHORTEST_ROUND, record.hurry.notified()).await.is_ok()
            };
            let Some(was_told) = self.stopping.run_until_cancelled(pause).await else { return };
            is_hurried = was_told && record.rule.is_some();
        }
    }

    /// A failure is logged, and the next round makes up for it.
    pub async fn review_use(self: &Arc<Self>) {
        let service = self.clone();
        let has_ends = run_blocking(move || {
            let (state, policy) = (service.state(), &service.settings.policy);
            Ok(service.usage.iter().any(|it| !it.counted(&state).review(&state, policy, it.moment()).is_empty()))
        });
        if !matches!(has_ends.await, Ok(true)) || self.storage_fault().is_some() {
            return;
        }
        let service = self.clone();
        // Decided again, since a grant may have been used or renewed while this waited for its turn.
        let end = self.note(move |edit| {
            let Some(record) = &service.usage else { return };
            let mut over = record.counted(edit.state).review(edit.state, edit.policy, record.moment());
            over.truncate(ENDS_PER_ROUND);
            edit.end_idle(&over);
        });
        _ = end.await;
    }

    /// Writes what has changed, unless the database is in trouble. With `is_last`, the server is about to exit.
    pub async fn store_use(self: &Arc<Self>, is_last: bool) {
        let Some(record) = self.usage.as_ref().filter(|_| self.is_serving()) else { return };
        let mut has_failed = record.storing.lock().await;
        if self.storage_fault().is_some() {
            return;
        }
        let service = self.clone();
        let take = run_blocking(move || {
            let Some(record) = &service.usage else { return Ok(UseRows::default()) };
            let rows = record.counted(&service.state()).take_unstored(is_last);
            Ok(UseRows { doubted_keys: record.intake.lock().readers.take_unstored(), ..rows })
        });
        let Some(rows) = take.await.ok().filter(|rows| *rows != UseRows::default()).map(Arc::new) else { return };
        let outcome = self.write_use(&rows).await;
        if let Err(failure) = &outcome {
            record.ledger.lock().note_unstored(&rows);
            record.intake.lock().readers.note_unstored();
            if !*has_failed {
                tracing::warn!("the times of last use are kept in memory until they can be stored: {failure}");
            }
        }
        *has_failed = outcome.is_err();
    }

    async fn write_use(self: &Arc<Self>, rows: &Arc<UseRows>) -> Result<(), Failure> {
        for part in rows.grants.chunks(ROWS_PER_WRITE).map(<[_]>::to_vec) {
            self.write_beside(move |store| store.store_grant_use(&part)).await?;
        }
        let rows = rows.clone();
        self.write_beside(move |store| store.store_watch(&rows)).await
    }

    async fn erase_use(self: &Arc<Self>) {
        let mut pause = Duration::from_secs(1);
        while let Err(failure) = self.write_beside(Store::erase_use).await {
            tracing::warn!("times of last use, if any are stored, cannot be erased yet: {failure}");
            if self.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }
            pause = (pause * 2).min(LONGEST_ROUND * ROUNDS_PER_BATCH);
        }
    }

    /// Never draws on the reserve, and a failure is no fault of the whole server.
    pub(in crate::service) async fn write_beside(
        self: &Arc<Self>,
        write: impl FnOnce(&mut Store) -> Result<(), StoreError> + Send + 'static,
    ) -> Result<(), Failure> {
        self.as_writer(move |service, writer| {
            if let Some(fault) = service.storage_fault() {
                return Err(Failure::Unavailable(fault.to_string()));
            }
            write(&mut writer.store).map_err(|error| {
                writer.store.shrink();
                Failure::Unavailable(error.to_string())
            })
        })
        .await
    }
}
