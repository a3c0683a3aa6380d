//! Reaching other services: which addresses may be sent a key, and whose certificates are trusted.

pub mod mail;
pub mod netbird;

use std::time::Duration;

use anyhow::Context;
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use tyler_settings::net::is_https_or_loopback;
use tyler_settings::outbound::{bypasses_every_host, client_config};
use url::Url;

use crate::config::tls::certificates;

/// The address of a service that is sent a key.
pub fn origin(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| url.as_str() == format!("{}/", url.origin().ascii_serialization()));
    let url = url.ok_or("give a scheme, a host and at most a port, like https://api.example.com")?;
    is_https_or_loopback(&url)
        .then_some(url)
        .ok_or("keys and links would travel in the clear; use https, or http on loopback only")
}

/// The certificates of `CA_FILE`.
#[derive(Debug, Clone, Default)]
pub struct ExtraRoots(Vec<CertificateDer<'static>>);

impl ExtraRoots {
    pub fn load(path: &str) -> Result<Self, String> {
        certificates(path.as_ref()).map(Self)
    }

    /// A client for hosted services. It follows no redirect, which could carry a key elsewhere.
    pub fn http_client(&self, timeout: Duration) -> anyhow::Result<reqwest::Client> {
        // Only HTTPS may go through a proxy, which would otherwise read what was meant for loopback.
        let given =
            |names: [&str; 2]| names.iter().find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()));
        let proxy = given(["HTTPS_PROXY", "https_proxy"])
            .filter(|_| !given(["NO_PROXY", "no_proxy"]).is_some_and(|hosts| bypasses_every_host(&hosts)))
            .map(reqwest::Proxy::https)
            .transpose()
            .ok()
            .context("HTTPS_PROXY is not a URL; write it like http://proxy:3128")?;
        let builder = reqwest::Client::builder().no_proxy();
        let builder = proxy
            .into_iter()
            .fold(builder, |builder, proxy| builder.proxy(proxy.no_proxy(reqwest::NoProxy::from_env())));
        let builder = builder.tls_backend_preconfigured(self.client_config()?).timeout(timeout);
        Ok(builder
            .user_agent(concat!("tyler/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .build()?)
    }

    /// Trusts these and the system's certificates.
    pub fn client_config(&self) -> anyhow::Result<ClientConfig> {
        client_config(self.0.clone()).context("no certificates to trust; install ca-certificates or set CA_FILE")
    }
}
