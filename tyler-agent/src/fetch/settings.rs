//! The settings that say how to reach the server.

use std::path::Path;

use reqwest::Url;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tyler_settings::net::is_loopback;
use tyler_settings::outbound::bypasses_every_host;
use tyler_settings::{Reader, text};

use super::client::{Certificate, Proxy, Route};

const MAX_CA_FILE_BYTES: u64 = 4 << 20;

pub fn route(reader: &mut Reader) -> Option<Route> {
    let url = if reader.is_set("SERVER_URL") || !reader.is_set("GRPC_SERVER") {
        reader.require("SERVER_URL", "give the server's address, like https://tyler.example.com");
        reader.convert("SERVER_URL", server_url)
    } else {
        reader.convert("GRPC_SERVER", |text| {
            if text.contains("://") { server_url(text) } else { server_url(&format!("https://{text}")) }
        })
    };
    let is_plain = url.as_ref().is_some_and(|url| url.scheme() == "http");
    let loopback_only = !reader.switch("ALLOW_HTTP").unwrap_or(false) && is_plain;
    if loopback_only && !url.as_ref().is_some_and(is_loopback) {
        reader.problem("SERVER_URL", "plain HTTP would expose API_KEY; use https, or set ALLOW_HTTP=true");
    }
    // Through a proxy, a request meant for loopback would cross the network in the clear.
    let proxy = if loopback_only { None } else { proxy(reader, if is_plain { "HTTP_PROXY" } else { "HTTPS_PROXY" }) };
    let certificates = reader.convert_file("CA_FILE", certificates).unwrap_or_default();
    let api_key = reader.convert("API_KEY", |key| {
        let is_plain = key.bytes().all(|byte| byte.is_ascii_graphic());
        is_plain
            .then(|| key.to_owned())
            .ok_or("it holds spaces or unusual characters; copy the key exactly as it was printed")
    });
    Some(Route { url: url?, api_key: api_key?, proxy, certificates })
}

/// The error does not repeat the value, which may hold a password.
pub fn server_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("this is not a web address; write it like https://tyler.example.com")?;
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
        return Err("it has a user name, a query or a fragment; give only the scheme, host, port and path");
    }
    Ok(url)
}

pub fn proxy(reader: &mut Reader, name: &str) -> Option<Proxy> {
    // Most programs also take these variables in lower case.
    let given = |name: &str| {
        reader.text(name).or_else(|| std::env::var(name.to_ascii_lowercase()).ok()).filter(|value| !value.is_empty())
    };
    let (address, exceptions) = (given(name)?, given("NO_PROXY"));
    if exceptions.as_deref().is_some_and(bypasses_every_host) {
        return None;
    }
    let address = if address.contains("://") { address } else { format!("http://{address}") };
    let url = Url::parse(&address).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    // An unencoded / ? or # in the password would make the user name the host.
    let url = url.filter(|url| url.path() == "/" && url.query().is_none() && url.fragment().is_none());
    if url.is_none() {
        let remedy =
            "write it like http://user:password@proxy:3128, and percent-encode special characters in the password";
        reader.problem(name, format!("this is not an HTTP proxy's address; {remedy}"));
    }
    Some(Proxy { url: url?, exceptions })
}

fn certificates(path: &Path) -> Result<Vec<Certificate>, String> {
    let pem = text::read(path, MAX_CA_FILE_BYTES)?;
    let bundle: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).map(|it| it.map(|der| der.to_vec())).collect();
    bundle.ok().filter(|bundle| !bundle.is_empty()).ok_or_else(|| {
        format!("{} holds no readable certificate; give a PEM file with BEGIN CERTIFICATE blocks", path.display())
    })
}
