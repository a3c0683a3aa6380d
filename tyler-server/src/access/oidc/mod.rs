//! Members' accounts at an OpenID provider: whom its word signs in, and what its group binds them to.

mod denial;
mod findings;
mod group;
mod sign_in;
mod stranded;
#[cfg(test)]
mod tests;
mod tie;

use serde::{Deserialize, Serialize};

pub use self::denial::{Cause, Denial};
pub use self::group::{Word, freed_in_words, provider_wanted_by};
pub use self::tie::Tie;
use super::Email;

/// The settings that bear on access.
#[derive(Debug, Clone)]
pub struct Provider {
    pub issuer: String,
    /// What members know it as.
    pub name: String,
    /// Its people become members, for as long as they are in it.
    pub member_group: Option<String>,
}

/// What the provider has just said of someone who signed in there.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub subject: String,
    pub email: Option<Email>,
    pub is_email_verified: bool,
    /// None if it named no groups at all, which is not the same as an empty list.
    pub groups: Option<Vec<String>>,
}
