//! The agent's settings. A reader that meets a problem notes it and returns `None`.

pub mod go_settings;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use reqwest::header::HeaderValue;
use reqwest::{NoProxy, Proxy, Url};
use rustls::pki_types::pem::PemObject;
use tyler_settings::logging::{LOG_FORMAT, LOG_LEVEL};
use tyler_settings::outbound::bypasses_every_host;
use tyler_settings::{Reader, Setting, text};
use tyler_spec::{Fingerprint, Range};

use crate::fetch::Transport;
use crate::fetch::client::{Certificate, Route};
use crate::verify::{self, Anchor, State};
use crate::enforce::nftables::{firewall};

const MAX_CA_FILE_BYTES: u64 = 4 << 20;
const FROM_AGENT_ADD: &str = "`tyler-server agent add NAME` prints it";

pub static SETTINGS: LazyLock<Vec<Setting>> = LazyLock::new(|| {
    [SYNC_SETTINGS, firewall::SETTINGS, crate::enforce::tailnet::SETTINGS, &[ALLOW_LOCKOUT, LOG_LEVEL, LOG_FORMAT]].concat()
});

pub const ALLOW_LOCKOUT: Setting =
    Setting::switch("ALLOW_LOCKOUT", "Apply these settings even if they shut out an SSH login");

const SYNC_SETTINGS: &[Setting] = &[
    Setting::new("SERVER_URL", "The server, like https://tyler.example.com"),
    Setting::new("GRPC_SERVER", "host:port of the server, reached by HTTPS when SERVER_URL is not set"),
    go_settings::PLAIN_GRPC,
    Setting::secret("API_KEY", "This agent's key"),
    Setting::new("SERVER_PUBLIC_KEY", "The key that signs snapshots, or several with commas between"),
    Setting::new("STATE_DIR", "Where the last snapshot is cached (default /var/lib/tyler-agent)"),
    Setting::new("TRANSPORT", "auto (default), sse or poll"),
    Setting::secret("HTTPS_PROXY", "The proxy for an https server"),
    Setting::secret("HTTP_PROXY", "The proxy for an http server"),
    Setting::new("NO_PROXY", "Hosts and ranges to reach without the proxy"),
    Setting::new("CA_FILE", "PEM certificates to trust beside the system's"),
    Setting::switch("ALLOW_HTTP", "Allow plain HTTP to a server beyond loopback"),
    Setting::new("ENSURE_INTERVAL_SECONDS", "How often to check and repair the rules (default 300)"),
    Setting::new("METRICS_ADDR", "Address and port on which to serve /metrics"),
];

/// What the loop needs, whichever enforcer it drives.
pub struct SyncSettings {
    pub route: Route,
    pub transport: Transport,
    pub state: State,
    pub ensure_interval: Duration,
    pub metrics_address: Option<SocketAddr>,
}

pub fn anchor(reader: &mut Reader) -> Option<Anchor> {
    reader.require("API_KEY", FROM_AGENT_ADD);
    reader.require("SERVER_PUBLIC_KEY", go_settings::public_key_remedy(reader).unwrap_or(FROM_AGENT_ADD));
    let keys = some_items(reader, "SERVER_PUBLIC_KEY");
    Some(Anchor { keys, audience: Fingerprint::of(&reader.text("API_KEY")?) })
}

pub fn state_dir(reader: &Reader) -> PathBuf {
    reader.path("STATE_DIR").unwrap_or_else(|| "/var/lib/tyler-agent".into())
}

pub fn state(reader: &mut Reader) -> Option<State> {
    Some(State::new(&state_dir(reader), anchor(reader)?))
}

pub fn always_allowed(reader: &mut Reader) -> Vec<Range> {
    let always_allowed: Vec<Range> = reader.list("ALWAYS_ALLOW_IPS");
    go_settings::note_host_bits(reader, "ALWAYS_ALLOW_IPS");
    if let Some(range) = always_allowed.iter().find(|range| range.prefix() == 0) {
        reader.problem("ALWAYS_ALLOW_IPS", format!("{range} would let everyone in; name narrower ranges"));
    }
    always_allowed
}

