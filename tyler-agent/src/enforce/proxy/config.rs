//! The configuration file: its shape, its limits, and errors that name the line.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::{self, Display};
use std::fs::File;
use std::io::Read;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::DnsName;
use serde::Deserialize;
use toml::Spanned;
use tyler_settings::countries;
use tyler_spec::{ListName, Range};

use super::backends::Backends;

const MAX_FILE_BYTES: u64 = 1 << 20;
pub const MAX_LISTENERS: usize = 64;
const MAX_SECONDS: u64 = 7 * 24 * 3600;
const MAX_CONNECTIONS: u64 = 1_000_000;

/// A listener's routes by host name, in lower case and without a final dot.
pub type Routes = HashMap<String, Arc<Route>>;

pub struct Rules {
    pub listeners: BTreeMap<SocketAddr, Routes>,
    /// The lists that routes use.
    pub lists: BTreeSet<ListName>,
    pub backends: Backends,
    /// The local ranges and those of the blocked countries, merged.
    pub blocked: Vec<Range>,
    pub timeouts: Timeouts,
    pub max_connections: usize,
    pub max_connections_per_source: usize,
}

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub connect: Duration,
    pub idle: Duration,
    pub drain: Duration,
}

pub struct Route {
    pub hostname: String,
    pub backend: Backend,
    /// None for a public route.
    pub list: Option<ListName>,
    pub proxy_protocol: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Backend {
    Address(SocketAddr),
    /// `name:port`, looked up for each connection.
    Named(String),
}

impl Display for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(formatter),
            Self::Named(name) => name.fmt(formatter),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenFile {
    connect_timeout_seconds: Option<Spanned<u64>>,
    idle_timeout_seconds: Option<Spanned<u64>>,
    drain_timeout_seconds: Option<Spanned<u64>>,
    max_connections: Option<Spanned<u64>>,
    max_connections_per_source: Option<Spanned<u64>>,
    #[serde(default)]
    blocked_ranges: Vec<Range>,
    #[serde(default)]
    blocked_countries: Vec<Spanned<String>>,
    geoip_db: Option<Spanned<PathBuf>>,
    listeners: Spanned<Vec<WrittenListener>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenListener {
    addr: Spanned<String>,
    #[serde(default)]
    routes: Vec<WrittenRoute>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRoute {
    hostname: Spanned<String>,
    backend: Spanned<String>,
    list: Option<ListName>,
    #[serde(default)]
    public: bool,
    #[serde(default)]
    proxy_protocol: bool,
}

struct Fault {
    offset: usize,
    message: String,
}

fn fault<T>(place: &Spanned<T>, message: impl Display) -> Fault {
    Fault { offset: place.span().start, message: message.to_string() }
}

impl Rules {
    /// The routes that have a list, like `media.example.com:443@default`, in no order.
    pub fn guards(&self) -> Vec<String> {
        let guard = |port, route: &Route| Some(format!("{}:{port}@{}", route.hostname, route.list.as_ref()?));
        let by_listener = self.listeners.iter();
        by_listener.flat_map(|(at, routes)| routes.values().filter_map(move |route| guard(at.port(), route))).collect()
    }

    /// Reads the file and the GeoIP file that it names, and looks up the backends' names.
    pub fn load(file: &Path) -> Result<Self, String> {
        let (mut text, shown) = (String::new(), file.display());
        File::open(file)
            .and_then(|opened| opened.take(MAX_FILE_BYTES + 1).read_to_string(&mut text))
            .map_err(|error| format!("cannot read {shown}: {error}; check the path and its permissions"))?;
        if text.len() as u64 > MAX_FILE_BYTES {
            return Err(format!("{shown} is larger than 1 MiB; shorten it"));
        }
        Self::parse(&text, file.parent().unwrap_or(file)).map_err(|error| format!("{shown}, {error}"))
    }

    pub fn route(&self, listener: SocketAddr, hostname: &str) -> Option<&Arc<Route>> {
        self.listeners.get(&listener)?.get(hostname)
    }

    /// A relative `geoip_db` is looked for in `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let written = toml::from_str::<WrittenFile>(text).map_err(|error| Fault {
            offset: error.span().map_or(0, |span| span.start),
            message: error.message().into(),
        });
        written.and_then(|written| written.check(folder)).map_err(|Fault { offset, message }| {
            format!("line {}: {message}", 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count())
        })
    }
}

