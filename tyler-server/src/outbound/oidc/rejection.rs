//! Why an ID token does not count.

use tyler_spec::quoted;

use super::Fault;
use super::discovery::NEEDS_A_KEY_PAIR;

#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("the ID token's signature fits none of the provider's keys; check the client's signing key there")]
    Signature,
    #[error("the ID token is unsigned, or signed in a way that is not accepted ({0}); {NEEDS_A_KEY_PAIR}")]
    Algorithm(String),
    #[error("the ID token is encrypted; turn that off for this client at the provider")]
    Encrypted,
    #[error("the ID token is meant for another client; check OIDC_CLIENT_ID, and the audience that the provider sets")]
    Audience,
    #[error("the ID token names another issuer ({0}); have the provider use one address for itself")]
    Issuer(String),
    #[error("the ID token has expired, or is not good yet; check the clocks of this server and of the provider")]
    Time,
    #[error("the ID token lacks this attempt's nonce; if this lasts, check that the provider passes nonces on")]
    Nonce,
    #[error("the ID token's claim {0} is missing or of the wrong kind; check how the provider sets it")]
    Claim(&'static str),
    #[error("the ID token cannot be read ({0}); look at this client's settings at the provider")]
    Unreadable(String),
}

impl Rejection {
    pub fn unreadable(error: impl ToString) -> Self {
        Self::Unreadable(quoted(&error.to_string()))
    }
}

impl From<Rejection> for Fault {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            // The nonce passes through the browser.
            Rejection::Nonce => Self::doubtful(rejection.to_string()),
            _ => Self::Provider(rejection.to_string()),
        }
    }
}
