//! The check that keeps a first start from shutting out whoever is connected by SSH.

mod connections;
mod route;

use std::net::IpAddr;

use tyler_spec::{Coverage, Verified};

use crate::firewall::Policy;
use crate::guard::Protocol;

const MAX_NAMED: usize = 10;

/// An open connection to an SSH port.
pub struct Login {
    address: IpAddr,
    port: u16,
    interface: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "this first start would shut out {0}, now connected by SSH, so no rule was written and the ports are NOT guarded. \
     Check that the address is yours, then do one of these and start again: \
     (1) authorize it, on the server's page or with `tyler-server grant add ADDRESS --list LIST`; \
     (2) put it in ALWAYS_ALLOW_IPS, or its interface in ALWAYS_ALLOW_INTERFACES; \
     (3) set ALLOW_LOCKOUT=true to shut it out"
)]
pub struct Lockout(String);

pub fn logins() -> Vec<Login> {
    let login = |(address, port)| Login { address, port, interface: route::interface_towards(address) };
    connections::to_ssh().into_iter().map(login).collect()
}

/// Fails if any of `logins` could not connect again once `snapshot` is enforced.
pub fn check(logins: &[Login], policy: &Policy, snapshot: Option<&Verified>, now: u64) -> Result<(), Lockout> {
    let shut_out = logins.iter().filter(|login| !login.is_exempt(policy) && login.is_refused(policy, snapshot, now));
    let named: Vec<_> =
        shut_out.take(MAX_NAMED).map(|login| format!("{} (port {})", login.address, login.port)).collect();
    if named.is_empty() { Ok(()) } else { Err(Lockout(named.join(", "))) }
}

impl Login {
    fn is_exempt(&self, policy: &Policy) -> bool {
        let is_allowed = |name: &str| {
            let matches =
                |pattern: &String| pattern.strip_suffix('*').map_or(name == pattern, |stem| name.starts_with(stem));
            name == "lo" || policy.always_allowed_interfaces.iter().any(matches)
        };
        self.address.is_loopback()
            || policy.always_allowed.iter().any(|range| range.contains(self.address))
            || self.interface.as_deref().is_some_and(is_allowed)
    }

    fn is_refused(&self, policy: &Policy, snapshot: Option<&Verified>, now: u64) -> bool {
        let guards: Vec<_> = (policy.guards.iter())
            .filter(|guard| (guard.ports.first..=guard.ports.last).contains(&self.port))
            .filter(|guard| guard.protocol != Some(Protocol::Udp))
            .collect();
        let entries = guards.iter().flat_map(|guard| snapshot.map_or(&[][..], |held| held.list(guard.list.as_str())));
        let own = entries.filter(|entry| entry.cidr.contains(self.address)).copied();
        !guards.is_empty() && !Coverage::of(own, now).admits(self.address, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{NOW, entry, policy, snapshot};

    #[test]
    fn only_a_live_grant_on_a_list_that_guards_the_port_prevents_a_lockout() {
        let logins = [Login { address: [203, 0, 113, 47].into(), port: 22, interface: Some("eth0".into()) }];
        let held = snapshot(&[
            ("default", &[entry("203.0.113.0/24", None)]),
            ("ended", &[entry("203.0.113.47", Some(NOW))]),
            ("ssh", &[entry("203.0.113.48", None)]),
        ]);
        for (guards, is_safe) in [
            ("22", true),
            ("22@ssh,20-30/tcp", true),
            ("22/udp@ssh,23@ssh", true),
            ("22@ssh,8920", false),
            ("20-30@ended", false),
            ("22/tcp@ssh,22/udp", false),
        ] {
            let verdict = check(&logins, &policy(&[("NFT_PORTS", guards)]), Some(&held), NOW);
            assert_eq!(verdict.is_ok(), is_safe, "{guards}");
        }
    }
}
