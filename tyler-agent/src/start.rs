//! What comes before the loop, whichever enforcer it drives.

use std::time::Duration;

use anyhow::Context;
use tracing::{info, warn};
use tyler_spec::{Rejection, Verified};

use crate::enforcer::Enforcer;
use crate::fetch::{Event, Fetcher, Transport};
use crate::server::Server;
use crate::settings::SyncSettings;
use crate::state::Restored;

const REFRESH_PATIENCE: Duration = Duration::from_secs(10);

/// Enforces the restored snapshot, or failing that, empty lists.
pub async fn enforce(restored: &mut Restored, enforcer: &mut impl Enforcer) -> anyhow::Result<()> {
    if let Ok(snapshot) = &restored.snapshot {
        let source = if restored.unsaved.is_some() { "" } else { " from the cache" };
        match enforcer.ensure(Some(snapshot)).await {
            Ok(()) => info!("applied snapshot {}{source}", snapshot.version()),
            Err(error) => restored.snapshot = Err(format!("cannot enforce the snapshot{source}: {error:#}")),
        }
    }
    if let Err(why) = &restored.snapshot {
        enforcer.ensure(None).await.context("cannot start enforcing")?;
        warn!("{why}; only the always-allowed get in until the server sends a snapshot");
    }
    Ok(())
}

/// Replaces what was restored by the server's newest snapshot, if that comes soon and passes its checks.
pub async fn refresh(sync: &SyncSettings, restored: &mut Restored) {
    let document = match fetch_once(sync).await {
        Ok(document) => document,
        Err(error) => return warn!("cannot fetch a snapshot before starting: {error:#}"),
    };
    let held = restored.snapshot.as_ref();
    match held.map_or_else(|_| sync.state.anchor.verifier(&restored.trusted), Verified::next_verifier).verify(&document)
    {
        Ok(snapshot) => {
            restored.unsaved = Some((document, std::mem::replace(&mut restored.trusted, snapshot.keys().to_vec())));
            restored.snapshot = Ok(snapshot);
        }
        Err(Rejection::AlreadyHeld(_)) => {}
        Err(rejection) => warn!("rejected snapshot: {rejection}"),
    }
}

async fn fetch_once(sync: &SyncSettings) -> anyhow::Result<Vec<u8>> {
    let mut fetcher = Fetcher::new(Server::new(sync.route.clone())?, Transport::Poll);
    let fetch = async {
        loop {
            if let Event::Document(document) = fetcher.next(None).await {
                return document;
            }
        }
    };
    tokio::time::timeout(REFRESH_PATIENCE, fetch).await.ok().context("none came in time; try `tyler-agent doctor`")
}