pub fn sync(reader: &mut Reader) -> Option<SyncSettings> {
    let (route, state) = (route(reader), state(reader));
    let transports = [("auto", Transport::Auto), ("sse", Transport::Sse), ("poll", Transport::Poll)];
    let transport = reader.choice("TRANSPORT", &transports).unwrap_or(Transport::Auto);
    let ensure_interval = Duration::from_secs(reader.number("ENSURE_INTERVAL_SECONDS", 1, 86_400).unwrap_or(300));
    let metrics_address = reader.socket_address("METRICS_ADDR");
    Some(SyncSettings { metrics_address, route: route?, transport, state: state?, ensure_interval })
}

/// A list that, when set, must hold more than separators.
pub fn some_items<T: FromStr<Err: std::fmt::Display>>(reader: &mut Reader, name: &str) -> Vec<T> {
    if reader.text(name).is_some_and(|value| value.chars().all(|c| matches!(c, ',' | ';') || c.is_whitespace())) {
        reader.problem(name, "it holds only separators; give at least one value");
    }
    reader.list(name)
}

/// An agent that holds a snapshot has shown that its way to the server works.
pub fn refuse_plain_grpc(reader: &mut Reader) {
    if let Some(problem) = go_settings::plain_grpc_problem(reader).filter(|_| !verify::has_cache(&state_dir(reader))) {
        reader.problem("SERVER_URL", problem);
    }
}

fn route(reader: &mut Reader) -> Option<Route> {
    refuse_plain_grpc(reader);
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
    let authorization = reader.convert("API_KEY", |key| {
        let value = HeaderValue::try_from(format!("Bearer {key}")).ok();
        let mut value = value
            .filter(|_| key.bytes().all(|byte| byte.is_ascii_graphic()))
            .ok_or("it holds spaces or unusual characters; copy the key exactly as it was printed")?;
        value.set_sensitive(true);
        Ok::<_, &str>(value)
    });
    Some(Route { url: url?, authorization: authorization?, proxy, certificates })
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

pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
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
    let proxy = url.and_then(|url| Proxy::all(url).ok());
    if proxy.is_none() {
        let remedy =
            "write it like http://user:password@proxy:3128, and percent-encode special characters in the password";
        reader.problem(name, format!("this is not an HTTP proxy's address; {remedy}"));
    }
    Some(proxy?.no_proxy(exceptions.as_deref().and_then(NoProxy::from_string)))
}

