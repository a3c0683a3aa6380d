//! New SSH guards that wait to be confirmed from a new login.
//!
//! They are in neither the settings nor the proven policy. `guard` writes them to a file in `STATE_DIR`, and only an
//! agent that was running at that moment enforces them. So whatever ends that agent also ends the trial.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::enforce::nftables::guard::{self, Guard};
use crate::system::{clock, state_dir};

const FORMAT: u64 = 1;
const FILE_NAME: &str = "trial.json";
pub const MAX_SECONDS: u64 = 3600;
pub const HOW_TO_CONFIRM: &str = "run `tyler-agent guard confirm` from a new SSH login";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    /// Also tells one trial from the next.
    pub made_at_ms: u64,
    pub seconds: u64,
    guards: Vec<String>,
    /// The far ends of connections that the guards did not have to admit.
    pub earlier_peers: BTreeSet<SocketAddr>,
    pub is_confirmed: bool,
}

impl Trial {
    pub fn new(guards: &[Guard], seconds: u64) -> Self {
        let guards = guards.iter().map(ToString::to_string).collect();
        Self { made_at_ms: clock::now_ms(), seconds, guards, earlier_peers: BTreeSet::new(), is_confirmed: false }
    }

    pub fn load(directory: &Path) -> Option<Self> {
        state_dir::load_json(&directory.join(FILE_NAME), FORMAT)
    }

    pub fn save(&self, directory: &Path) -> io::Result<()> {
        state_dir::save_json(&directory.join(FILE_NAME), FORMAT, self)
    }

    pub fn erase(directory: &Path) {
        _ = fs::remove_file(directory.join(FILE_NAME));
    }

    pub fn guards(&self) -> Vec<Guard> {
        self.guards.iter().filter_map(|guard| guard.parse().ok()).collect()
    }

    pub fn pending_in_words(&self) -> String {
        let guards = guard::joined(&self.guards());
        format!("{guards} is not confirmed yet and will roll back; {HOW_TO_CONFIRM}")
    }

    /// For a trial that no agent runs. One that was killed has left its guards in the `gate`.
    pub fn end_in_words(&self, settings: &[Guard], gate: &[Guard]) -> Option<String> {
        let tried = guard::subtract(&self.guards(), settings);
        if self.is_confirmed || guard::subtract(&tried, gate) == tried {
            return self.rollback_in_words(settings);
        }
        Some(format!(
            "{} was not confirmed, and is STILL in force, since the agent ended before it could roll that back; start \
             the agent, which does so",
            guard::joined(&tried)
        ))
    }

    /// For a trial that has ended. `None` if its ports are among `guarded` all the same.
    pub fn rollback_in_words(&self, guarded: &[Guard]) -> Option<String> {
        let open = guard::subtract(&self.guards(), guarded);
        (!self.is_confirmed && !open.is_empty()).then(|| {
            let (open, all) = (guard::joined(&open), self.guards.join(","));
            format!(
                "{open} was not confirmed, so it was rolled back and is NOT guarded; try again with `tyler-agent guard \
                 add {all}`, or give it up with `tyler-agent guard remove {all}`"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_still_opens() {
        let trial = Trial::load(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/trial-1").as_ref()).unwrap();
        assert_eq!((guard::joined(&trial.guards()).as_str(), trial.seconds), ("22/tcp@ssh", 120));
        assert!(trial.rollback_in_words(&[]).unwrap().contains("22/tcp@ssh was not confirmed"));
        assert_eq!(trial.rollback_in_words(&["20-30".parse().unwrap()]), None);
    }
}
