//! The HTTP client: where the server is, how to reach it, and the key that goes with each request.

use std::time::Duration;

use anyhow::Context;
use reqwest::header::{AUTHORIZATION, CACHE_CONTROL, HeaderValue};
use reqwest::{Certificate, Client, Method, Proxy, RequestBuilder, Url, redirect};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Route {
    pub url: Url,
    pub authorization: HeaderValue,
    pub proxy: Option<Proxy>,
    /// Trusted beside the system's own.
    pub certificates: Vec<Certificate>,
}

#[derive(Clone)]
pub struct Server {
    client: Client,
    base: String,
    authorization: HeaderValue,
}

impl Server {
    pub fn new(route: Route) -> anyhow::Result<Self> {
        // This fails only when a provider is already installed.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the project's one provider")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = Client::builder()
            .user_agent(concat!("tyler-agent/", env!("CARGO_PKG_VERSION")))
            // A redirect could carry the key to another host.
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            // The pool's timer would wake an idle agent.
            .pool_idle_timeout(None)
            .no_proxy();
        let builder = match route.proxy {
            Some(proxy) => builder.proxy(proxy).tls_certs_merge(route.certificates),
            // Plain HTTP must work on a host that has no certificate store.
            None if route.url.scheme() == "http" => builder.tls_certs_only([]),
            None => builder.tls_certs_merge(route.certificates),
        };
        let client = builder.build().context("cannot set up TLS; install ca-certificates or check CA_FILE")?;
        Ok(Self { client, base: route.url.as_str().trim_end_matches('/').into(), authorization: route.authorization })
    }

    pub fn request(&self, method: Method, path_and_query: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path_and_query}", self.base));
        request.header(AUTHORIZATION, &self.authorization).header(CACHE_CONTROL, "no-cache")
    }
}
