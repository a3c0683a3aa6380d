//! Requests to the authority, bounded in time and size, through the server's own TLS stack and proxy.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::http::header::RETRY_AFTER;
use axum::http::{HeaderMap, Method, Request, Response, StatusCode};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient, Problem};
use tyler_settings::net::{BodyError, is_https_or_loopback, read_body};
use url::Url;

use crate::access::time::{DAY, Seconds};
use crate::clock::now;
use crate::config::tls::ExtraRoots;
use crate::outbound::http_client;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 256 << 10;
/// Let's Encrypt counts nothing over a longer time.
const LONGEST_RETRY_AFTER: Seconds = 7 * DAY;

/// A request that got no reply from an authority.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Unanswered(String);

pub fn is_unanswered(error: &Error) -> bool {
    matches!(error, Error::Other(error) if error.is::<Unanswered>())
}

#[derive(Clone)]
pub struct Http {
    client: reqwest::Client,
    /// An authority on the network must not send the server to a service on its own machine.
    allows_loopback_http: bool,
    retry_after: Arc<AtomicU64>,
}

impl Http {
    pub fn new(directory: &str, roots: &ExtraRoots) -> anyhow::Result<Self> {
        Ok(Self {
            client: http_client(roots, REQUEST_TIMEOUT)?,
            allows_loopback_http: directory.starts_with("http:"),
            retry_after: Arc::default(),
        })
    }

    /// The wait that the last reply asked for, or 0. `instant_acme` drops it from its errors.
    pub fn retry_after(&self) -> Seconds {
        self.retry_after.load(Ordering::Relaxed)
    }

    pub async fn get(&self, url: &str) -> Result<Bytes, Error> {
        Ok(self.send(Method::GET, url, HeaderMap::new(), Bytes::new()).await?.into_body())
    }

    async fn send(&self, method: Method, url: &str, headers: HeaderMap, body: Bytes) -> Result<Response<Bytes>, Error> {
        let unanswered = |why: String| Error::Other(Box::new(Unanswered(why)));
        let lost = |error: reqwest::Error| unanswered(anyhow::Error::new(error).root_cause().to_string());
        let is_allowed =
            |url: &Url| url.scheme() == "https" || (self.allows_loopback_http && is_https_or_loopback(url));
        let url = Url::parse(url).ok().filter(is_allowed);
        let url = url.ok_or_else(|| Error::Other("it names an address that is not https".into()))?;

        self.retry_after.store(0, Ordering::Relaxed);
        let is_post = method == Method::POST;
        let mut reply = self.client.request(method, url).headers(headers).body(body).send().await.map_err(lost)?;
        let (status, mut headers) = (reply.status(), reply.headers().clone());
        // Put back within bounds, since `instant_acme` adds it to the time unchecked.
        if let Some(wait) = headers.remove(RETRY_AFTER).and_then(|value| wait_in(value.to_str().ok()?, now())) {
            self.retry_after.store(wait, Ordering::Relaxed);
            headers.insert(RETRY_AFTER, wait.into());
        }
        let body = read_body(&mut reply, MAX_REPLY_BYTES, None).await.map_err(|partial| match partial.error {
            BodyError::Network(error) => lost(error),
            BodyError::Stalled => unanswered("its reply broke off".into()),
            BodyError::TooLarge => Error::Other(format!("its reply is over {} KiB", MAX_REPLY_BYTES >> 10).into()),
        })?;
        if !status.is_success() {
            match serde_json::from_slice::<Problem>(&body).ok().filter(|problem| problem.r#type.is_some()) {
                // It may be a stale nonce, which `instant_acme` replaces.
                Some(_) if is_post && status == StatusCode::BAD_REQUEST => {}
                Some(problem) => return Err(problem.into()),
                None => return Err(unanswered(format!("it answered {status}"))),
            }
        }
        let mut response = Response::new(body.into());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

impl HttpClient for Http {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let http = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let response = http.send(head.method, &head.uri.to_string(), head.headers, body.to_bytes()).await?;
            Ok(response.map(Full::new).into())
        })
    }
}

/// Reads `Retry-After`, which is a number of seconds or a date.
fn wait_in(value: &str, now: Seconds) -> Option<Seconds> {
    let until_date = || {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
        Some(Seconds::try_from(date.as_second()).ok()?.saturating_sub(now))
    };
    value.trim().parse().ok().or_else(until_date).map(|wait: Seconds| wait.clamp(1, LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_bounded() {
        let wait = |value| wait_in(value, 1_797_820_000);
        assert_eq!(wait("120"), Some(120));
        assert_eq!(wait("Mon, 21 Dec 2026 02:27:40 GMT"), Some(60));
        assert_eq!(wait("Fri, 31 Dec 1999 23:59:59 GMT"), Some(1));
        assert_eq!(wait("18446744073709551615"), Some(LONGEST_RETRY_AFTER));
        assert_eq!((wait("-1"), wait("soon"), wait("")), (None, None, None));
    }
}
