//! What comes before the loop, whichever enforcer it drives.

use std::time::Duration;

use anyhow::Context;
use tracing::{info, warn};
use tyler_spec::{Rejection, Verified};

use crate::enforce::Enforcer;
use crate::fetch::{Event, Transport};
use crate::privsep::{FetcherHandle, Incoming, Isolation, Setup};
use crate::run::settings::SyncSettings;
use crate::verify::{Held, Refusal};

const REFRESH_TIMEOUT: Duration = Duration::from_secs(10);

/// Enforces the held snapshot, or failing that, empty lists.
pub async fn enforce(held: &mut Held, enforcer: &mut impl Enforcer) -> anyhow::Result<()> {
    let source = if held.unsaved.is_some() { "" } else { " from the cache" };
    enforce_from(&mut held.snapshot, source, enforcer).await
}

/// Likewise, for a command that knows no keys.
pub async fn enforce_cached(mut cached: Result<Verified, String>, enforcer: &mut impl Enforcer) -> anyhow::Result<()> {
    enforce_from(&mut cached, " from the cache", enforcer).await
}

async fn enforce_from(
    held: &mut Result<Verified, String>,
    source: &str,
    enforcer: &mut impl Enforcer,
) -> anyhow::Result<()> {
    if let Ok(snapshot) = &held {
        match enforcer.ensure(Some(snapshot)).await {
            Ok(()) if !enforcer.has_caught_up().unwrap_or(false) => {
                info!("applying snapshot {}{source}", snapshot.version())
            }
            Ok(()) => info!("applied snapshot {}{source}", snapshot.version()),
            Err(error) => *held = Err(format!("cannot enforce the snapshot{source}: {error:#}")),
        }
    }
    if let Err(why) = &held {
        enforcer.ensure(None).await.context("cannot start enforcing")?;
        let consequence = enforcer.inherited_members().unwrap_or("only the always-allowed get in");
        warn!("{why}; {consequence} until the server sends a snapshot");
    }
    Ok(())
}

/// Replaces what is held by the server's newest snapshot, if that comes soon and passes its checks.
pub async fn refresh(sync: &SyncSettings, held: &mut Held) {
    match fetch_once(sync).await.map(|document| sync.state.accept(held, document)) {
        Ok(Ok(()) | Err(Refusal::Rejected(Rejection::AlreadyHeld(_)))) => {}
        Ok(Err(refusal)) => warn!("rejected snapshot: {refusal}"),
        Err(error) => warn!("cannot fetch a snapshot before starting: {error:#}"),
    }
}

async fn fetch_once(sync: &SyncSettings) -> anyhow::Result<Vec<u8>> {
    let setup = Setup { transport: Transport::Poll, metrics_address: None, ..sync.fetcher_setup() };
    let fetch = async {
        let mut fetcher = FetcherHandle::start(setup, Isolation::Process, REFRESH_TIMEOUT).await?;
        loop {
            fetcher.request_next(None, None);
            if let Incoming::Fetched(Event::Document(document)) = fetcher.receive().await {
                return Ok(document);
            }
        }
    };
    tokio::time::timeout(REFRESH_TIMEOUT, fetch).await.ok().context("none came in time; try `tyler-agent doctor`")?
}
