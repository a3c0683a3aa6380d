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
