//! Where keys may be sent.

use tyler_settings::net::is_https_or_loopback;
use url::Url;

/// The address of a service that is sent a key.
pub fn origin(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| url.as_str() == format!("{}/", url.origin().ascii_serialization()));
    let url = url.ok_or("give a scheme, a host and at most a port, like https://api.example.com")?;
    is_https_or_loopback(&url)
        .then_some(url)
        .ok_or("keys and links would travel in the clear; use https, or http on loopback only")
}
