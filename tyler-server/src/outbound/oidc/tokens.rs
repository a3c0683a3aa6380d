//! Trading a code for tokens.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use serde::Deserialize;
use tyler_spec::quoted;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::discovery::Discovery;
use super::{Fault, http};
use crate::config::oidc::Settings;

/// RFC 6749, section 5.2, but for those that are about the client.
const ERRORS: [&str; 4] = ["invalid_request", "invalid_grant", "invalid_scope", "unsupported_grant_type"];

/// Has no `Debug`, so that they cannot slip into a log.
#[derive(Deserialize)]
pub struct Tokens {
    pub id_token: String,
    pub access_token: String,
}

#[derive(Default, Deserialize)]
struct Refusal {
    error: String,
    error_description: Option<String>,
}

pub async fn redeem(
    client: &reqwest::Client,
    settings: &Settings,
    discovery: &Discovery,
    code: &str,
    verifier: &str,
) -> Result<Tokens, Fault> {
    let (url, id, secret) = (&discovery.token_endpoint, settings.client_id.as_str(), settings.client_secret.as_deref());
    let mut request = client.post(url.clone()).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    let mut form = vec![
        ("grant_type", "authorization_code"),
        ("code", code),
        ("redirect_uri", &settings.redirect_uri),
        ("code_verifier", verifier),
    ];
    match secret {
        None => form.push(("client_id", id)),
        Some(secret) if discovery.posts_secret => form.extend([("client_id", id), ("client_secret", secret)]),
        Some(secret) => {
            // RFC 6749, section 2.3.1.
            let encoded = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
            request = request.basic_auth(encoded(id), Some(encoded(secret)));
        }
    }
    let form = Serializer::new(String::new()).extend_pairs(form).finish();
    let (status, body) = http::send(request.body(form), url).await?;
    if status == StatusCode::OK {
        let incomplete = |_| format!("{url} gave no ID token and access token; let this client have the scope openid");
        // The scopes pass through the browser.
        return serde_json::from_slice(&body).map_err(incomplete).map_err(Fault::doubtful);
    }
    let Refusal { error, error_description } = serde_json::from_slice(&body).unwrap_or_default();
    let said = error_description.map_or(error.clone(), |description| format!("{error}: {description}"));
    // Some providers repeat what they were sent.
    let said = quoted(&secret.into_iter().chain([code, verifier]).fold(said, |said, it| said.replace(it, "…")));
    let is_about_the_code = error == "invalid_grant";
    let is_about_the_client = ["invalid_client", "unauthorized_client"].contains(&error.as_str());
    if is_about_the_client || (status == StatusCode::UNAUTHORIZED && !is_about_the_code) {
        let method = match secret {
            None => "none, as a public client",
            Some(_) if discovery.posts_secret => "client_secret_post",
            Some(_) => "client_secret_basic",
        };
        return Err(Fault::Provider(format!(
            "the provider refused this client ({said}); check OIDC_CLIENT_ID and OIDC_CLIENT_SECRET, and that the \
             client's authentication method there is {method}"
        )));
    }
    if is_about_the_code || status == StatusCode::BAD_REQUEST {
        let remedy = match secret {
            None => "set OIDC_CLIENT_SECRET unless this is a public client, and look at the provider's log",
            Some(_) => "check OIDC_CLIENT_SECRET and the provider's log",
        };
        let words = |said: &str| format!("the provider refused the code ({said}); if this lasts, {remedy}");
        let known = ERRORS.into_iter().find(|known| *known == error).unwrap_or("400 Bad Request");
        return Err(Fault::Doubtful { why: words(&said), hint: words(known) });
    }
    Err(http::unexpected(status, url, "look at the provider's log"))
}
