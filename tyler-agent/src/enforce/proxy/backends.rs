//! Which routes lead to one backend, however each spells it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use tyler_spec::ListName;

use super::config::{Backend, Route, Routes, canonical};

/// For all names together: a resolver that is away must not hold back a start or a reload.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
const LOOKUP_THREADS: usize = 8;
const MAX_WARNINGS: usize = 10;

/// One route with its listener for each list. None, the public, comes first.
type RoutesByList = BTreeMap<Option<ListName>, (SocketAddr, Arc<Route>)>;

pub struct Backends {
    /// What each written backend stands for. Two that share a target are one backend.
    targets: HashMap<Backend, Arc<[Backend]>>,
    routes_to: BTreeMap<Backend, RoutesByList>,
    pub warnings: Vec<String>,
}

impl Backends {
    /// Blocks while it looks names up.
    pub fn of(listeners: &BTreeMap<SocketAddr, Routes>) -> Self {
        let mut routes = Vec::new();
        for (listener, by_name) in listeners {
            routes.extend(by_name.values().map(|route| (*listener, route)));
        }
        // The same file must give the same warnings.
        routes.sort_by_key(|(listener, route)| (*listener, &route.hostname));
        let found = look_up(routes.iter().map(|(_, route)| &route.backend));
        let (mut targets, mut routes_to) = (HashMap::new(), BTreeMap::<Backend, RoutesByList>::new());
        for (listener, route) in routes {
            let of_route = targets.entry(route.backend.clone()).or_insert_with(|| targets_of(&route.backend, &found));
            for target in of_route.iter() {
                let by_list = routes_to.entry(target.clone()).or_default();
                by_list.entry(route.list.clone()).or_insert_with(|| (listener, route.clone()));
            }
        }
        Self { warnings: warnings(&routes_to), targets, routes_to }
    }

    pub fn targets(&self, backend: &Backend) -> Arc<[Backend]> {
        self.targets.get(backend).cloned().unwrap_or_default()
    }

    /// The lists of the routes that lead to any of `targets`. None is a public route.
    pub fn lists_for(&self, targets: &[Backend]) -> Vec<Option<ListName>> {
        let lists = targets.iter().filter_map(|target| self.routes_to.get(target)).flat_map(BTreeMap::keys);
        lists.collect::<BTreeSet<_>>().into_iter().cloned().collect()
    }
}

/// The addresses of those names that resolve in time.
fn look_up<'a>(backends: impl Iterator<Item = &'a Backend>) -> HashMap<String, Vec<SocketAddr>> {
    let names = backends.filter_map(|backend| match backend {
        Backend::Named(name) => Some(name.clone()),
        Backend::Address(_) => None,
    });
    let names = Vec::from_iter(names.collect::<BTreeSet<_>>());
    let (sender, answers) = mpsc::channel();
    for share in names.chunks(names.len().div_ceil(LOOKUP_THREADS).max(1)) {
        let (share, sender) = (share.to_vec(), sender.clone());
        // Without a thread, these names are compared by their spelling alone.
        _ = thread::Builder::new().spawn(move || {
            share.into_iter().try_for_each(|name| {
                let addresses = name.to_socket_addrs().map(Vec::from_iter).unwrap_or_default();
                sender.send((name, addresses))
            })
        });
    }
    drop(sender);
    let end = Instant::now() + LOOKUP_TIMEOUT;
    std::iter::from_fn(|| answers.recv_timeout(end.saturating_duration_since(Instant::now())).ok()).collect()
}

fn targets_of(backend: &Backend, found: &HashMap<String, Vec<SocketAddr>>) -> Arc<[Backend]> {
    let name = match backend {
        Backend::Address(address) => return [target_at(*address)].into(),
        Backend::Named(name) => name,
    };
    let spelling = name.rsplit_once(':').and_then(|(host, port)| Some((canonical(host), port.parse::<u16>().ok()?)));
    let spelling = spelling.map(|(host, port)| match host.as_str() {
        "localhost" => target_at((Ipv4Addr::LOCALHOST, port).into()),
        _ => Backend::Named(format!("{host}:{port}")),
    });
    found.get(name).into_iter().flatten().copied().map(target_at).chain(spelling).collect()
}

/// All of this host's addresses count as one, since a service often listens on them all.
fn target_at(mut address: SocketAddr) -> Backend {
    address.set_ip(address.ip().to_canonical());
    if address.ip().is_loopback() || address.ip().is_unspecified() || is_own(address) {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    Backend::Address(address)
}

/// The kernel reaches an address of its own from that same address. Connecting a UDP socket sends nothing.
fn is_own(address: SocketAddr) -> bool {
    let any: SocketAddr =
        if address.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let source = UdpSocket::bind(any).and_then(|socket| socket.connect(address).and_then(|()| socket.local_addr()));
    source.is_ok_and(|source| source.ip() == address.ip())
}

fn warnings(routes_to: &BTreeMap<Backend, RoutesByList>) -> Vec<String> {
    let describe = |(listener, route): &(SocketAddr, Arc<Route>)| {
        let access = route.list.as_ref().map_or("public".into(), |list| format!("list {}", list.as_str()));
        format!("{} ({access}, {listener} to {})", route.hostname, route.backend)
    };
    let mut pairs = BTreeSet::new();
    for by_list in routes_to.values() {
        let mut routes = by_list.values().map(describe);
        let Some(first) = routes.next() else { continue };
        pairs.extend(routes.map(|other| format!("{first} and {other}")));
    }
    let warning = |pair| {
        format!(
            "{pair} share a backend, so a visitor of one can ask it for the other with a Host header; \
             give each a backend on its own port, or give both the same list"
        )
    };
    let more = (pairs.len() > MAX_WARNINGS).then(|| {
        format!("{} more pairs of routes share a backend; mend the others to see them", pairs.len() - MAX_WARNINGS)
    });
    pairs.iter().take(MAX_WARNINGS).map(warning).chain(more).collect()
}

#[cfg(test)]
mod tests {
    use super::super::config::Rules;
    use super::*;

    #[test]
    fn a_name_that_does_not_resolve_is_compared_by_its_spelling() {
        let targets = |name: &str| targets_of(&Backend::Named(name.into()), &HashMap::new());
        assert!(targets("Media.internal.:08920") == targets("media.internal:8920"));
        assert!(targets("media.internal:8921") != targets("media.internal:8920"));
        assert!(*targets("LocalHost.:1") == [target_at("[::1]:1".parse().unwrap())]);
    }

    #[test]
    fn the_warnings_are_bounded() {
        let route = |number| format!("{{ hostname = 'n{number}.test', backend = '127.0.0.1:1', list = 'l{number}' }},");
        let text = format!("listeners = [{{ addr = ':443', routes = [{}] }}]", (0..14).map(route).collect::<String>());
        let warnings = Rules::parse(&text, "".as_ref()).unwrap().backends.warnings;
        assert!(warnings.len() == MAX_WARNINGS + 1 && warnings[MAX_WARNINGS].starts_with("3 more"));
    }
}
