//! What an agent tells the server.

use serde::{Deserialize, Serialize};

/// The body of `POST /v1/status`. Every field may be left out, and unknown ones are ignored.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The version of the snapshot being enforced.
    pub applied_version: Option<u64>,
    /// Why the newest snapshot is not the one being enforced.
    pub error: Option<String>,
    pub warnings: Vec<String>,
    /// `sse` or `poll`.
    pub transport: Option<String>,
    /// The agent's own release.
    pub agent_version: Option<String>,
    /// Ranges and interface names that get in whatever the lists say.
    pub always_allowed: Vec<String>,
}

/// The whole body of `POST /v1/status`. [`Report`] is public and so can gain no field.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FullReport {
    #[serde(flatten)]
    pub report: Report,
    #[serde(flatten)]
    pub guarding: Guarding,
}

/// What an agent guards and has turned away. The server only shows it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Guarding {
    /// The first few, each as the agent writes it.
    pub guards: Option<Vec<String>>,
    /// With those that are left out.
    pub guard_count: u64,
    /// A count that never falls while `counter_id` stays the same.
    pub turned_away: Option<u64>,
    pub counter_id: u64,
    /// Whether it is a count of connections, and not of packets.
    pub counts_connections: bool,
}
