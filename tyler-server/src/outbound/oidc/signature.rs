//! The provider's keys, and whether one of them signed a token.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openidconnect::core::{CoreJsonWebKeySet, CoreJwsSigningAlgorithm};
use openidconnect::{JsonWebKey, JsonWebKeyId};
use serde::Deserialize;
use serde::de::IgnoredAny;
use tyler_spec::quoted;
use url::Url;

use super::discovery::NEEDS_A_KEY_PAIR;
use super::rejection::Rejection;
use super::{Fault, http};

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<JsonWebKeyId>,
    typ: Option<String>,
    cty: Option<IgnoredAny>,
    crit: Option<IgnoredAny>,
}

impl Header {
    /// Not another kind of token that the same key signs, and with no extension that must be understood.
    fn is_plain(&self) -> bool {
        let kind = self.typ.as_deref().unwrap_or("jwt").to_ascii_lowercase();
        let kind = kind.strip_prefix("application/").unwrap_or(&kind);
        ["jwt", "jose"].contains(&kind) && self.cty.is_none() && self.crit.is_none()
    }
}

pub async fn fetch_keys(client: reqwest::Client, url: Url) -> Result<CoreJsonWebKeySet, Fault> {
    let body = http::fetch(client.get(url.clone()), &url, "look at the provider's log").await?;
    let keys = serde_json::from_slice(&body).ok().filter(|set: &CoreJsonWebKeySet| !set.keys().is_empty());
    keys.ok_or_else(|| Fault::Provider(format!("{url} holds no usable key; {NEEDS_A_KEY_PAIR}")))
}

/// What the token says, if one of the keys signed it by one of the algorithms.
pub fn signed_payload(
    token: &str,
    algorithms: &[CoreJwsSigningAlgorithm],
    keys: &CoreJsonWebKeySet,
) -> Result<Vec<u8>, Rejection> {
    let (header, payload, signature) = match token.split('.').collect::<Vec<_>>()[..] {
        [header, payload, signature] => (header, payload, signature),
        [_, _, _, _, _] => return Err(Rejection::Encrypted),
        _ => return Err(Rejection::unreadable("it is no JWT")),
    };
    let (signed, signature) = (format!("{header}.{payload}"), decoded(signature)?);
    let header: Header = serde_json::from_slice(&decoded(header)?).map_err(Rejection::unreadable)?;
    if !header.is_plain() {
        return Err(Rejection::unreadable("its header has cty, crit, or a typ other than JWT"));
    }
    let algorithm = serde_json::from_value(header.alg.as_str().into()).ok().filter(|named| algorithms.contains(named));
    let algorithm = algorithm.ok_or_else(|| Rejection::Algorithm(quoted(&header.alg)))?;
    let mut named = keys.keys().iter().filter(|key| header.kid.is_none() || key.key_id() == header.kid.as_ref());
    // A key refuses an algorithm or a use that is not its own.
    if !named.any(|key| key.verify_signature(&algorithm, signed.as_bytes(), &signature).is_ok()) {
        return Err(Rejection::Signature);
    }
    decoded(payload)
}

fn decoded(part: &str) -> Result<Vec<u8>, Rejection> {
    URL_SAFE_NO_PAD.decode(part).map_err(Rejection::unreadable)
}
