//! What the provider says of itself.
//!
//! Only the fields that are used are read, so that a slip in any other keeps nobody out.

use openidconnect::JwsSigningAlgorithm;
use openidconnect::core::CoreJwsSigningAlgorithm;
use serde::Deserialize;
use tyler_settings::net::is_https_or_loopback;
use tyler_spec::quoted;
use url::Url;

use super::{Fault, http};
use crate::config::oidc::{DISCOVERY_PATH, Settings};

pub const NEEDS_A_KEY_PAIR: &str = "give this client a signing key at the provider, for RS256, ES256 or EdDSA";

#[derive(Deserialize)]
struct Document {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    scopes_supported: Option<Vec<String>>,
    id_token_signing_alg_values_supported: Option<Vec<serde_json::Value>>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

pub struct Discovery {
    pub authorization_endpoint: Url,
    pub token_endpoint: Url,
    pub jwks_uri: Url,
    pub userinfo_endpoint: Option<Url>,
    /// To ask for, with spaces between.
    pub scopes: String,
    /// Empty if the provider lists none.
    pub known_scopes: Vec<String>,
    pub algorithms: Vec<CoreJwsSigningAlgorithm>,
    /// Whether the client's secret goes in the form, and not in a header.
    pub posts_secret: bool,
}

impl Discovery {
    pub async fn fetch(client: reqwest::Client, settings: Settings) -> Result<Self, Fault> {
        let url = format!("{}{DISCOVERY_PATH}", settings.provider.issuer.trim_end_matches('/'));
        let url = endpoint("discovery document", &url).map_err(Fault::Provider)?;
        let body = http::fetch(client.get(url.clone()), &url, "check OIDC_ISSUER").await?;
        let document = serde_json::from_slice(&body).map_err(|error| {
            format!("{url} is not a discovery document ({}); check OIDC_ISSUER", quoted(&error.to_string()))
        });
        document.and_then(|document| Self::of(document, &settings)).map_err(Fault::Provider)
    }

    fn of(document: Document, settings: &Settings) -> Result<Self, String> {
        check_issuer(&document.issuer, &settings.provider.issuer)?;
        let known_scopes = document.scopes_supported.unwrap_or_default();
        Ok(Self {
            authorization_endpoint: endpoint("authorization_endpoint", &document.authorization_endpoint)?,
            token_endpoint: endpoint("token_endpoint", &document.token_endpoint)?,
            jwks_uri: endpoint("jwks_uri", &document.jwks_uri)?,
            userinfo_endpoint: document.userinfo_endpoint.map(|url| endpoint("userinfo_endpoint", &url)).transpose()?,
            scopes: scopes(&known_scopes, settings),
            known_scopes,
            algorithms: algorithms(document.id_token_signing_alg_values_supported)?,
            posts_secret: settings.client_secret.is_some()
                && posts_secret(&document.token_endpoint_auth_methods_supported.unwrap_or_default())?,
        })
    }
}

fn check_issuer(named: &str, given: &str) -> Result<(), String> {
    if named == given {
        Ok(())
    } else if named.trim_end_matches('/') == given.trim_end_matches('/') {
        Err(format!("the provider's issuer differs in its last slash; write OIDC_ISSUER={named} exactly"))
    } else {
        Err(format!(
            "the provider calls itself {}; set OIDC_ISSUER to that, or mend the provider's own address",
            quoted(named)
        ))
    }
}

fn endpoint(field: &str, text: &str) -> Result<Url, String> {
    Url::parse(text).ok().filter(is_https_or_loopback).ok_or_else(|| {
        format!(
            "the provider's {field} is {}, which is neither https nor on loopback; mend the provider's own address, \
             or have its proxy send X-Forwarded-Proto",
            quoted(text)
        )
    })
}

/// Some providers refuse a request for a scope that they do not know.
fn scopes(supported: &[String], settings: &Settings) -> String {
    if !settings.scopes.is_empty() {
        return settings.scopes.join(" ");
    }
    let with_groups = settings.provider.member_group.is_some() && supported.iter().any(|scope| scope == "groups");
    format!("openid email profile{}", if with_groups { " groups" } else { "" })
}

fn algorithms(listed: Option<Vec<serde_json::Value>>) -> Result<Vec<CoreJwsSigningAlgorithm>, String> {
    let known = listed.unwrap_or_else(|| vec!["RS256".into()]).into_iter().flat_map(serde_json::from_value);
    let usable: Vec<_> = known.filter(can_be_verified).collect();
    if usable.is_empty() {
        return Err(format!(
            "the provider signs only in ways that are not accepted, such as HS256 or ES512; {NEEDS_A_KEY_PAIR}"
        ));
    }
    Ok(usable)
}

/// By a public key. The crate knows the name ES512, and cannot check it.
fn can_be_verified(algorithm: &CoreJwsSigningAlgorithm) -> bool {
    use CoreJwsSigningAlgorithm::{EcdsaP521Sha512, None};
    !algorithm.uses_shared_secret() && !matches!(algorithm, None | EcdsaP521Sha512)
}

fn posts_secret(methods: &[String]) -> Result<bool, String> {
    let takes = |wanted: &str| methods.iter().any(|method| method == wanted);
    match (methods.is_empty() || takes("client_secret_basic"), takes("client_secret_post")) {
        (true, _) => Ok(false),
        (false, true) => Ok(true),
        (false, false) => Err("the provider takes neither client_secret_basic nor client_secret_post; register a \
                               public client, and leave OIDC_CLIENT_SECRET out"
            .into()),
    }
}
