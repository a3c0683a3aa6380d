//! Every setting of the server. The manual says more about each.

use std::sync::LazyLock;

use tyler_settings::{Setting, help, logging};

pub static SETTINGS: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    help::by_subject(&[
        ("Site", SITE),
        ("Listening", LISTENING),
        ("Client addresses", ADDRESSES),
        ("Links and grants", ACCESS),
        ("Passkeys", PASSKEYS),
        ("Single sign-on", SSO),
        ("OpenID Connect", OIDC),
        ("Mail", MAIL),
        ("Storage", STORAGE),
        ("Secrets", SECRETS),
        ("Other services", SERVICES),
        ("Logs and metrics", MONITORING),
    ])
});

const SITE: &[Setting] = &[
    Setting::new("BASE_URL", "Where people reach this server, like https://door.example.com"),
    Setting::new("SITE_NAME", "What members know this place as; shown only after sign-in or a valid link"),
    Setting::new("ADMIN_EMAILS", "The members who are admins"),
];

const LISTENING: &[Setting] = &[
    Setting::new("LISTEN_ADDR", "Address and port to listen on [default: 127.0.0.1:8080]"),
    Setting::new("PORT", "Listen on this port of every interface"),
    Setting::new("HTTP_PORT", "The same as PORT"),
    Setting::new("GRPC_PORT", "Also serve gRPC, without TLS, on this port"),
    Setting::new("TLS_CERT", "PEM certificate chain; with TLS_KEY, serve HTTPS"),
    Setting::new("TLS_KEY", "PEM private key"),
    Setting::switch("ACME", "Get and renew a certificate for BASE_URL, agreeing to the authority's terms; serve HTTPS"),
    Setting::new("ACME_DIRECTORY", "The authority's ACME directory [default: Let's Encrypt]"),
    Setting::new("ACME_EMAIL", "A contact address to give the authority"),
];

const ADDRESSES: &[Setting] = &[
    Setting::new("TRUSTED_PROXIES", "Ranges of your proxies, or loopback, private, cloudflare, fly, railway, render"),
    Setting::switch("TRUST_PROXY", "The same as TRUSTED_PROXIES=private"),
    Setting::new("CLIENT_IP_HEADER", "Header in which those proxies name the client [default: X-Forwarded-For]"),
    Setting::switch("ALLOW_PRIVATE_ADDRESSES", "Grant private addresses although BASE_URL is public"),
    Setting::new("IPV6_PREFIX", "Prefix length granted around an IPv6 address [default: 64]"),
    Setting::new(
        "IPV4_HOST",
        "A name of this server that has only IPv4, so that one confirmation grants both families",
    ),
    Setting::new("IPV6_HOST", "A name of this server that has only IPv6"),
    Setting::new(
        "SHARED_RANGES_FILE",
        "Ranges that many people share, such as Private Relay's; members there are warned",
    ),
    Setting::new("NAME_REFRESH_SECONDS", "How often each granted DNS name is looked up [default: 60]"),
    Setting::new("GEOIP_DB", "A MaxMind database, for country blocks and for showing countries"),
];

const ACCESS: &[Setting] = &[
    Setting::new("TOKEN_EXPIRY_MINUTES", "How long a link is good [default: 15]"),
    Setting::new("IP_TTL_DAYS", "How long a member's standing grant lasts [default: 90]"),
    Setting::new("IDLE_DAYS", "End it early once it has seen no traffic for this long [default: never]"),
    Setting::switch("RECORD_LAST_USED", "Keep the time at which each grant last saw traffic [default: true]"),
    Setting::new("MAX_NETWORKS_PER_MEMBER", "How many networks one member may hold [default: 10]"),
    Setting::new("REQUEST_EXPIRY_MINUTES", "How long a request waits for an approver [default: 60]"),
];

const PASSKEYS: &[Setting] = &[
    Setting::switch("PASSKEYS", "Let members sign in with a passkey, if BASE_URL allows it [default: true]"),
    Setting::new("ADMIN_PASSKEY", "required: the panel and approvals need a sign-in by passkey [default: optional]"),
];

const SSO: &[Setting] = &[
    Setting::new("SSO_EMAIL_HEADER", "Header in which a single sign-on proxy names the visitor, like Remote-Email"),
    Setting::new("SSO_ENROL_DOMAINS", "Mail domains whose people become members when that proxy names them"),
    Setting::new("MEMBERS_FILE", "File of members, `email` or `sso-name=email` a line; read at start and on SIGHUP"),
];

