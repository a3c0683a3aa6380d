//! What the running agent says of itself, for the commands that change its guards.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::say;
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::trial;
use crate::report::status;

pub const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Deserialize)]
pub struct Running {
    guards: Vec<String>,
    unconfirmed: Option<Unconfirmed>,
    /// Why its lockout check did not let a trial begin.
    pub refused: Option<String>,
    applied_version: Option<u64>,
    /// Set whenever it holds a snapshot.
    age_seconds: Option<u64>,
    pub error: Option<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    always_allowed: Vec<String>,
}

#[derive(Deserialize)]
struct Unconfirmed {
    seconds_left: u64,
}

impl Running {
    /// The agent acts on a new or changed trial before it answers.
    pub fn ask(directory: &Path) -> Option<Self> {
        serde_json::from_value(status::ask(directory).ok()?).ok()
    }

    /// Gives an agent that has just started the time to get a snapshot.
    pub async fn ask_patiently(directory: &Path) -> Option<Self> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let running = Self::ask(directory);
            if running.as_ref().is_some_and(|it| it.applied_version.is_some()) || Instant::now() > deadline {
                return running;
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    pub fn guards(&self) -> Vec<Guard> {
        self.guards.iter().filter_map(|guard| guard.parse().ok()).collect()
    }

    /// Until the guards on trial roll back.
    pub fn seconds_left(&self) -> Option<u64> {
        self.unconfirmed.as_ref().map(|it| it.seconds_left)
    }

    pub fn say_what_is_guarded(&self) {
        if let Some(error) = &self.error {
            say(format!("The agent reports an error: {error}."));
        }
        // The command that begins a trial has more to say of it.
        for warning in self.warnings.iter().filter(|warning| !warning.ends_with(trial::HOW_TO_CONFIRM)) {
            say(format!("Warning: {warning}."));
        }
        if self.guards.is_empty() {
            return say("No port is guarded now. `tyler-agent guard add PORT` guards one.");
        }
        if !self.always_allowed.is_empty() {
            say(format!("Always allowed: {}.", self.always_allowed.join(", ")));
        }
        if self.applied_version.is_none() && self.age_seconds.is_some() && self.error.is_none() {
            say("The agent is still checking its long lists. Members get in meanwhile.");
        } else if self.applied_version.is_none() {
            say("The agent has no snapshot yet, so no member gets in. `tyler-agent doctor` says why.");
        }
        say(format!("Guarded now: {}.", guard::joined(&self.guards())));
    }
}
