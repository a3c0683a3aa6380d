//! Members' accounts at an OpenID provider.

use serde::{Deserialize, Serialize};

use super::time::Seconds;
use super::{Email, Trust};

/// Says which account at the provider is this member's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tie {
    pub member: Email,
    pub issuer: String,
    pub subject: String,
    /// That of the sessions which it begins.
    pub trust: Trust,
    pub created_at: Seconds,
    pub used_at: Seconds,
}
