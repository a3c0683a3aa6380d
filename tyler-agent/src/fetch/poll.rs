//! One long-poll.

use std::time::Duration;

use reqwest::header::ACCEPT_ENCODING;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use tokio::time::timeout;
use tyler_settings::net::{BodyError, read_body};
use tyler_spec::MAX_DOCUMENT_BYTES;

use crate::fetch::client::{Failure, Server, successful};

/// How long past its wait an answer may take, and how long its body may stall.
const GRACE: Duration = Duration::from_secs(20);

/// The answer's body, if a snapshot newer than `after` exists within `wait` seconds.
pub async fn poll(server: Server, after: u64, wait: u64, patch: Option<u64>) -> Result<Option<Vec<u8>>, Failure> {
    let Some(response) = ask(&server, after, wait, patch).await? else { return Ok(None) };
    read_document(response).await.map(Some)
}

pub async fn read_document(mut response: Response) -> Result<Vec<u8>, Failure> {
    let body = read_body(&mut response, MAX_DOCUMENT_BYTES, Some(GRACE)).await;
    let document = body.map_err(|partial| match partial.error {
        BodyError::TooLarge => Failure::TooLarge,
        BodyError::Stalled => Failure::Silent,
        BodyError::Network(error) => error.into(),
    })?;
    if is_page(&document) { Err(Failure::Page) } else { Ok(document) }
}

pub fn is_page(body: &[u8]) -> bool {
    body.trim_ascii_start().starts_with(b"<")
}

/// Like [`poll`], but leaves the document unread.
pub async fn ask(server: &Server, after: u64, wait: u64, patch: Option<u64>) -> Result<Option<Response>, Failure> {
    let mut request = uncached(server, &format!("/v1/snapshot?after={after}&wait={wait}&"), patch);
    if patch.is_some() {
        request = request.header(ACCEPT_ENCODING, "gzip");
    }
    let response = successful(within(Duration::from_secs(wait) + GRACE, request.send()).await?)?;
    Ok((response.status() != StatusCode::NO_CONTENT).then_some(response))
}

/// A GET for an address that no cache has seen, since some ignore every header. `start` ends in `?` or `&`.
pub fn uncached(server: &Server, start: &str, patch: Option<u64>) -> RequestBuilder {
    let nonce = getrandom::u64().unwrap_or_else(|_| crate::system::clock::now_ms());
    let patch = patch.map(|base| format!("patch={base}&")).unwrap_or_default();
    server.request(Method::GET, &format!("{start}{patch}nonce={nonce:x}"))
}

pub async fn within<T>(limit: Duration, step: impl Future<Output = reqwest::Result<T>>) -> Result<T, Failure> {
    Ok(timeout(limit, step).await.map_err(|_| Failure::Silent)??)
}
