//! `tyler-agent tailnet`: turns grants into tags and posture attributes on a Tailscale network.

mod api;
mod plan;
mod settings;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tyler_spec::{Guarding, Report, Verified};

use self::api::Api;
use self::plan::Goal;
use self::settings::Mapping;
pub use self::settings::{SETTINGS, Settings, settings};
use self::writer::{Outcome, Writer};
use crate::enforce::{Details, Enforcer};
use crate::fetch::client::Certificate;

/// Hands each snapshot to the [`Writer`], and tells the loop how far that has come.
pub struct Tailnet {
    mappings: Vec<Mapping>,
    goals: watch::Sender<Arc<Goal>>,
    outcomes: watch::Receiver<Outcome>,
}

impl Tailnet {
    /// Also returns the writer's task, which ends only if it fails.
    pub fn start(
        Settings { account, mappings }: Settings,
        certificates: &[Certificate],
        snapshot: Option<&Verified>,
        ensure_interval: Duration,
    ) -> anyhow::Result<(Self, JoinHandle<()>)> {
        let api = Api::new(account, certificates)?;
        let goals = watch::Sender::new(Arc::new(Goal::new(&mappings, snapshot)));
        let (publisher, outcomes) = watch::channel(Outcome::default());
        let writer = tokio::spawn(Writer::new(api, goals.subscribe()).run(ensure_interval, publisher));
        Ok((Self { mappings, goals, outcomes }, writer))
    }

    pub fn guards(&self) -> Vec<String> {
        self.mappings.iter().map(|Mapping { list, mark }| format!("{list}={mark}")).collect()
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

    async fn needs_check(&mut self) {
        if self.outcomes.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// The tailnet does the refusing, and says nothing of it.
    fn guarding(&self) -> Guarding {
        Guarding { guards: Some(self.guards()), ..Guarding::default() }
    }

    fn details(&self) -> Details {
        let devices = self.outcomes.borrow().devices;
        let details = [("enforcer", json!("tailnet")), ("guards", json!(self.guards())), ("devices", json!(devices))];
        details.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    fn describe(&self, _: Option<&Verified>, report: &mut Report) {
        report.warnings.extend(self.outcomes.borrow().warnings.iter().chain(&self.goals.borrow().warnings).cloned());
    }
}
