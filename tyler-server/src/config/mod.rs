//! The server's settings, checked.

pub mod acme;
pub mod address;
pub mod base_url;
mod catalogue;
pub mod database;
pub mod geo;
pub mod mail;
pub mod netbird;
pub mod oidc;
mod origin;
pub mod passkey;
pub mod shared_ranges;
pub mod sso;
#[cfg(test)]
mod tests;
pub mod tls;
pub mod usage;
pub mod webhook;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use axum::http::HeaderName;
use tyler_settings::{Problems, Reader};
use tyler_spec::quoted;

use self::address::{AddressRules, FORWARDED_FOR, TrustedProxy};
use self::base_url::BaseUrl;
pub use self::catalogue::SETTINGS;
use self::database::Database;
use self::geo::Geo;
use self::mail::MailSettings;
use self::shared_ranges::SharedRanges;
use self::tls::{CertificateFiles, ExtraRoots};
use crate::access::time::{DAY, MINUTE, Seconds};
use crate::access::{Agent, Policy};
use crate::crypto::key_ring::KeyRing;

pub const DEFAULT_DATA_DIR: &str = "./data";
const MAX_SITE_NAME: usize = 60;

pub struct Settings {
    pub data_dir: PathBuf,
    pub database: Database,
    pub listen: SocketAddr,
    pub grpc_listen: Option<SocketAddr>,
    pub metrics_listen: Option<SocketAddr>,
    pub certificate: Option<CertificateFiles>,
    pub acme: Option<acme::Settings>,
    pub base_url: BaseUrl,
    pub base_url_given: bool,
    /// Shown only after sign-in or a valid link.
    pub site_name: Option<String>,
    /// This server under names that have only one address family.
    pub ipv4_url: Option<BaseUrl>,
    pub ipv6_url: Option<BaseUrl>,
    pub shared_ranges: SharedRanges,
    pub addresses: AddressRules,
    pub geo: Geo,
    pub name_refresh: Seconds,
    passkeys: passkey::Settings,
    pub sso: sso::Settings,
    pub oidc: Option<oidc::Settings>,
    pub usage: usage::Settings,
    pub webhook: webhook::Settings,
    pub netbird: netbird::Settings,
    pub policy: Policy,
    pub audit_retention: Seconds,
    pub mail: MailSettings,
    pub extra_roots: ExtraRoots,
    pub secrets: GivenSecrets,
    pub api_key_salt: Option<String>,
}

/// The secrets that came as settings.
#[derive(Clone, Default)]
pub struct GivenSecrets {
    pub keys: Option<KeyRing>,
    pub link_secret: Option<String>,
}

impl Settings {
    /// Reads them all, and fails with every problem.
    pub fn checked(mut reader: Reader, serving: bool) -> Result<Self, Problems> {
        let settings = Self::read(&mut reader, serving);
        reader.finish().map(|()| settings)
    }

    /// For an agent that came from the Go server and has not been seen since.
    pub fn warning_for(&self, agent: &Agent) -> Option<&'static str> {
        (agent.fingerprint.is_none() && self.grpc_listen.is_none()).then_some(
            "GRPC_PORT is not set, so a Go agent that calls that port keeps its last list and learns of no grant or \
             revoke; write GRPC_PORT=9090",
        )
    }

    /// Leaves its complaints in `reader`. A command that does not serve is spared those about serving.
    pub fn read(reader: &mut Reader, serving: bool) -> Self {
        let data_dir = data_dir(reader);
        let acme = acme::Settings::read(reader, serving);
        let listen = listen_address(reader, acme.as_ref().map(|acme| acme.port));
        let certificate = serving.then(|| CertificateFiles::read(reader)).flatten();
        let given_url: Option<BaseUrl> = reader.parse("BASE_URL");
        let base_url = given_url.clone().unwrap_or_else(|| BaseUrl::local(listen, certificate.is_some()));
        if serving && base_url.is_public() {
            reader
                .require("EMAIL_DRIVER", "a public BASE_URL needs one: none to invite members without mail; smtp, resend, ses, sendgrid or postmark to send links; or log to print them");
            if !base_url.is_https() {
                reader.warn("BASE_URL is public but not https, so links and cookies cross the internet in the clear");
            }
        }
        if serving && given_url.is_none() && listen.ip().is_unspecified() {
            reader.warn(format!("BASE_URL is not set, so links lead to {base_url} and work on this machine only"));
        }
        let extra_roots = reader.convert("CA_FILE", ExtraRoots::load).unwrap_or_default();
        let mail = MailSettings::read(reader);
        let passkeys = passkey::Settings::read(reader, &base_url, serving);
        let oidc = oidc::Settings::read(reader, &base_url);
        Self {
            database: database::database(reader, &data_dir, &extra_roots),
            grpc_listen: reader.number("GRPC_PORT", 1, u16::MAX).map(|port| SocketAddr::new(listen.ip(), port)),
            metrics_listen: reader.socket_address("METRICS_ADDR"),
            api_key_salt: reader.text("API_KEY_SALT"),
            addresses: address_rules(reader, &base_url),
            ipv4_url: reader.convert("IPV4_HOST", |host| base_url.on_host(host)),
            ipv6_url: reader.convert("IPV6_HOST", |host| base_url.on_host(host)),
            shared_ranges: serving
                .then(|| reader.convert("SHARED_RANGES_FILE", SharedRanges::load))
                .flatten()
                .unwrap_or_default(),
            geo: reader.convert("GEOIP_DB", Geo::load).unwrap_or_default(),
            name_refresh: reader.number("NAME_REFRESH_SECONDS", 1, 3600).unwrap_or(MINUTE),
            sso: sso::Settings::read(reader),
            usage: usage::Settings::read(reader),
            webhook: webhook::Settings::read(reader),
            netbird: netbird::Settings::read(reader),
            policy: policy(reader, &mail, &passkeys, oidc.as_ref()),
            passkeys,
            oidc,
            audit_retention: duration(reader, "AUDIT_RETENTION_DAYS", DAY, 36_500).unwrap_or(365 * DAY),
            mail,
            extra_roots,
            secrets: secrets(reader),
            site_name: reader.convert("SITE_NAME", site_name).filter(|name| !name.is_empty()),
            base_url_given: given_url.is_some(),
            data_dir,
            listen,
            certificate,
            acme,
            base_url,
        }
    }
}