fn certificates(path: &Path) -> Result<Vec<Certificate>, String> {
    let bundle =
        Certificate::pem_slice_iter(text::read(path, MAX_CA_FILE_BYTES)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    bundle.ok().filter(|bundle| !bundle.is_empty()).ok_or_else(|| {
        format!("{} holds no readable certificate; give a PEM file with BEGIN CERTIFICATE blocks", path.display())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::enforce::nftables::firewall::{Policy, policy};
    use crate::verify::testing::key;

    fn read(changes: &[(&str, &str)]) -> Result<(SyncSettings, Policy), String> {
        let keys = format!("{},{}", key(1).public(), key(2).public());
        let good = [
            ("GRPC_SERVER", "tyler.example.com:443"),
            ("API_KEY", "k"),
            ("SERVER_PUBLIC_KEY", &keys),
            ("NFT_PORT", "8920"),
        ];
        let mut reader = Reader::from_pairs(&SETTINGS, &[&good, changes].concat());
        let settings = sync(&mut reader).zip(policy(&mut reader));
        reader.finish().map(|()| settings.unwrap()).map_err(|problems| problems.to_string())
    }

    #[test]
    fn the_go_agents_settings_keep_their_meaning() {
        let (sync, policy) = read(&[]).unwrap();
        assert_eq!((sync.route.url.as_str(), sync.state.anchor.keys.len()), ("https://tyler.example.com/", 2));
        let host = policy.host.unwrap();
        assert_eq!(
            (host.table.to_string(), host.chain, host.set),
            ("inet filter".into(), "allowlist_8920".into(), None)
        );
    }

    #[test]
    fn what_the_go_agent_assumed_is_asked_for_line_by_line() {
        let plain = [("DEV_ALLOW_INSECURE_GRPC", "true"), ("STATE_DIR", "/nonexistent")];
        let others =
            [("GRPC_SERVER", "localhost:9090"), ("NFT_PORT", ""), ("ALWAYS_ALLOW_IPS", "10.0.0.5/24, 10.1.0.1")];
        let problems = read(&[&plain[..], &others].concat()).err().unwrap();
        for line in ["SERVER_URL=http://localhost:8080", "NFT_PORTS=8920", "ALWAYS_ALLOW_IPS=10.0.0.0/24,10.1.0.1"] {
            assert!(problems.contains(&format!("write {line}")), "{problems}");
        }
        assert!(read(&plain).is_ok());
        assert!(read(&[("SERVER_PUBLIC_KEY", "")]).err().unwrap().contains("key show"));
    }

    #[test]
    fn a_star_in_no_proxy_covers_addresses_too() {
        let settings = [("SERVER_URL", "https://192.0.2.1"), ("HTTPS_PROXY", "proxy:3128"), ("NO_PROXY", "a.test, *")];
        assert!(read(&settings).unwrap().0.route.proxy.is_none());
    }

    #[test]
    fn plain_http_beyond_loopback_needs_consent() {
        let remote = ("SERVER_URL", "http://127.0.0.1.example.com");
        assert!(read(&[remote]).err().unwrap().contains("ALLOW_HTTP"));
        assert!(read(&[remote, ("ALLOW_HTTP", "true")]).is_ok());
        for url in ["http://localhost:8080", "http://127.0.0.1", "http://[::1]:8080"] {
            let (sync, _) = read(&[("SERVER_URL", url), ("HTTP_PROXY", "proxy.example.com:3128")]).unwrap();
            assert!(sync.route.proxy.is_none());
        }
    }

    #[test]
    fn a_password_that_would_turn_the_proxys_user_into_its_host_is_refused() {
        for password in ["12/x", "12?x", "12#x"] {
            let proxy = format!("http://me:{password}@proxy.example.com:3128");
            assert!(read(&[("HTTPS_PROXY", &proxy)]).err().unwrap().contains("percent-encode"));
        }
        assert!(read(&[("HTTPS_PROXY", "http://me:12%2Fx@proxy.example.com:3128")]).is_ok());
    }

    #[test]
    fn every_bad_setting_is_named_at_once_and_no_secret_is_shown() {
        let bad = [
            ("SERVER_URL", "https://me:hunter2@tyler.example.com"),
            ("API_KEY", "hunter2 hunter2"),
            ("HTTPS_PROXY", "socks5://me:hunter2@proxy.example.com"),
            ("SERVER_PUBLIC_KEY", ","),
            ("CA_FILE", "/dev/null"),
            ("TRANSPORT", "grpc"),
            ("ENSURE_INTERVAL_SECONDS", "0"),
            ("NFT_PORT", "ssh"),
            ("NFT_TABLE", "inet tyler"),
            ("NFT_CHAIN", "a b"),
            ("NFT_SET", "1st"),
            ("ALWAYS_ALLOW_IPS", "::/0"),
            ("ALWAYS_ALLOW_INTERFACES", "*"),
        ];
        let problems = read(&bad).err().unwrap();
        assert!(bad.iter().all(|(name, _)| problems.contains(&format!("{name}: "))), "{problems}");
        assert!(!problems.contains("hunter2"));
    }
}
