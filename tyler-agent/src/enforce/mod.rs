//! The three ways to make a snapshot true, and what the agent's loop asks of each.

pub mod nftables;
pub mod proxy;
pub mod tailnet;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use serde_json::{Map, Value};
use tyler_spec::{Guarding, ListName, Report, Verified};

/// Whatever an enforcer adds to the status.
pub type Details = Map<String, Value>;

/// Whom an enforcer has admitted since it was last asked.
#[derive(Debug, Default)]
pub struct Traffic {
    pub senders: BTreeMap<ListName, BTreeSet<IpAddr>>,
    /// Since when it has missed nobody. The server ends idle grants by this, so in doubt it is `None`.
    pub unbroken_since: Option<Instant>,
}

/// After an error the loop calls [`Enforcer::ensure`] every few seconds until it succeeds.
pub trait Enforcer {
    /// Makes a new snapshot true as fast as possible, trusting that earlier work still stands.
    async fn enforce(&mut self, snapshot: &Verified) -> anyhow::Result<()>;

    /// Checks what is really in force and corrects it. Without a snapshot no member is added.
    async fn ensure(&mut self, snapshot: Option<&Verified>) -> anyhow::Result<()>;

    /// The next [`Enforcer::ensure`] is for a new connection, and may leave out what it knows to be unchanged.
    fn note_connection(&mut self) {}

    /// Whether the cache holds the only lasting copy of something that is in force, and so must not be replaced.
    fn needs_old_cache(&self) -> bool {
        false
    }

    /// Whether what it found in force seems newer than the cached snapshot, and stays until [`Enforcer::enforce`].
    fn doubts_cache(&self) -> bool {
        false
    }

    /// In words, whom it found admitted at its start and goes on admitting for want of a snapshot.
    fn inherited_members(&self) -> Option<&'static str> {
        None
    }

    /// For an enforcer that works in the background: whether the last snapshot it was given is in force yet, or why
    /// it cannot be. It resolves [`Enforcer::needs_check`] when the answer changes.
    fn has_caught_up(&self) -> anyhow::Result<bool> {
        Ok(true)
    }

    /// Resolves when someone else may have changed what is in force. Must be cancel-safe.
    async fn needs_check(&mut self) {
        std::future::pending().await
    }

    /// Whether a command has left it something to act on. It is asked before each answer to `status`.
    fn has_news(&self) -> bool {
        false
    }

    /// Readies what is in force for a time with no agent. A crash skips it.
    async fn before_exit(&mut self, _snapshot: Option<&Verified>) {}

    /// Hands over what it has seen of members' traffic, and forgets it.
    /// With `is_last` it keeps what it can for the next start, in case the caller cannot.
    fn take_traffic(&mut self, _is_last: bool) -> Traffic {
        Traffic::default()
    }

    /// Its own part of `status`. It is called only when someone asks.
    fn details(&self) -> Details {
        Details::new()
    }

    /// All its guards, and how many strangers it has turned away since it started. It is asked often, so it does no I/O.
    fn guarding(&self) -> Guarding {
        Guarding::default()
    }

    /// Adds the enforcer's warnings and local exceptions to a report.
    fn describe(&self, snapshot: Option<&Verified>, report: &mut Report);
}
