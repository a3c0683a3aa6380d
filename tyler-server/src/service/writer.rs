//! The one path by which anything changes: decide, store, apply to memory, announce.

use std::sync::Arc;

use super::blocks::Blocked;
use super::snapshots::Touched;
use super::{AuditEvent, Failure, Service, run_blocking};
use crate::access::{Actor, Change, Edit, Record, Refusal};
use crate::clock::now;
use crate::crypto::key_ring::KeyRing;
use crate::store::{Store, StoreError};

/// Whoever holds this is the only one changing anything.
pub(super) struct Writer {
    pub store: Store,
    pub keys: Arc<KeyRing>,
    pub link_secret: String,
    /// The first version known to name the newest key.
    pub keys_since: u64,
    pub version: u64,
    pub blocked: Arc<Blocked>,
    /// Set after a write whose outcome is unknown, or that found the database changed.
    pub may_be_stale: bool,
    /// Whether the next version goes to every agent, even if its lists are as they were.
    pub reissues_all: bool,
    pub touched: Touched,
    /// How many ends one sweep records. It is lowered while the disk has no room for all.
    pub sweep_size: usize,
    /// Until the start has been stored.
    pub unstored_marks: Option<Vec<(&'static str, String)>>,
}

impl Service {
    /// Once begun, the work runs to its end even if the caller goes away.
    pub(super) async fn as_writer<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &mut Writer) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (service, mut writer) = (self.clone(), self.writer.clone().lock_owned().await);
        run_blocking(move || work(&service, &mut writer)).await
    }

    pub(super) fn write<T>(
        &self,
        writer: &mut Writer,
        actor: Actor,
        announce: bool,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal>,
    ) -> Result<T, Failure> {
        if writer.may_be_stale {
            // Memory follows the database even when that takes no writes; the doubt then stays.
            let settled = writer.store.shut_out_late_commits();
            if writer.store.is_outdated()? {
                self.reload(writer)?;
            }
            settled?;
            writer.may_be_stale = false;
        }
        let state = self.state.read();
        let mut edit = Edit::new(&state, &self.settings.policy, now(), actor);
        let outcome = operation(&mut edit)?;
        let is_a_sign_in = edit.is_a_sign_in;
        let (mut changes, last_id) = edit.finish();
        let blocked = self.blocked_after(&state, &changes, &writer.blocked)?;
        let announce = announce || changes.iter().any(|change| change.calls_for_a_snapshot(&state));
        drop(state);
        for change in &mut changes {
            if let Change::Audit(entry) = change {
                entry.country = entry.address.and_then(|address| self.settings.geo.country(address));
            }
        }

        if changes.is_empty() && !announce {
            return Ok(outcome);
        }
        let version = if announce { self.next_version(writer) } else { writer.version };
        self.commit(writer, &changes, last_id, version)?;
        writer.blocked = blocked;
        let audit_events: Vec<AuditEvent> = changes.windows(2).filter_map(AuditEvent::among).collect();
        let may_add_deciders =
            changes.iter().any(|change| matches!(change, Change::Put(Record::List(_) | Record::Member(_))));
        let touches_names =
            changes.iter().any(|it| matches!(it, Change::Put(Record::Name(_)) | Change::Delete(Record::Name(_))));
        self.note_actions(&changes);
        changes.iter().for_each(|change| writer.touched.note(change));
        let mut state = self.state.write();
        state.last_id = last_id;
        changes.into_iter().for_each(|change| state.apply(change));
        drop(state);
        if announce {
            self.announce(writer, version);
        }
        audit_events.into_iter().for_each(|event| drop(self.audit_events.send(event)));
        if is_a_sign_in {
            self.daily.counts.lock().note_sign_in(now());
        }
        if touches_names {
            self.names_change.notify_one();
        }
        if may_add_deciders {
            self.deciders_change.notify_one();
        }
        Ok(outcome)
    }

    fn note_actions(&self, changes: &[Change]) {
        let known = &mut self.audit_actions.lock().names;
        for change in changes {
            if let Change::Audit(entry) = change
                && !known.contains(&entry.action)
            {
                known.insert(entry.action.clone());
            }
        }
    }

    pub(super) fn reload(&self, writer: &mut Writer) -> Result<(), StoreError> {
        // The load goes last: once it succeeds, the store takes commits that were decided against it.
        writer.version = writer.version.max(writer.store.meta()?.snapshot_version());
        let stored = writer.store.load()?;
        if *self.state.read() != stored {
            if !self.state.read().blocks.keys().eq(stored.blocks.keys()) {
                writer.blocked = Arc::new(Blocked::of(stored.blocks.keys(), &self.settings.geo.countries()));
            }
            *self.state.write() = stored;
            writer.touched = Touched::Everything;
            self.names_change.notify_one();
            self.announce(writer, self.next_version(writer));
        }
        Ok(())
    }

    pub(super) fn announce(&self, writer: &mut Writer, version: u64) {
        writer.version = version;
        let snapshots = self.snapshots().next(&self.state.read(), writer, now());
        (writer.reissues_all, writer.touched) = (false, Touched::nothing());
        self.updates.send_replace(Arc::new(snapshots));
        self.clock_check.notify_one();
    }
}

impl AuditEvent {
    /// A grant is saved with its audit entry right behind it.
    fn among(pair: &[Change]) -> Option<Self> {
        let [Change::Put(Record::Grant(request)), Change::Audit(entry)] = pair else { return None };
        entry.action.starts_with("request.").then(|| Self { entry: entry.clone(), request: request.clone() })
    }
}
