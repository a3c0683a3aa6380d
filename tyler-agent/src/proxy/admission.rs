//! Who gets in, and who may stay. The rules and the open connections are one value behind one lock, so a connection
//! is either judged by a new snapshot or found by the sweep that comes with it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};
use tokio::sync::oneshot;
use tyler_spec::{Coverage, Range, Verified};

use super::config::{Route, Rules, Timeouts};
use super::refusals::Refusal;

/// What a snapshot says, in the form that is quick to ask.
#[derive(Default)]
pub struct Grants {
    lists: HashMap<String, Coverage>,
    blocked: Vec<Range>,
}

impl Grants {
    pub fn of(snapshot: &Verified) -> Self {
        // Ended entries are kept, so that a clock that is set back needs no new snapshot.
        let cover = |name: &str| (name.to_owned(), Coverage::of(snapshot.list(name).iter().copied(), 0));
        Self {
            lists: snapshot.list_names().map(cover).collect(),
            blocked: Range::merged(snapshot.blocked().iter().copied()),
        }
    }
}

struct Policy {
    rules: Rules,
    grants: Grants,
    always_allowed: Vec<Range>,
}

fn holds(merged: &[Range], address: IpAddr) -> bool {
    !Range::from(address).overlapping(merged).is_empty()
}

impl Policy {
    fn blocks(&self, address: IpAddr) -> bool {
        (holds(&self.grants.blocked, address) || holds(&self.rules.blocked, address))
            && !holds(&self.always_allowed, address)
    }

    fn route(&self, visitor: &Visitor, hostname: &str, now: u64) -> Result<&Arc<Route>, Refusal> {
        if self.blocks(visitor.address) {
            return Err(Refusal::Blocked);
        }
        let routes = self.rules.listeners.get(&visitor.listener);
        let route = routes.and_then(|routes| routes.get(hostname)).ok_or(Refusal::NoRoute)?;
        let is_on = |list: &str| self.grants.lists.get(list).is_some_and(|list| list.admits(visitor.address, now));
        let is_admitted = route.list.as_ref().is_none_or(|list| is_on(list.as_str()));
        if is_admitted || holds(&self.always_allowed, visitor.address) { Ok(route) } else { Err(Refusal::NotOnList) }
    }
}

struct Visitor {
    address: IpAddr,
    listener: SocketAddr,
    /// Dropping this closes the connection.
    _leave: oneshot::Sender<()>,
}

/// One IPv6 customer has a whole /64.
fn source_of(address: IpAddr) -> Range {
    Range::around(address, 64)
}

pub struct Admission {
    policy: Policy,
    /// How many connections the limit on open files leaves room for.
    room: usize,
    accepted: u64,
    /// Those that have not named a host yet, oldest first.
    waiting: BTreeMap<u64, Visitor>,
    routed: HashMap<u64, (Visitor, Arc<Route>)>,
    per_source: HashMap<Range, usize>,
}

pub struct SharedAdmission(Mutex<Admission>);

impl SharedAdmission {
    pub fn new(rules: Rules, always_allowed: &[Range], room: usize) -> Self {
        let always_allowed = Range::merged(always_allowed.iter().copied());
        Self(Mutex::new(Admission {
            policy: Policy { rules, grants: Grants::default(), always_allowed },
            room,
            accepted: 0,
            waiting: BTreeMap::new(),
            routed: HashMap::new(),
            per_source: HashMap::new(),
        }))
    }

    pub fn lock(&self) -> MutexGuard<'_, Admission> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Admission {
    pub fn rules(&self) -> &Rules {
        &self.policy.rules
    }

    pub fn open(&self) -> usize {
        self.waiting.len() + self.routed.len()
    }

    pub fn capacity(&self) -> usize {
        self.rules().max_connections.min(self.room)
    }

    /// Gives a connection its number, and a channel that ends when it must close. Pair it with [`Self::leave`].
    pub fn arrive(&mut self, listener: SocketAddr, address: IpAddr) -> Result<(u64, oneshot::Receiver<()>), Refusal> {
        if self.policy.blocks(address) {
            return Err(Refusal::Blocked);
        }
        let source = source_of(address);
        if self.per_source.get(&source).is_some_and(|open| *open >= self.rules().max_connections_per_source) {
            return Err(Refusal::SourceFull);
        }
        // Silent strangers must not be able to hold every place, so the oldest of them gives way.
        if self.open() >= self.capacity() {
            self.waiting.pop_first().ok_or(Refusal::Full)?;
        }
        *self.per_source.entry(source).or_default() += 1;
        self.accepted += 1;
        let (leave, dismissed) = oneshot::channel();
        self.waiting.insert(self.accepted, Visitor { address, listener, _leave: leave });
        Ok((self.accepted, dismissed))
    }

    pub fn admit(&mut self, number: u64, hostname: &str, now: u64) -> Result<(Arc<Route>, Timeouts), Refusal> {
        let route = self.policy.route(self.waiting.get(&number).ok_or(Refusal::Dismissed)?, hostname, now)?.clone();
        self.routed.extend(self.waiting.remove(&number).map(|visitor| (number, (visitor, route.clone()))));
        Ok((route, self.rules().timeouts))
    }

    pub fn leave(&mut self, number: u64, address: IpAddr) {
        if self.routed.remove(&number).is_none() {
            self.waiting.remove(&number);
        }
        if let Entry::Occupied(mut open) = self.per_source.entry(source_of(address)) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }

