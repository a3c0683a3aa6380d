//! The HTTP client: where the server is, how to reach it, the key that goes with each request, and
//! what can go wrong on the way.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use reqwest::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HeaderValue, PRAGMA, RETRY_AFTER};
use reqwest::{Client, Method, NoProxy, RequestBuilder, Response, StatusCode, Url, redirect};
use rustls::ClientConfig;
use serde::{Deserialize, Serialize};

use super::lookup::Lookup;

/// In DER.
pub type Certificate = Vec<u8>;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
const UNUSABLE_TLS: &str = "cannot set up TLS; install ca-certificates or check CA_FILE";
const PROXY_PASSWORD_ADVICE: &str = "check the user and password in HTTPS_PROXY or HTTP_PROXY, \
                                     with special characters percent-encoded";

#[derive(Clone, Serialize, Deserialize)]
pub struct Route {
    pub url: Url,
    pub api_key: String,
    pub proxy: Option<Proxy>,
    /// Trusted beside the system's own.
    pub certificates: Vec<Certificate>,
}

impl Route {
    /// Where a connection may go.
    pub fn first_hops(&self) -> Vec<&Url> {
        let may_go_direct = self.proxy.as_ref().is_none_or(|proxy| proxy.exceptions.is_some());
        self.proxy.iter().map(|proxy| &proxy.url).chain(may_go_direct.then_some(&self.url)).collect()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Proxy {
    pub url: Url,
    /// The value of `NO_PROXY`.
    pub exceptions: Option<String>,
}

#[derive(Clone)]
pub struct Server {
    client: Client,
    /// For further clients, since the system's certificates may be out of reach by then.
    connector: Arc<Connector>,
    base: String,
    authorization: HeaderValue,
}

impl Server {
    pub fn new(route: &Route) -> anyhow::Result<Self> {
        let connector = Arc::new(Connector::new(&route.url, route.proxy.as_ref(), &route.certificates)?);
        let client = connector.client(0)?;
        let mut authorization = HeaderValue::try_from(format!("Bearer {}", route.api_key))?;
        authorization.set_sensitive(true);
        Ok(Self { client, connector, base: route.url.as_str().trim_end_matches('/').into(), authorization })
    }

    /// The same server, by a client that has no connection yet and keeps the one that it opens.
    pub fn keeping_a_connection(&self) -> Self {
        Self { client: self.connector.client(1).unwrap_or_else(|_| self.client.clone()), ..self.clone() }
    }

    pub fn request(&self, method: Method, path_and_query: &str) -> RequestBuilder {
        self.request_without_key(method, path_and_query).header(AUTHORIZATION, &self.authorization)
    }

    pub fn request_without_key(&self, method: Method, path_and_query: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path_and_query}", self.base));
        request.header(CACHE_CONTROL, "no-cache, no-store").header(PRAGMA, "no-cache")
    }
}

/// A client for `url` that follows no redirect, and opens a connection for each request.
pub fn client(url: &Url, proxy: Option<&Proxy>, certificates: &[Certificate]) -> anyhow::Result<Client> {
    Connector::new(url, proxy, certificates)?.client(0)
}

struct Connector {
    proxy: Option<Proxy>,
    tls: Option<ClientConfig>,
}

impl Connector {
    fn new(url: &Url, proxy: Option<&Proxy>, certificates: &[Certificate]) -> anyhow::Result<Self> {
        // This fails only when a provider is already installed.
        let _ = tyler_settings::outbound::provider().install_default();
        // Plain HTTP must work on a host that has no certificate store.
        if proxy.is_none() && url.scheme() == "http" {
            return Ok(Self { proxy: None, tls: None });
        }
        let certificates = certificates.iter().cloned().map(Into::into).collect();
        let mut tls = tyler_settings::outbound::client_config(certificates).context(UNUSABLE_TLS)?;
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Self { proxy: proxy.cloned(), tls: Some(tls) })
    }

    fn client(&self, kept_connections: usize) -> anyhow::Result<Client> {
        let mut builder = Client::builder()
            .user_agent(concat!("tyler-agent/", env!("CARGO_PKG_VERSION")))
            // A redirect could carry the key to another host.
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(kept_connections)
            // The pool's timer would wake an idle agent.
            .pool_idle_timeout(None)
            .dns_resolver(Lookup)
            .no_proxy();
        if kept_connections > 0 {
            // A kept connection gets as long to acknowledge a request as a new one would get to open.
            builder = builder.tcp_user_timeout(CONNECT_TIMEOUT);
        }
        if let Some(Proxy { url, exceptions }) = &self.proxy {
            let exceptions = exceptions.as_deref().and_then(NoProxy::from_string);
            builder = builder.proxy(reqwest::Proxy::all(url.clone())?.no_proxy(exceptions));
        }
        let builder = match self.tls.clone() {
            Some(tls) => builder.tls_backend_preconfigured(tls),
            None => builder.tls_certs_only([]),
        };
        builder.build().context(UNUSABLE_TLS)
    }
}

