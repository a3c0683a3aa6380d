//! Passkeys.

use serde::{Deserialize, Serialize};

use super::time::Seconds;
use super::{Email, Id, Trust};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Passkey {
    /// The authenticator's name for it, in base64url.
    pub credential_id: String,
    pub id: Id,
    pub member: Email,
    /// The authenticator's name for the member.
    pub user_handle: String,
    /// Browsers offer it to no other.
    pub host: String,
    pub label: String,
    /// That of the session which added it, and of those which it begins.
    pub trust: Trust,
    /// The public key and the counter, as the code that checks signatures keeps them.
    pub credential: String,
    pub created_at: Seconds,
    pub used_at: Option<Seconds>,
}