    pub fn replace_grants(&mut self, grants: Grants, now: u64) {
        self.policy.grants = grants;
        self.sweep(now);
    }

    pub fn replace_rules(&mut self, rules: Rules, now: u64) {
        self.policy.rules = rules;
        self.sweep(now);
    }

    /// Closes each connection that would be refused if it came now.
    pub fn sweep(&mut self, now: u64) {
        self.waiting.retain(|_, visitor| !self.policy.blocks(visitor.address));
        self.routed.retain(|_, (visitor, route)| self.policy.route(visitor, &route.hostname, now).is_ok());
    }

    /// The listeners, routes and counts, for `status`.
    pub fn details(&self) -> [(&'static str, Value); 4] {
        let mut open: HashMap<(SocketAddr, &str), usize> = HashMap::new();
        for (visitor, route) in self.routed.values() {
            *open.entry((visitor.listener, &route.hostname)).or_default() += 1;
        }
        let mut routes = Vec::new();
        for (listener, by_name) in &self.rules().listeners {
            routes.extend(by_name.iter().collect::<BTreeMap<_, _>>().into_iter().map(|(hostname, route)| {
                json!({
                    "listener": listener,
                    "hostname": hostname,
                    "backend": route.backend.to_string(),
                    "list": route.list,
                    "public": route.list.is_none(),
                    "open": open.get(&(*listener, hostname)).unwrap_or(&0),
                })
            }));
        }
        let connections = json!({
            "open": self.open(),
            "awaiting_hello": self.waiting.len(),
            "accepted": self.accepted,
            "limit": self.capacity(),
        });
        [
            ("enforcer", json!("proxy")),
            ("listeners", json!(self.rules().listeners.keys().collect::<Vec<_>>())),
            ("routes", routes.into()),
            ("connections", connections),
        ]
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;
    use crate::testing::{NOW, entry, snapshot};

    const NAME: &str = "a.example.com";

    fn admission(options: &str, always_allowed: &[Range]) -> SharedAdmission {
        let route = format!("{{ hostname = '{NAME}', backend = '127.0.0.1:1', list = 'default' }}");
        let text = format!("{options}\nlisteners = [{{ addr = ':443', routes = [{route}] }}]");
        SharedAdmission::new(Rules::parse(&text, "".as_ref()).unwrap(), always_allowed, 100)
    }

    fn arrive(admission: &mut Admission, address: &str) -> Result<(u64, oneshot::Receiver<()>), Refusal> {
        admission.arrive("[::]:443".parse().unwrap(), address.parse().unwrap())
    }

    fn grants(entries: &[tyler_spec::Entry]) -> Grants {
        Grants::of(&snapshot(&[("default", entries)]))
    }

    #[test]
    fn a_connection_lasts_exactly_as_long_as_some_grant_covers_it() {
        let shared = admission("", &[]);
        let mut admission = shared.lock();
        admission.replace_grants(grants(&[entry("192.0.2.1", Some(NOW + 5))]), NOW);
        let (number, mut dismissed) = arrive(&mut admission, "192.0.2.1").unwrap();
        assert!(admission.admit(number, NAME, NOW).is_ok());
        let both = [entry("192.0.2.1", Some(NOW + 5)), entry("192.0.2.0/24", Some(NOW + 9))];
        admission.replace_grants(grants(&both), NOW);
        admission.sweep(NOW + 8);
        assert_eq!(dismissed.try_recv(), Err(TryRecvError::Empty));
        admission.sweep(NOW + 9);
        assert_eq!(dismissed.try_recv(), Err(TryRecvError::Closed));
    }

    #[test]
    fn a_revoke_between_arrival_and_hello_holds() {
        let shared = admission("", &[]);
        let mut admission = shared.lock();
        admission.replace_grants(grants(&[entry("192.0.2.1", None)]), NOW);
        let (number, _dismissed) = arrive(&mut admission, "192.0.2.1").unwrap();
        admission.replace_grants(grants(&[]), NOW);
        assert_eq!(admission.admit(number, NAME, NOW).err(), Some(Refusal::NotOnList));
    }

    #[test]
    fn the_always_allowed_pass_blocks_and_lists() {
        let shared = admission("blocked_ranges = ['192.0.2.0/24']", &["192.0.2.1".parse().unwrap()]);
        let mut admission = shared.lock();
        let (number, _dismissed) = arrive(&mut admission, "192.0.2.1").unwrap();
        assert!(admission.admit(number, NAME, NOW).is_ok());
        assert_eq!(arrive(&mut admission, "192.0.2.2").err(), Some(Refusal::Blocked));
    }

    #[test]
    fn an_ipv6_network_is_one_source_and_leaving_frees_its_place() {
        let shared = admission("max_connections_per_source = 1", &[]);
        let mut admission = shared.lock();
        let (number, _dismissed) = arrive(&mut admission, "2001:db8::1").unwrap();
        assert_eq!(arrive(&mut admission, "2001:db8::2").err(), Some(Refusal::SourceFull));
        admission.leave(number, "2001:db8::1".parse().unwrap());
        assert!(admission.per_source.is_empty() && admission.open() == 0);
        for address in ["2001:db8::2", "2001:db8:0:1::1", "192.0.2.1", "192.0.2.2"] {
            assert!(arrive(&mut admission, address).is_ok());
        }
    }
}