pub fn data_dir(reader: &Reader) -> PathBuf {
    reader.path("DATA_DIR").unwrap_or(DEFAULT_DATA_DIR.into())
}

fn site_name(text: &str) -> Result<String, String> {
    let name = text.trim();
    if name.chars().count() > MAX_SITE_NAME || name.contains(char::is_control) {
        return Err(format!("{} will not do; give one line of at most {MAX_SITE_NAME} characters", quoted(name)));
    }
    Ok(name.into())
}

fn listen_address(reader: &mut Reader, acme_port: Option<u16>) -> SocketAddr {
    let port = reader.number("HTTP_PORT", 1, u16::MAX).or(reader.number("PORT", 1, u16::MAX)).or(acme_port);
    reader
        .socket_address("LISTEN_ADDR")
        .or(port.map(|port| (Ipv6Addr::UNSPECIFIED, port).into()))
        .unwrap_or((Ipv4Addr::LOCALHOST, 8080).into())
}

fn address_rules(reader: &mut Reader, base_url: &BaseUrl) -> AddressRules {
    let mut proxies: Vec<TrustedProxy> = reader.list("TRUSTED_PROXIES");
    if reader.switch("TRUST_PROXY") == Some(true) && proxies.is_empty() {
        reader.warn("TRUST_PROXY lets every loopback and private peer name its address; prefer TRUSTED_PROXIES");
        proxies.extend("private".parse());
    }
    let preset_header = match &proxies[..] {
        [only] => only.header.clone(),
        several => {
            // Guessing could believe a header that one of the proxies passes on from the client.
            if several.iter().any(|proxy| proxy.header.is_some()) {
                reader.require(
                    "CLIENT_IP_HEADER",
                    "with a platform and other proxies, name the header that all of them set",
                );
            }
            None
        }
    };
    let header = reader.convert("CLIENT_IP_HEADER", |text| {
        HeaderName::try_from(text).map_err(|_| format!("{} is not a header name like X-Forwarded-For", quoted(text)))
    });
    if header.is_some() && proxies.is_empty() {
        reader.require("TRUSTED_PROXIES", "CLIENT_IP_HEADER is believed only from the proxies named here");
    }
    AddressRules {
        trusted_proxies: proxies.into_iter().flat_map(|proxy| proxy.ranges).collect(),
        header: header.or(preset_header).unwrap_or(FORWARDED_FOR),
        allow_private: reader.switch("ALLOW_PRIVATE_ADDRESSES").unwrap_or(!base_url.is_public()),
    }
}

fn policy(
    reader: &mut Reader,
    mail: &MailSettings,
    passkeys: &passkey::Settings,
    oidc: Option<&oidc::Settings>,
) -> Policy {
    Policy {
        admins: reader.list("ADMIN_EMAILS").into_iter().collect(),
        admin_source: crate::access::AdminSource::Settings,
        link_lifetime: duration(reader, "TOKEN_EXPIRY_MINUTES", MINUTE, 1440).unwrap_or(15 * MINUTE),
        standing_lifetime: duration(reader, "IP_TTL_DAYS", DAY, 3650).unwrap_or(90 * DAY),
        servers_lifetime: None,
        request_lifetime: duration(reader, "REQUEST_EXPIRY_MINUTES", MINUTE, 10_080).unwrap_or(60 * MINUTE),
        ipv6_prefix: reader.number("IPV6_PREFIX", 48, 128).unwrap_or(64),
        max_networks: reader.number("MAX_NETWORKS_PER_MEMBER", 1, 1000).unwrap_or(10),
        provider: oidc.map(|oidc| oidc.provider.clone()),
        has_mail: !matches!(mail, MailSettings::None),
        needs_admin_passkey: passkeys.is_required,
    }
}

/// A number of `unit`s, which may have decimals.
fn duration(reader: &mut Reader, name: &str, unit: Seconds, most: u32) -> Option<Seconds> {
    reader.convert(name, |text| match text.parse::<f64>() {
        Ok(count) if count > 0.0 && count <= f64::from(most) => Ok(((count * unit as f64).round() as Seconds).max(1)),
        _ => Err(format!("{} will not do; give a number above 0 and at most {most}", quoted(text))),
    })
}

fn secrets(reader: &mut Reader) -> GivenSecrets {
    GivenSecrets {
        keys: reader.parse("SIGNING_KEY"),
        link_secret: reader.convert("MAGIC_LINK_SECRET", |text| match text.len() {
            32.. => Ok(text.to_owned()),
            _ => Err("it is too short; make one with `openssl rand -base64 32`"),
        }),
    }
}
