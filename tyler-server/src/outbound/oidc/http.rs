//! One request to the provider.

use axum::http::StatusCode;
use axum::http::header::ACCEPT;
use reqwest::RequestBuilder;
use tyler_settings::net::{BodyError, read_body};
use url::Url;

use super::Fault;

const MAX_REPLY_KIBIBYTES: usize = 512;

/// `url` is the request's, for the error.
pub async fn send(request: RequestBuilder, url: &Url) -> Result<(StatusCode, Vec<u8>), Fault> {
    let unreachable = |error: reqwest::Error| {
        let error = anyhow::Error::new(error.without_url());
        Fault::Provider(format!(
            "cannot reach {url}: {}; check that the provider is up and admits this server, and OIDC_ISSUER and CA_FILE",
            error.root_cause()
        ))
    };
    let mut reply = request.header(ACCEPT, "application/json").send().await.map_err(unreachable)?;
    let body = read_body(&mut reply, MAX_REPLY_KIBIBYTES << 10, None).await.map_err(|partial| match partial.error {
        BodyError::Network(error) => unreachable(error),
        _ => Fault::Provider(format!("the answer of {url} exceeds {MAX_REPLY_KIBIBYTES} KiB; check OIDC_ISSUER")),
    })?;
    Ok((reply.status(), body))
}

/// The body of a successful reply. `remedy` is for a request that was refused.
pub async fn fetch(request: RequestBuilder, url: &Url, remedy: &str) -> Result<Vec<u8>, Fault> {
    match send(request, url).await? {
        (StatusCode::OK, body) => Ok(body),
        (status, _) => Err(unexpected(status, url, remedy)),
    }
}

pub fn unexpected(status: StatusCode, url: &Url, remedy: &str) -> Fault {
    let remedy = match status.as_u16() {
        300..400 => "no redirect is followed, so check OIDC_ISSUER, and that no login page stands before the provider",
        429 | 500.. => "try again in a minute, and look at the provider's log if this lasts",
        _ => remedy,
    };
    Fault::Provider(format!("{url} answered {status}; {remedy}"))
}
