//! The running agent's side of a [`Trial`].

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;
use tyler_spec::Verified;

use super::check::Check;
use crate::enforce::nftables::firewall::Policy;
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::trial::{self, Trial};
use crate::system::clock;

/// The command that wrote an older file is gone, and nobody expects its guards.
const FRESH_MS: u64 = 15_000;

pub(super) struct Trying {
    directory: PathBuf,
    /// The file as it was last read.
    known: Option<Trial>,
    stage: Stage,
}

enum Stage {
    Over,
    RunsUntil(Instant),
    /// With the lockout check's words.
    Refused(String),
}

impl Trying {
    /// A trial from before this start is over.
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.into(), known: Trial::load(directory), stage: Stage::Over }
    }

    pub fn has_news(&self) -> bool {
        Trial::load(&self.directory) != self.known
    }

    /// Begins a new trial, ends one that is due or withdrawn, and makes a confirmed one part of `check`'s settings.
    pub fn follow(&mut self, check: &mut Check, snapshot: Option<&Verified>) {
        let before = std::mem::replace(&mut self.known, Trial::load(&self.directory));
        let Some(trial) = &self.known else { return self.end() };
        let before = before.filter(|before| before.made_at_ms == trial.made_at_ms);
        if trial.is_confirmed {
            if before.is_some_and(|before| !before.is_confirmed) {
                check.adopt(&trial.guards());
            }
            self.end();
        } else if before.is_none() {
            self.stage = match check.would_hold_back(&trial.guards(), snapshot) {
                _ if trial.made_at_ms.abs_diff(clock::now_ms()) > FRESH_MS => Stage::Over,
                Some(held) => Stage::Refused(held.to_string()),
                None => Stage::RunsUntil(Instant::now() + Duration::from_secs(trial.seconds.min(trial::MAX_SECONDS))),
            };
        } else if self.ends_at().is_none() && guard::subtract(&trial.guards(), &check.guarding.policy.guards).is_empty()
        {
            // The settings have come to guard these ports, so the gate's guards on them are no longer a trial's.
            Trial::erase(&self.directory);
        } else if self.ends_at().is_some_and(|end| end <= Instant::now()) {
            self.end();
        }
    }

    pub fn end(&mut self) {
        self.stage = Stage::Over;
    }

    pub fn ends_at(&self) -> Option<Instant> {
        if let Stage::RunsUntil(end) = self.stage { Some(end) } else { None }
    }

    /// Those to enforce beside the settings' own.
    pub fn guards(&self) -> Vec<Guard> {
        self.known.iter().filter(|_| self.ends_at().is_some()).flat_map(Trial::guards).collect()
    }

    pub fn warning(&self, policy: &Policy) -> Option<String> {
        let trial = self.known.as_ref()?;
        match self.stage {
            Stage::Over => trial.rollback_in_words(&policy.guards),
            Stage::RunsUntil(_) => Some(trial.pending_in_words()),
            Stage::Refused(_) => None,
        }
    }

    /// Its field of `status`.
    pub fn detail(&self) -> Option<(&'static str, Value)> {
        match &self.stage {
            Stage::Over => None,
            Stage::RunsUntil(end) => {
                let guards: Vec<String> = self.guards().iter().map(ToString::to_string).collect();
                let seconds_left = end.saturating_duration_since(Instant::now()).as_secs();
                Some(("unconfirmed", json!({ "guards": guards, "seconds_left": seconds_left })))
            }
            Stage::Refused(why) => Some(("refused", json!(why))),
        }
    }
}
