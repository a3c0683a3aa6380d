//! Whether an ID token is for this client, this attempt and this moment.
//!
//! Only the claims that are used are read. The crate's own verifier refuses a token for a slip in any standard claim.

use jiff::Timestamp;
use openidconnect::core::CoreJsonWebKeySet;
use serde::Deserialize;
use serde_json::Value;
use tyler_spec::quoted;

use super::claims::Claims;
use super::discovery::Discovery;
use super::rejection::Rejection;
use super::signature::signed_payload;
use crate::clock::now;
use crate::config::oidc::Settings;
use crate::crypto::token::same;

/// In seconds.
const CLOCK_SKEW: i64 = 60;

/// A claim that is missing is null.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Terms {
    iss: Value,
    sub: Value,
    aud: Value,
    azp: Value,
    exp: Value,
    nbf: Value,
    nonce: Value,
}

pub fn verify(
    token: &str,
    settings: &Settings,
    discovery: &Discovery,
    keys: &CoreJsonWebKeySet,
    nonce: &str,
) -> Result<Claims, Rejection> {
    let payload = signed_payload(token, &discovery.algorithms, keys)?;
    let terms: Terms = serde_json::from_slice(&payload).map_err(Rejection::unreadable)?;
    let issuer = terms.iss.as_str().ok_or(Rejection::Claim("iss"))?;
    if issuer != settings.provider.issuer {
        return Err(Rejection::Issuer(quoted(issuer)));
    }
    if !terms.are_for(&settings.client_id) {
        return Err(Rejection::Audience);
    }
    terms.check_time()?;
    if !terms.nonce.as_str().is_some_and(|given| same(given, nonce)) {
        return Err(Rejection::Nonce);
    }
    terms.sub.as_str().ok_or(Rejection::Claim("sub"))?;
    serde_json::from_slice(&payload).map_err(Rejection::unreadable)
}

impl Terms {
    /// Other audiences are fine only if the token was issued to this client.
    fn are_for(&self, client: &str) -> bool {
        let audiences = self.aud.as_array().map_or(std::slice::from_ref(&self.aud), Vec::as_slice);
        let is_issued_to_it = if self.azp.is_null() { audiences.len() == 1 } else { self.azp == client };
        is_issued_to_it && audiences.iter().any(|audience| audience == client)
    }

    fn check_time(&self) -> Result<(), Rejection> {
        let now = now() as i64;
        let end = seconds(&self.exp).ok_or(Rejection::Claim("exp"))?;
        let start = if self.nbf.is_null() { now } else { seconds(&self.nbf).ok_or(Rejection::Claim("nbf"))? };
        (start - CLOCK_SKEW..end + CLOCK_SKEW).contains(&now).then_some(()).ok_or(Rejection::Time)
    }
}

/// Some providers write a date in place of the number.
fn seconds(claim: &Value) -> Option<i64> {
    let time = match claim {
        Value::String(date) => date.parse(),
        number => Timestamp::from_second(number.as_f64()? as i64),
    };
    time.ok().map(Timestamp::as_second)
}
