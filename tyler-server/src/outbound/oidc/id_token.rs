//! Verifying an ID token against the provider's keys.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openidconnect::core::{CoreIdToken, CoreIdTokenVerifier, CoreJsonWebKeySet};
use openidconnect::{ClaimsVerificationError, ClientId, IssuerUrl, Nonce, SignatureVerificationError};
use tyler_spec::quoted;
use url::Url;

use super::claims::Claims;
use super::discovery::{Discovery, NEEDS_A_KEY_PAIR};
use super::{Fault, http};
use crate::clock::now;
use crate::config::oidc::Settings;

const CLOCK_SKEW: Duration = Duration::from_secs(60);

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
    #[error("the ID token cannot be read ({0}); check the claims that the provider sends this client")]
    Unreadable(String),
}

pub async fn fetch_keys(client: reqwest::Client, url: Url) -> Result<CoreJsonWebKeySet, Fault> {
    let body = http::fetch(client.get(url.clone()), &url, "look at the provider's log").await?;
    let keys = serde_json::from_slice(&body).ok().filter(|set: &CoreJsonWebKeySet| !set.keys().is_empty());
    keys.ok_or_else(|| Fault::Provider(format!("{url} holds no usable key; {NEEDS_A_KEY_PAIR}")))
}

pub fn verify(
    text: &str,
    settings: &Settings,
    discovery: &Discovery,
    keys: &CoreJsonWebKeySet,
    nonce: &str,
) -> Result<Claims, Rejection> {
    let parts: Vec<&str> = text.split('.').collect();
    let payload = match parts[..] {
        [_, payload, _] => payload,
        [_, _, _, _, _] => return Err(Rejection::Encrypted),
        _ => return Err(unreadable("it is no JWT")),
    };
    let issuer = IssuerUrl::new(settings.provider.issuer.clone()).map_err(unreadable)?;
    // As a public client, so that no token passes by the shared secret.
    let verifier =
        CoreIdTokenVerifier::new_public_client(ClientId::new(settings.client_id.clone()), issuer, keys.clone())
            .set_allowed_algs(discovery.algorithms.iter().cloned())
            .set_other_audience_verifier_fn(|_| true)
            .set_time_fn(|| (SystemTime::now() - CLOCK_SKEW).into());
    let token: CoreIdToken = text.parse().map_err(unreadable)?;
    let verified = token.claims(&verifier, &Nonce::new(nonce.into()))?;
    // Other audiences are fine only if the token was issued to this client.
    if !verified.authorized_party().map_or(verified.audiences().len() == 1, |party| **party == settings.client_id) {
        return Err(Rejection::Audience);
    }
    let payload = URL_SAFE_NO_PAD.decode(payload).map_err(unreadable)?;
    let claims: Claims = serde_json::from_slice(&payload).map_err(unreadable)?;
    if claims.nbf.is_some_and(|start| start > (now() + CLOCK_SKEW.as_secs()) as f64) {
        return Err(Rejection::Time);
    }
    Ok(claims)
}

fn unreadable(error: impl ToString) -> Rejection {
    Rejection::Unreadable(quoted(&error.to_string()))
}

impl From<ClaimsVerificationError> for Rejection {
    fn from(error: ClaimsVerificationError) -> Self {
        use {ClaimsVerificationError::*, SignatureVerificationError::*};
        match error {
            SignatureVerification(NoSignature) => Self::Algorithm("none".into()),
            SignatureVerification(DisallowedAlg(why) | UnsupportedAlg(why)) => Self::Algorithm(quoted(&why)),
            SignatureVerification(_) => Self::Signature,
            InvalidAudience(_) => Self::Audience,
            InvalidIssuer(why) => Self::Issuer(quoted(&why)),
            Expired(_) => Self::Time,
            InvalidNonce(_) => Self::Nonce,
            other => unreadable(other),
        }
    }
}
