//! Going on when the database takes no more changes, and noticing when it does again.

use std::fmt;

use super::{Failure, Service, Writer};
use crate::access::oidc::freed_in_words;
use crate::access::{Actor, AdminSource, Change, Id, is_urgent};
use crate::clock::now;
use crate::store::StoreError;
use crate::store::install::Mode;
use crate::store::reserve::DiskReserve;

/// A batch beyond this that found no room will find none a moment later, and may not use up the reserve.
const SMALL_BATCH: usize = 200;
/// These fit whenever the disk does not count as full.
const SMALLEST_SWEEP: usize = 16;
const BEYOND_RESERVE: &str =
    "the disk is full, and the space held in reserve is too little for this; free some megabytes beside the database";

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StorageFault {
    /// Only urgent changes are tried.
    DiskFull,
    Failing(String),
}

impl fmt::Display for StorageFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DiskFull => f.write_str(
                "the disk is full; free some megabytes beside the database. Until then only urgent changes are \
                 stored, such as revokes and admins' sign-ins",
            ),
            Self::Failing(why) => f.write_str(why),
        }
    }
}

impl Service {
    /// Why changes cannot be stored, if they cannot.
    pub fn storage_fault(&self) -> Option<StorageFault> {
        let is_full = || self.reserve.as_ref().is_some_and(DiskReserve::is_disk_full).then_some(StorageFault::DiskFull);
        self.storage_fault.lock().clone().or_else(is_full)
    }

    pub(super) fn set_storage_fault(&self, storage_fault: Option<StorageFault>) {
        let earlier = std::mem::replace(&mut *self.storage_fault.lock(), storage_fault.clone());
        match (earlier, storage_fault) {
            (None, Some(storage_fault)) if self.is_serving() => {
                tracing::error!("changes cannot be stored: {storage_fault}")
            }
            (Some(_), None) if self.is_serving() => tracing::info!("changes can be stored again"),
            _ => return,
        }
        self.clock_check.notify_one();
    }

    /// Looks whether a full disk has room again.
    pub(super) fn is_disk_full(&self, writer: &mut Writer) -> bool {
        if self.storage_fault() != Some(StorageFault::DiskFull) {
            return false;
        }
        writer.store.shrink();
        let has_room = self.reserve.as_ref().is_none_or(DiskReserve::refill);
        self.set_storage_fault((!has_room).then_some(StorageFault::DiskFull));
        !has_room
    }

    /// Stores the changes, and draws on the reserve for those that cannot wait.
    pub(super) fn commit(
        &self,
        writer: &mut Writer,
        changes: &[Change],
        last_id: Id,
        version: u64,
    ) -> Result<(), Failure> {
        if self.mode == Mode::Read {
            return Err(Failure::Unavailable("the data were opened for reading only".into()));
        }
        if let Some(wait) = &self.disk_wait {
            return Err(Failure::Unavailable(format!("nothing was changed, as {wait}")));
        }
        let is_urgent = || is_urgent(changes, &self.state(), &self.settings.policy);
        if self.is_disk_full(writer) && !is_urgent() {
            return Err(Failure::Unavailable(format!("nothing was changed, as {}", StorageFault::DiskFull)));
        }
        let (is_small, mut has_released) = (changes.len() <= SMALL_BATCH, false);
        let mut attempt = 0;
        let outcome = loop {
            let outcome = writer.store.commit(changes, last_id, version);
            if !matches!(outcome, Err(StoreError::Full)) {
                break outcome;
            }
            writer.store.shrink();
            if attempt > 0 || !is_small {
                self.set_storage_fault(Some(StorageFault::DiskFull));
                if !(is_urgent() && self.reserve.as_ref().is_some_and(|reserve| reserve.release(attempt, is_small))) {
                    break outcome;
                }
                has_released = true;
            }
            attempt += 1;
        };
        if has_released {
            writer.store.shrink();
            self.reserve.iter().for_each(DiskReserve::take_back);
        }
        match outcome {
            Ok(()) => {}
            Err(StoreError::Full) => {
                let why = if is_urgent() { BEYOND_RESERVE.into() } else { StorageFault::DiskFull.to_string() };
                return Err(Failure::Unavailable(format!("nothing was changed, as {why}")));
            }
            Err(error) => {
                writer.may_be_stale = matches!(error, StoreError::Unconfirmed(_) | StoreError::Outdated);
                if !matches!(error, StoreError::Outdated) {
                    self.set_storage_fault(Some(StorageFault::Failing(error.to_string())));
                }
                self.clock_check.notify_one();
                return Err(error.into());
            }
        }
        let was_failing = matches!(*self.storage_fault.lock(), Some(StorageFault::Failing(_)));
        if was_failing {
            self.set_storage_fault(None);
        }
        Ok(())
    }

    /// Draws on the reserve for `replace`, which puts one small file in the place of another.
    pub(super) fn with_room_for_a_file<T>(&self, replace: impl FnOnce() -> T) -> T {
        self.reserve.iter().filter(|reserve| reserve.is_disk_full()).for_each(|reserve| _ = reserve.release(1, true));
        let lent = self.reserve.as_ref().filter(|reserve| reserve.release_spare_files_if_needed());
        let outcome = replace();
        lent.into_iter().for_each(DiskReserve::hold_spare_files);
        outcome
    }

    /// Records what has ended, in smaller steps if it does not fit at once. Returns whether the database took it.
    pub(super) fn sweep(&self, writer: &mut Writer, announce: bool) -> bool {
        let most = writer.sweep_size;
        let outcome = self.write(writer, Actor::server(), announce, |edit| {
            edit.sweep(most);
            Ok(())
        });
        if outcome.is_err() && self.storage_fault() == Some(StorageFault::DiskFull) {
            writer.sweep_size = (most.min(SMALL_BATCH * 8) / 8).max(SMALLEST_SWEEP);
        } else if !self.state().has_ended_grants(now()) {
            writer.sweep_size = usize::MAX;
        }
        outcome.is_ok()
    }

    /// Stores what a start must. If the disk is full, that is left for later.
    pub(super) fn store_start(&self, writer: &mut Writer) -> Result<(), Failure> {
        let Some(marks) = writer.unstored_marks.clone() else { return Ok(()) };
        let is_serving = self.is_serving();
        let outcome = self.write(writer, Actor::server(), is_serving, |edit| {
            let freed = edit.free_from_group(edit.policy.admins.iter().filter(|_| is_serving), "by ADMIN_EMAILS");
            if is_serving {
                edit.abandon_unsent_links();
                edit.void_codes_of_former_admins();
                edit.end_sessions_of_a_former_provider();
            }
            marks.into_iter().for_each(|(name, value)| edit.store_value(name, value));
            let policy = edit.policy;
            edit.add_members(policy.admins.iter().filter(|_| policy.admin_source == AdminSource::Settings).cloned())?;
            Ok(freed)
        });
        match outcome {
            Ok(freed) => {
                freed_in_words(&freed).inspect(|freed| tracing::warn!("by ADMIN_EMAILS, {freed}"));
                writer.unstored_marks = None;
                // The next tick makes up for a failure.
                self.sweep(writer, false);
            }
            Err(_) if self.storage_fault() == Some(StorageFault::DiskFull) || self.disk_wait.is_some() => {}
            Err(failure) => return Err(failure),
        }
        Ok(())
    }
}
