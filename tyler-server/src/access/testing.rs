//! A state and a clock to run operations against.

use std::net::IpAddr;

use tyler_spec::{ListName, Range};

use super::time::{DAY, MINUTE, Seconds};
use super::{Actor, Change, Edit, Email, NewRange, Policy, Refusal, State, TokenHash};

pub struct World {
    pub state: State,
    pub policy: Policy,
    pub now: Seconds,
    /// Every change so far.
    pub changes: Vec<Change>,
}

impl World {
    /// Holds the list `default`, [`member`] and [`other`].
    pub fn new() -> Self {
        let policy = Policy {
            admins: [].into(),
            admin_source: super::AdminSource::Settings,
            link_lifetime: 15 * MINUTE,
            standing_lifetime: 90 * DAY,
            request_lifetime: 60 * MINUTE,
            ipv6_prefix: 64,
            max_networks: 10,
            provider: None,
            servers_lifetime: None,
            has_mail: true,
            needs_admin_passkey: false,
        };
        let mut world = Self { state: State::default(), policy, now: 1_800_000_000, changes: Vec::new() };
        world.run(|edit| edit.add_list(ListName::default()).and(edit.add_members([member(), other()]))).unwrap();
        world
    }

    pub fn run<T>(&mut self, operation: impl FnOnce(&mut Edit) -> Result<T, Refusal>) -> Result<T, Refusal> {
        let mut edit = Edit::new(&self.state, &self.policy, self.now, Actor::server());
        let outcome = operation(&mut edit)?;
        let (changes, last_id) = edit.finish();
        self.state.last_id = last_id;
        self.changes.extend(changes.iter().cloned());
        changes.into_iter().for_each(|change| self.state.apply(change));
        Ok(outcome)
    }

    pub fn apply<T>(&mut self, operation: impl FnOnce(&mut Edit) -> T) -> T {
        self.run(|edit| Ok(operation(edit))).unwrap()
    }

    pub fn wait(&mut self, seconds: Seconds) {
        self.now += seconds;
        self.apply(|edit| edit.sweep(usize::MAX));
    }

    pub fn admits(&self, address: &str) -> bool {
        self.state.grants.values().any(|grant| grant.admits(self.now) && grant.cidr.contains(ip(address)))
    }
}

pub fn member() -> Email {
    "member@example.com".parse().unwrap()
}

pub fn other() -> Email {
    "other@example.com".parse().unwrap()
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn range(text: &str) -> Range {
    text.parse().unwrap()
}

pub fn hash(text: &str) -> TokenHash {
    TokenHash(text.into())
}

pub fn new_range(cidr: &str, seconds: Option<Seconds>) -> NewRange {
    NewRange { cidr: range(cidr), list: ListName::default(), seconds, label: String::new(), agent: None }
}
