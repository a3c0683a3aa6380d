//! Snapshot versions, and the work that no request causes.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Service, Writer};
use crate::access::Agent;
use crate::access::time::{DAY, HOUR, MINUTE, Seconds};
use crate::clock::{now, now_in_milliseconds};

/// Agents call a snapshot stale when it is much older than 15 minutes.
pub(super) const REISSUE_AFTER: Seconds = 10 * MINUTE;
/// Timers do not follow a clock that is set, so the time is looked at again at least this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(20);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const PRUNE_EVERY: Duration = Duration::from_secs(HOUR);
const LOOK_FOR_OTHER_WRITERS_EVERY: Duration = Duration::from_secs(10);
/// Far enough for any wrong clock, and far short of the last version that a snapshot can carry.
const FURTHEST_SKIP: Seconds = 100 * 365 * DAY;

impl Service {
    pub(super) fn next_version(&self, writer: &Writer) -> u64 {
        (writer.version.max(self.version_floor.load(Ordering::Relaxed)) + 1).max(now_in_milliseconds())
    }

    /// Moves past a version that an agent holds. After a wrong clock and a restored backup, agents would otherwise
    /// refuse every snapshot as a replay. Each agent can cause this once a start.
    pub(super) fn skip_past_version(&self, agent: &Agent, held: u64) {
        if held > self.snapshots().stamp_for(agent).version
            && held < now_in_milliseconds() + FURTHEST_SKIP * 1000
            && self.presence.may_skip_version(agent.id)
        {
            tracing::warn!(
                "the agent {} holds version {held}, which is ahead of this server; moving past it",
                agent.name
            );
            self.version_floor.fetch_max(held, Ordering::Relaxed);
            self.clock_check.notify_one();
        }
    }

    /// Runs until shutdown.
    pub async fn run_timers(self: Arc<Self>) {
        let pruning = async {
            loop {
                self.prune_audit().await;
                // A failure is logged, and the audit page tries again.
                _ = self.audit_actions().await;
                tokio::time::sleep(PRUNE_EVERY).await;
            }
        };
        tokio::join!(
            self.keep_snapshots_fresh(),
            self.stopping.run_until_cancelled(pruning),
            self.stopping.run_until_cancelled(self.follow_other_writers())
        );
    }

    /// The lock on the data folder does not guard a remote database: a command on another machine can change it,
    /// and so can the old server during a deployment.
    async fn follow_other_writers(self: &Arc<Self>) {
        while self.settings.database.file().is_none() {
            tokio::time::sleep(LOOK_FOR_OTHER_WRITERS_EVERY).await;
            let look = self.as_writer(|service, writer| {
                if writer.store.is_outdated()? {
                    service.reload(writer)?;
                }
                Ok(())
            });
            // A failure is logged, and the next round makes up for it.
            let _ = look.await;
        }
    }

    /// Lets changes in between its batches. A failure is logged, and the next round makes up for it.
    async fn prune_audit(self: &Arc<Self>) {
        let before = now().saturating_sub(self.settings.audit_retention);
        while self.storage_fault().is_none()
            && let Ok(true) = self.as_writer(move |_, writer| Ok(writer.store.prune_audit(before)?)).await
        {}
    }

    /// Ends grants on time, and reissues snapshots before they go stale.
    async fn keep_snapshots_fresh(self: &Arc<Self>) {
        while !self.stopping.is_cancelled() {
            let snapshots = self.snapshots();
            let reissue_at = snapshots.refreshed.at + REISSUE_AFTER;
            let due_at = snapshots.next_end.map_or(reissue_at, |end| end.min(reissue_at));
            let wait = Duration::from_millis((due_at * 1000).saturating_sub(now_in_milliseconds()));
            let is_for_everyone = reissue_at <= now()
                || snapshots.issued_at > now() + MINUTE
                || self.version_floor.load(Ordering::Relaxed) > snapshots.refreshed.version;
            let is_due = wait.is_zero() || is_for_everyone;
            drop(snapshots);
            // Another change may have announced a grant's end before it was recorded.
            let has_unstored_work = self.state().has_ended_grants(now())
                || self.storage_fault().is_some()
                || self.writer.try_lock().is_ok_and(|writer| writer.may_be_stale || writer.unstored_marks.is_some());

            if is_due || has_unstored_work {
                let tick = self.as_writer(move |service, writer| {
                    writer.reissues_all |= is_for_everyone;
                    Ok(service.tick(writer, is_due))
                });
                let stored = tick.await;
                tokio::time::sleep(if matches!(stored, Ok(true)) { SHORTEST_PAUSE } else { PAUSE_AFTER_FAILURE }).await;
                continue;
            }
            tokio::select! {
                () = tokio::time::sleep(wait.min(LONGEST_SLEEP)) => {}
                // A burst of changes costs one look.
                () = self.clock_check.notified() => tokio::time::sleep(SHORTEST_PAUSE.min(wait)).await,
                () = self.stopping.cancelled() => {}
            }
        }
    }

    /// Returns whether the database took it.
    fn tick(&self, writer: &mut Writer, announce: bool) -> bool {
        let version = writer.version;
        let is_stored = !self.is_disk_full(writer) && self.store_start(writer).is_ok() && {
            // Only a write shows that a database which failed works again.
            let must_write = announce || self.storage_fault().is_some();
            self.sweep(writer, must_write)
        };
        if announce && writer.version == version {
            // A grant's end was stored with the grant, so it holds even when the database takes no more.
            self.announce(writer, self.next_version(writer));
        }
        is_stored
    }
}