/// Why a request brought nothing. The text names the remedy and holds no secret.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}{advice}", advice = network_advice(.0))]
    Network(String),
    #[error("the server refuses API_KEY; if the key was revoked, make another with `tyler-server agent add`")]
    Unauthorized,
    /// With the wait that `Retry-After` asks for.
    #[error("the answer was {0}{advice}", advice = status_advice(*.0))]
    Status(StatusCode, Option<Duration>),
    #[error("the answer was a web page; check SERVER_URL, and whether a proxy or a portal blocks it")]
    Page,
    #[error("the answer was not an event stream")]
    NotAStream,
    #[error("the stream holds snapshots back")]
    Buffered,
    #[error("nothing arrived in time")]
    Silent,
    #[error("the stream ended")]
    Ended,
    #[error("the document is too large")]
    TooLarge,
}

impl Failure {
    /// Whether the kernel gave up on the connection. The client keeps the error's type private.
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Network(why) if why.contains("timed out"))
    }

    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Status(_, wait) = self { *wait } else { None }
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::Network(describe(error))
    }
}

/// The error with its causes, and without the URL.
pub fn describe(error: reqwest::Error) -> String {
    format!("{:#}", anyhow::Error::from(error.without_url()))
}

/// The client keeps the types of these errors private, which leaves their words.
fn network_advice(error: &str) -> String {
    let remedies = [
        ("proxy authorization required", PROXY_PASSWORD_ADVICE),
        ("tunnel error: unsuccessful", "the proxy cannot reach the server, or does not allow CONNECT to its port"),
        ("tunnel error", "check that HTTPS_PROXY names a running proxy"),
        ("UnknownIssuer", "if a proxy inspects TLS or the authority is private, put its certificate in CA_FILE"),
        ("CaUsedAsEndEntity", "the server's certificate is self-signed, so put that very certificate in CA_FILE"),
        ("InvalidContentType", "that port does not speak HTTPS; set SERVER_URL to the server's BASE_URL"),
    ];
    remedies.iter().find(|(sign, _)| error.contains(sign)).map(|(_, remedy)| format!("; {remedy}")).unwrap_or_default()
}

fn status_advice(status: StatusCode) -> String {
    let remedy = match status.as_u16() {
        300..=399 => "redirects are not followed, so set SERVER_URL to the final address",
        401 | 403 => "let /v1/ and its Authorization header, which holds API_KEY, through any proxy on the way",
        407 => PROXY_PASSWORD_ADVICE,
        _ => return String::new(),
    };
    format!("; {remedy}")
}

/// Passes on a response unless it is an error, the server's or a proxy's.
pub fn successful(response: Response) -> Result<Response, Failure> {
    match response.status() {
        StatusCode::OK if has_type(&response, "text/html") => Err(Failure::Page),
        StatusCode::OK | StatusCode::NO_CONTENT => Ok(response),
        // Any other 401 is a middlebox's, and says nothing about the key.
        StatusCode::UNAUTHORIZED if has_type(&response, "application/problem+json") => Err(Failure::Unauthorized),
        status => Err(Failure::Status(status, wait_asked(&response))),
    }
}

/// The wait that `Retry-After` asks for, up to a limit.
pub fn wait_asked(response: &Response) -> Option<Duration> {
    retry_after(response.headers().get(RETRY_AFTER)?.to_str().ok()?, SystemTime::now())
}

pub fn has_type(response: &Response, media_type: &str) -> bool {
    let given = response.headers().get(CONTENT_TYPE);
    given.is_some_and(|value| value.as_bytes().to_ascii_lowercase().starts_with(media_type.as_bytes()))
}

fn retry_after(text: &str, now: SystemTime) -> Option<Duration> {
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(now).ok();
    Some(text.parse().ok().map(Duration::from_secs).or_else(until_date)?.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_read_as_seconds_or_a_date_up_to_a_limit() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        for (text, seconds) in [
            ("40", Some(40)),
            ("18446744073709551615", Some(300)),
            ("Fri, 15 Jan 2027 08:01:30 GMT", Some(90)),
            ("Sat, 16 Jan 2027 08:00:00 GMT", Some(300)),
            ("Fri, 15 Jan 2027 07:00:00 GMT", None),
            ("-1", None),
            ("soon", None),
        ] {
            assert_eq!(retry_after(text, now), seconds.map(Duration::from_secs), "{text}");
        }
    }
}