impl WrittenFile {
    fn check(self, folder: &Path) -> Result<Rules, Fault> {
        if !(1..=MAX_LISTENERS).contains(&self.listeners.get_ref().len()) {
            return Err(fault(&self.listeners, format!("give from 1 to {MAX_LISTENERS} [[listeners]]")));
        }
        let mut listeners = BTreeMap::new();
        for listener in self.listeners.get_ref() {
            if listeners.insert(listener.address()?, listener.routes()?).is_some() {
                return Err(fault(&listener.addr, "another listener has this addr; put their routes under one"));
            }
        }
        let seconds = |written, default, lowest| number(written, default, lowest, MAX_SECONDS).map(Duration::from_secs);
        let count = |written, default| number(written, default, 1, MAX_CONNECTIONS).map(|count| count as usize);
        Ok(Rules {
            timeouts: Timeouts {
                connect: seconds(&self.connect_timeout_seconds, 5, 1)?,
                idle: seconds(&self.idle_timeout_seconds, 600, 1)?,
                drain: seconds(&self.drain_timeout_seconds, 10, 0)?,
            },
            max_connections: count(&self.max_connections, 10_000)?,
            max_connections_per_source: count(&self.max_connections_per_source, 256)?,
            blocked: Range::merged(self.country_ranges(folder)?.into_iter().chain(self.blocked_ranges)),
            lists: listeners.values().flat_map(Routes::values).filter_map(|route| route.list.clone()).collect(),
            backends: Backends::of(&listeners),
            listeners,
        })
    }

    /// Only the blocked countries are kept, so a connection costs no database lookup.
    fn country_ranges(&self, folder: &Path) -> Result<Vec<Range>, Fault> {
        let Some(first) = self.blocked_countries.first() else { return Ok(Vec::new()) };
        let file = self.geoip_db.as_ref();
        let file = file.ok_or_else(|| fault(first, "countries need a MaxMind database; name one in geoip_db"))?;
        let names = |code: &Spanned<String>, country: &str| code.get_ref().eq_ignore_ascii_case(country);
        let is_blocked = |country: &str| self.blocked_countries.iter().any(|code| names(code, country));
        let found = countries::read(&folder.join(file.get_ref()), is_blocked).map_err(|error| {
            fault(file, format!("geoip_db cannot be used: {error}; name a MaxMind country database"))
        })?;
        match self.blocked_countries.iter().find(|code| !found.keys().any(|country| names(code, country))) {
            Some(code) => {
                Err(fault(code, format!("geoip_db has no country {:?}; give a code such as GB", code.get_ref())))
            }
            None => Ok(found.into_values().flatten().collect()),
        }
    }
}

fn number(written: &Option<Spanned<u64>>, default: u64, lowest: u64, highest: u64) -> Result<u64, Fault> {
    match written {
        None => Ok(default),
        Some(number) if (lowest..=highest).contains(number.get_ref()) => Ok(*number.get_ref()),
        Some(number) => Err(fault(number, format!("give a number from {lowest} to {highest}"))),
    }
}

impl WrittenListener {
    fn address(&self) -> Result<SocketAddr, Fault> {
        let text = self.addr.get_ref();
        let address = match text.strip_prefix(':') {
            Some(port) => port.parse().ok().map(|port: u16| (Ipv6Addr::UNSPECIFIED, port).into()),
            None => text.parse().ok(),
        };
        address
            .filter(|address: &SocketAddr| address.port() != 0)
            .ok_or_else(|| fault(&self.addr, format!("addr {text:?} will not do; write :443 or 192.0.2.1:443")))
    }

    fn routes(&self) -> Result<Routes, Fault> {
        if self.routes.is_empty() {
            return Err(fault(&self.addr, "this listener has no routes; add [[listeners.routes]] below it"));
        }
        let mut routes = Routes::new();
        for written in &self.routes {
            let route = written.check()?;
            if let Some(earlier) = routes.insert(route.hostname.clone(), Arc::new(route)) {
                let message = format!("this listener already has a route for {}; remove one", earlier.hostname);
                return Err(fault(&written.hostname, message));
            }
        }
        Ok(routes)
    }
}

