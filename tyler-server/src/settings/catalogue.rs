//! Every setting of the server. The manual says more about each.

use std::sync::LazyLock;

use tyler_settings::{Setting, logging};

use crate::{mail, netbird, sso, store, webhook};

pub static SETTINGS: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    [GENERAL, mail::SETTINGS, store::SETTINGS, sso::SETTINGS, webhook::SETTINGS, netbird::SETTINGS].concat()
});

const GENERAL: &[Setting] = &[
    Setting::new("BASE_URL", "Where people reach this server, like https://door.example.com"),
    Setting::new("ADMIN_EMAILS", "The members who are admins"),
    Setting::new("DATA_DIR", "Folder for the database, secrets and admin socket [default: ./data]"),
    Setting::new("LISTEN_ADDR", "Address and port to listen on [default: 127.0.0.1:8080]"),
    Setting::new("PORT", "Listen on this port of every interface"),
    Setting::new("HTTP_PORT", "The same as PORT"),
    Setting::new("GRPC_PORT", "Also serve gRPC, without TLS, on this port"),
    Setting::new("METRICS_ADDR", "Address and port on which to serve /metrics"),
    Setting::new("TLS_CERT", "PEM certificate chain; with TLS_KEY, serve HTTPS"),
    Setting::new("TLS_KEY", "PEM private key"),
    Setting::new("TRUSTED_PROXIES", "Ranges of your proxies, or loopback, private, cloudflare, fly, railway, render"),
    Setting::switch("TRUST_PROXY", "The same as TRUSTED_PROXIES=private"),
    Setting::new("CLIENT_IP_HEADER", "Header in which those proxies name the client [default: X-Forwarded-For]"),
    Setting::switch("ALLOW_PRIVATE_ADDRESSES", "Grant private addresses although BASE_URL is public"),
    Setting::new("IPV6_PREFIX", "Prefix length granted around an IPv6 address [default: 64]"),
    Setting::new("TOKEN_EXPIRY_MINUTES", "How long a link is good [default: 15]"),
    Setting::new("IP_TTL_DAYS", "How long a member's standing grant lasts [default: 90]"),
    Setting::new("MAX_NETWORKS_PER_MEMBER", "How many networks one member may hold [default: 10]"),
    Setting::new(
        "IPV4_HOST",
        "A name of this server that has only IPv4, so that one confirmation grants both families",
    ),
    Setting::new("IPV6_HOST", "A name of this server that has only IPv6"),
    Setting::new(
        "SHARED_RANGES_FILE",
        "Ranges that many people share, such as Private Relay's; members there are warned",
    ),
    Setting::new("REQUEST_EXPIRY_MINUTES", "How long a request waits for an approver [default: 60]"),
    Setting::new("GEOIP_DB", "A MaxMind database, for country blocks and for showing countries"),
    Setting::new("AUDIT_RETENTION_DAYS", "How long the audit log is kept [default: 365]"),
    Setting::new("CA_FILE", "PEM certificates to trust for outgoing TLS, beside the system's"),
    Setting::secret("SIGNING_KEY", "Key that signs snapshots, 32 bytes in base64 [default: made and kept in DATA_DIR]"),
    Setting::secret("MAGIC_LINK_SECRET", "Secret that signs links and cookies [default: made and kept in DATA_DIR]"),
    Setting::secret("API_KEY_SALT", "The Go server's salt, needed to recognise the keys that it made"),
    logging::LOG_LEVEL,
    logging::LOG_FORMAT,
];
