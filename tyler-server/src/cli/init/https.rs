//! Who ends HTTPS: the server, or a proxy in front of it.

use anyhow::{Result, bail, ensure};

use super::answers::{self, Values};
use super::{port, proxy};
use crate::cli::output::tell;
use crate::config::Settings;
use crate::config::base_url::BaseUrl;

/// The server gets its own certificate, unless it was given one or stands behind a proxy.
pub fn choose(values: &mut Values, given: &Values, url: &BaseUrl) -> Result<()> {
    // A proxy that is stopped for a moment keeps its port, so only --acme undoes that choice.
    let wants_acme = answers::reader(given).switch("ACME") == Some(true);
    let outdated: &[&str] = match values.contains_key("TRUSTED_PROXIES") {
        true if wants_acme => &["TRUSTED_PROXIES", "LISTEN_ADDR"],
        _ => &["ACME"],
    };
    values.retain(|name, _| !outdated.contains(name) || given.contains_key(name));

    let port = answers::reader(values).socket_address("LISTEN_ADDR").map_or(url.port(), |address| address.port());
    if !wants_acme
        && !values.contains_key("TRUSTED_PROXIES")
        && let Some(program) = port::other_holder(port).filter(|program| proxy::is_known(program))
    {
        tell(format_args!("{program} has port {port}, so the server will stand behind it."));
        values.insert("TRUSTED_PROXIES", "loopback".into());
    }
    match values.get("TRUSTED_PROXIES") {
        _ if wants_acme => {}
        Some(proxies) if !values.contains_key("LISTEN_ADDR") => {
            ensure!(
                proxies == "loopback",
                "a proxy on another machine or in a container cannot reach 127.0.0.1; add --listen-addr with an \
                 address and a port that it can reach. Nothing was changed"
            );
            values.insert("LISTEN_ADDR", format!("127.0.0.1:{}", port::first_free_from(8080)?));
        }
        Some(_) => {}
        None if values.contains_key("TLS_CERT") => _ = values.entry("LISTEN_ADDR").or_insert(format!("[::]:{port}")),
        None => _ = values.entry("ACME").or_insert("true".into()),
    }
    Ok(())
}

pub fn require_a_way_to_serve(settings: &Settings) -> Result<()> {
    let has_certificate = settings.acme.is_some() || settings.certificate.is_some();
    ensure!(
        has_certificate || !settings.addresses.trusted_proxies.is_empty() || !settings.base_url.is_https(),
        "nothing would serve {}; set ACME=true, or TLS_CERT and TLS_KEY, or TRUSTED_PROXIES for a proxy. Nothing \
         was changed",
        settings.base_url
    );
    let port = settings.listen.port();
    let Some(program) = port::other_holder(port) else { return Ok(()) };
    bail!(
        "{program} listens on port {port}, which the server needs. Stop it or give it another port. If it is a \
         reverse proxy, set TRUSTED_PROXIES in place of ACME to stand behind it, as `--trusted-proxies loopback` \
         does. Nothing was changed"
    )
}