impl WrittenRoute {
    fn check(&self) -> Result<Route, Fault> {
        let (hostname, backend) = (self.hostname.get_ref(), self.backend.get_ref());
        if !is_name(hostname) {
            let remedy = "give one exact name in ASCII, with no port or wildcard";
            return Err(fault(&self.hostname, format!("hostname {hostname:?} will not do; {remedy}")));
        }
        if self.public == self.list.is_some() {
            return Err(fault(
                &self.hostname,
                format!("give {hostname} exactly one of list = \"NAME\" and public = true"),
            ));
        }
        let backend = parse_backend(backend).ok_or_else(|| {
            fault(
                &self.backend,
                format!("backend {backend:?} will not do; write 127.0.0.1:8920, [::1]:8920 or name:8920"),
            )
        })?;
        Ok(Route {
            hostname: canonical(hostname),
            backend,
            list: self.list.clone(),
            proxy_protocol: self.proxy_protocol,
        })
    }
}

fn parse_backend(text: &str) -> Option<Backend> {
    let (host, port) = text.rsplit_once(':')?;
    port.parse::<u16>().ok().filter(|port| *port != 0)?;
    text.parse().map(Backend::Address).ok().or_else(|| is_name(host).then(|| Backend::Named(text.into())))
}

fn is_name(text: &str) -> bool {
    DnsName::try_from(text).is_ok()
}

/// The one spelling under which a name is routed.
pub fn canonical(hostname: &str) -> String {
    hostname.strip_suffix('.').unwrap_or(hostname).to_ascii_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "[[listeners]]\naddr = ':443'\n[[listeners.routes]]\nhostname = 'a.example.com'\n\
                        backend = '127.0.0.1:8920'\nlist = 'default'\n";

    #[test]
    fn the_example_file_is_accepted() {
        let rules = Rules::parse(include_str!("../../../../examples/proxy.toml"), Path::new("")).unwrap();
        let routes = &rules.listeners[&"[::]:443".parse().unwrap()];
        assert!(routes["media.example.com"].list.is_some() && routes["www.example.com"].list.is_none());
    }

    #[test]
    fn a_bad_file_is_refused_with_its_line() {
        let twin = "[[listeners.routes]]\nhostname = 'A.Example.com.'\nbackend = 'media:1'\npublic = true";
        for (text, line, words) in [
            (GOOD.replace("list =", "lists ="), 6, "unknown field `lists`"),
            (GOOD.replace("list = 'default'", ""), 4, "exactly one"),
            (GOOD.replace("list = 'default'", "public = false"), 4, "exactly one"),
            (format!("{GOOD}public = true"), 4, "exactly one"),
            (format!("{GOOD}{twin}"), 8, "already has a route"),
            (format!("{GOOD}{GOOD}"), 8, "another listener"),
            (format!("{GOOD}[[listeners]]\naddr = ':444'"), 8, "no routes"),
            (GOOD.replace(":8920", ""), 5, "backend"),
            (GOOD.replace(":8920", ":0"), 5, "backend"),
            (GOOD.replace("127.0.0.1", "127.0.0.256"), 5, "backend"),
            (GOOD.replace("127.0.0.1", "https://media"), 5, "backend"),
            (GOOD.replace("a.example", "*.example"), 4, "wildcard"),
            (GOOD.replace(":443", "443"), 2, "addr"),
            (GOOD.replace("default", "No Such"), 6, "list"),
            (format!("\nmax_connections = 0\n{GOOD}"), 2, "from 1 to"),
            (format!("\nblocked_ranges = ['nonsense']\n{GOOD}"), 2, "nonsense"),
            (format!("\nblocked_countries = ['SE']\n{GOOD}"), 2, "geoip_db"),
            (format!("blocked_countries = ['SE']\ngeoip_db = 'missing'\n{GOOD}"), 2, "cannot be used"),
            (String::new(), 1, "listeners"),
        ] {
            let error = Rules::parse(&text, Path::new("")).err().unwrap();
            assert!(error.starts_with(&format!("line {line}: ")) && error.contains(words), "{error} for {text}");
        }
    }
}
