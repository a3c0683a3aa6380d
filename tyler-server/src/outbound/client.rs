//! The HTTP client for hosted services.

use std::time::Duration;

use anyhow::Context;
use reqwest::redirect::Policy;
use reqwest::{Client, NoProxy, Proxy};
use tyler_settings::outbound::bypasses_every_host;

use crate::config::tls::ExtraRoots;

/// It follows no redirect, which could carry a key elsewhere.
pub fn http_client(roots: &ExtraRoots, timeout: Duration) -> anyhow::Result<Client> {
    let mut builder = Client::builder().no_proxy();
    if let Some(proxy) = https_proxy()? {
        builder = builder.proxy(proxy);
    }
    Ok(builder
        .tls_backend_preconfigured(roots.client_config()?)
        .timeout(timeout)
        .user_agent(concat!("tyler/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::none())
        .build()?)
}

/// Only HTTPS may go through a proxy, which would otherwise read what was meant for loopback.
fn https_proxy() -> anyhow::Result<Option<Proxy>> {
    let given = |names: [&str; 2]| names.iter().find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()));
    let Some(url) = given(["HTTPS_PROXY", "https_proxy"]) else { return Ok(None) };
    if given(["NO_PROXY", "no_proxy"]).is_some_and(|hosts| bypasses_every_host(&hosts)) {
        return Ok(None);
    }
    // The error is dropped, since the URL may hold a password.
    let proxy = Proxy::https(url).ok().context("HTTPS_PROXY is not a URL; write it like http://proxy:3128")?;
    Ok(Some(proxy.no_proxy(NoProxy::from_env())))
}
