//! `tyler-agent tailnet`: turns grants into tags and posture attributes on a Tailscale network.

mod api;
mod plan;
mod settings;
mod writer;

use std::sync::Arc;

use anyhow::anyhow;
use serde_json::json;
use tokio::sync::watch;
use tracing::{info, warn};
use tyler_spec::{Report, Verified};

use self::api::Api;
use self::plan::Goal;
use self::settings::Mapping;
pub use self::settings::{SETTINGS, Settings, settings};
use self::writer::{Outcome, Writer};
use crate::run;
use crate::enforce::Enforcer;
use crate::config::SyncSettings;
use crate::system::state_dir::StateDir;
use crate::report::status::Details;

/// Hands each snapshot to the [`Writer`], and tells the loop how far that has come.
struct Tailnet {
    mappings: Vec<Mapping>,
    goals: watch::Sender<Arc<Goal>>,
    outcomes: watch::Receiver<Outcome>,
}

pub async fn run(sync: SyncSettings, Settings { account, mappings }: Settings) -> anyhow::Result<()> {
    let directory = StateDir::claim(sync.state.directory())?;
    let api = Api::new(account, sync.route.certificates.clone())?;
    let restored = sync.state.restore();
    if let Err(why) = &restored.snapshot {
        let seconds = sync.ensure_interval.as_secs();
        warn!("{why}; managed tags and attributes are removed unless the server sends a snapshot within {seconds} s");
    }
    let goals = watch::Sender::new(Arc::new(Goal::new(&mappings, restored.snapshot.as_ref().ok())));
    let (publisher, outcomes) = watch::channel(Outcome::default());
    let writer = tokio::spawn(Writer::new(api, goals.subscribe()).run(sync.ensure_interval, publisher));
    let tailnet = Tailnet { mappings, goals, outcomes };
    info!("managing {} for {}", tailnet.guards().join(", "), sync.route.url);
    tokio::select! {
        outcome = run::run(sync, &directory, restored, tailnet, Tailnet::details, run::stop_signal()?) => outcome,
        _ = writer => Err(anyhow!("the task that writes to the tailnet has stopped; start the agent again")),
    }
}

impl Tailnet {
    fn guards(&self) -> Vec<String> {
        self.mappings.iter().map(|Mapping { list, mark }| format!("{list}={mark}")).collect()
    }

    fn details(&self) -> Details {
        let devices = self.outcomes.borrow().devices;
        let details = [("enforcer", json!("tailnet")), ("guards", json!(self.guards())), ("devices", json!(devices))];
        details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

impl Enforcer for Tailnet {
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()> {
        self.goals.send_replace(Arc::new(Goal::new(&self.mappings, Some(snapshot))));
        Ok(())
    }

    /// The writer holds the newest snapshot already, and checks and retries on its own timer.
    async fn ensure(&mut self, _: Option<&Verified>) -> anyhow::Result<()> {
        Ok(())
    }

    fn has_caught_up(&self) -> anyhow::Result<bool> {
        let outcome = self.outcomes.borrow();
        match &outcome.error {
            Some(error) => Err(anyhow!("{error}")),
            None => Ok(outcome.version == self.goals.borrow().version),
        }
    }

    async fn disturbed(&mut self) {
        if self.outcomes.changed().await.is_err() {
            std::future::pending().await
        }
    }

    fn describe(&self, _: Option<&Verified>, report: &mut Report) {
        report.warnings.extend(self.outcomes.borrow().warnings.iter().chain(&self.goals.borrow().warnings).cloned());
    }
}
