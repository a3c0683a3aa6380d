//! Taking a backup while changes go on.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use crate::access::{Actor, Refusal};
use crate::service::{Failure, Service};
use crate::store::install::{Draft, Mode};
use crate::store::secrets::Secrets;
use crate::store::{Store, StoreError};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    pub path: PathBuf,
}

pub async fn write(service: &Arc<Service>, Destination { path }: Destination) -> Result<String, Failure> {
    service.store_use(false).await;
    service.store_counts().await;
    let (mut store, secrets) =
        service.while_unchanged(|service, store, secrets| Ok((frozen(service, store)?, secrets))).await?;
    let (own, to) = (service.clone(), path.clone());
    let outcome = tokio::task::spawn_blocking(move || copy(&own, &mut store, &secrets, &to)).await;
    let mut outcome = outcome.unwrap_or_else(|stopped| Err(stopped.into()));
    // Turso cannot be frozen. If changes keep getting in the way, they must wait after all.
    if outcome.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(StoreError::Outdated))) {
        let to = path.clone();
        let alone = move |service: &Service, store: &mut Store, secrets| {
            Ok(copy(service, &mut frozen(service, store)?, &secrets, &to))
        };
        outcome = service.while_unchanged(alone).await?;
    }
    let remark = outcome.map_err(|error| match error.downcast::<Refusal>() {
        Ok(refusal) => Failure::Refused(refusal),
        Err(error) => Failure::Unavailable(format!("no backup was written: {error:#}")),
    })?;

    let subject = path.display().to_string();
    let record = service.change(Actor::command_line(), move |edit| {
        edit.audit("backup.written", subject, "");
        Ok(())
    });
    // A database that takes no more writes is a reason to want the backup.
    let _ = record.await;
    let remark = remark.map(|remark| format!("\n{remark}")).unwrap_or_default();
    Ok(format!("Wrote {}. It holds the signing key, so keep it private.{remark}", path.display()))
}

/// For reading, the service may hold an upgraded copy in place of the database.
fn frozen(service: &Service, store: &Store) -> Result<Store, StoreError> {
    let is_reading = service.mode == Mode::Read || service.disk_wait.is_some();
    let mut own = if is_reading { Store::connect(&service.settings.database, true) } else { store.another() }?;
    own.freeze()?;
    Ok(own)
}

fn copy(service: &Service, store: &mut Store, secrets: &Secrets, path: &Path) -> anyhow::Result<Option<String>> {
    Draft::begin(path, &service.settings, store, secrets)?.finish(store, secrets)
}