const OIDC: &[Setting] = &[
    Setting::new("OIDC_ISSUER", "The OpenID provider that members may sign in with, like https://id.example.com"),
    Setting::new("OIDC_CLIENT_ID", "This server's client ID there; its redirect URI is BASE_URL/oidc/callback"),
    Setting::secret("OIDC_CLIENT_SECRET", "That client's secret, unless it is a public client"),
    Setting::new("OIDC_NAME", "What the button calls the provider [default: the issuer's host]"),
    Setting::new("OIDC_MEMBER_GROUP", "A group whose people become members, for as long as they are in it"),
    Setting::new("OIDC_SCOPES", "The scopes to ask for [default: openid email profile, and groups if needed]"),
];

const MAIL: &[Setting] = &[
    Setting::new(
        "EMAIL_DRIVER",
        "none, log, smtp, resend, ses, sendgrid or postmark [default: log, unless BASE_URL is public]",
    ),
    Setting::new("EMAIL_FROM", "The sender, as address or Name <address>"),
    Setting::new("SMTP_FROM", "The same as EMAIL_FROM"),
    Setting::new("SMTP_HOST", "The SMTP server"),
    Setting::new("SMTP_PORT", "Its port [default: 587, or 465 for implicit TLS, or 25 for none]"),
    Setting::new("SMTP_TLS", "starttls, implicit or none [default: implicit on port 465, else starttls]"),
    Setting::new("SMTP_USER", "The SMTP user name"),
    Setting::secret("SMTP_PASS", "The SMTP password"),
    Setting::secret("RESEND_API_KEY", "The key for resend"),
    Setting::new("RESEND_FROM", "The same as EMAIL_FROM"),
    Setting::secret("SENDGRID_API_KEY", "The key for sendgrid"),
    Setting::secret("POSTMARK_SERVER_TOKEN", "The server token for postmark"),
    Setting::new("AWS_REGION", "The region for ses"),
    Setting::new("AWS_ACCESS_KEY_ID", "The access key for ses"),
    Setting::secret("AWS_SECRET_ACCESS_KEY", "Its secret"),
    Setting::secret("AWS_SESSION_TOKEN", "Its session token, if the key is temporary"),
    Setting::new("EMAIL_API_URL", "Another host for the mail service's API: https, or http on loopback"),
];

const STORAGE: &[Setting] = &[
    Setting::new("DATA_DIR", "Folder for the database, secrets and admin socket [default: ./data]"),
    Setting::new("DATABASE_DRIVER", "sqlite or turso [default: sqlite]"),
    Setting::new("DATABASE_URL", "The SQLite file [default: tyler.db in DATA_DIR]"),
    Setting::new("TURSO_URL", "The Turso database or sqld server, like libsql://tyler-example.turso.io"),
    Setting::secret("TURSO_TOKEN", "A token that may write to that database"),
    Setting::new("AUDIT_RETENTION_DAYS", "How long the audit log is kept [default: 365]"),
];

const SECRETS: &[Setting] = &[
    Setting::secret("SIGNING_KEY", "Key that signs snapshots, 32 bytes in base64 [default: made and kept in DATA_DIR]"),
    Setting::secret("MAGIC_LINK_SECRET", "Secret that signs links and cookies [default: made and kept in DATA_DIR]"),
    Setting::secret("API_KEY_SALT", "The Go server's salt, needed to recognise the keys that it made"),
];

const SERVICES: &[Setting] = &[
    Setting::secret("WEBHOOK_URL", "Where to post requests, decisions and agents gone offline"),
    Setting::secret("WEBHOOK_SECRET", "Secret that signs those posts"),
    Setting::new("WEBHOOK_OFFLINE_SECONDS", "How long an agent is away before that is posted [default: 60]"),
    Setting::secret("NETBIRD_API_TOKEN", "A NetBird access token that may read peers, for the setup checklist"),
    Setting::new("NETBIRD_API_URL", "NetBird's API: https, or http on loopback [default: https://api.netbird.io]"),
    Setting::new("CA_FILE", "PEM certificates to trust for outgoing TLS, beside the system's"),
];

const MONITORING: &[Setting] = &[
    logging::LOG_LEVEL,
    logging::LOG_FORMAT,
    Setting::new("METRICS_ADDR", "Address and port on which to serve /metrics"),
];
