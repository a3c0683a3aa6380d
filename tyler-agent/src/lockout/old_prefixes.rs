//! Under release 0.1.0 a prefix of interfaces covered the uplink too, and that may be the owner's only way to SSH.
//!
//! After an upgrade by reboot no login is left to show it, so the last one on record stands in.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tyler_spec::Verified;

use crate::firewall::{Policy, Retained};
use crate::{clock, network};

/// Longer than a boot takes to bring up its other links after the first. An uplink that comes later is a new one.
const LINKS_COME_UP_IN: Duration = Duration::from_secs(120);

pub struct OldPrefixes {
    /// Whether a copy of that release's settings shows the prefixes. Without one they may be new, and have admitted
    /// nobody, so only the address of the last login is kept.
    are_recorded: bool,
    last_login: Option<IpAddr>,
    /// None until there is an uplink: after a power cut the router may take long.
    ends_at: Option<Instant>,
    has_retained: bool,
}

impl OldPrefixes {
    pub fn new(proven: &Policy, are_recorded: bool, last_login: Option<IpAddr>) -> Self {
        let Retained { interfaces, ranges, .. } = &proven.retained;
        let has_retained = if are_recorded { !interfaces.is_empty() } else { !ranges.is_empty() };
        Self { are_recorded, last_login, ends_at: None, has_retained }
    }

    /// Keeps in `proven` a way in by the `uplinks` that it covers, if the owner may need one. Returns the SSH ports on
    /// which it does.
    pub fn retain(
        &mut self,
        proven: &mut Policy,
        uplinks: &[String],
        ssh_ports: &BTreeSet<u16>,
        snapshot: Option<&Verified>,
    ) -> Vec<u16> {
        if !uplinks.is_empty() {
            self.ends_at.get_or_insert(Instant::now() + LINKS_COME_UP_IN);
        }
        let guarded: Vec<u16> =
            ssh_ports.iter().copied().filter(|port| proven.guards_on(*port).next().is_some()).collect();
        let is_admitted = |login| guarded.iter().all(|port| is_admitted(login, proven, *port, snapshot));
        if !self.has_retained && self.last_login.is_some_and(is_admitted) {
            // For good, or a revoke would open the uplink.
            self.ends_at = Some(Instant::now());
        }
        let covered = proven.covered_uplinks(uplinks);
        let has_other_way = self.last_login.and_then(network::interface_towards).is_some_and(|interface| {
            proven.allows_interface(&interface) && !covered.contains(&interface) && !self.has_retained
        });
        if self.is_late() || covered.is_empty() || guarded.is_empty() || has_other_way {
            return Vec::new();
        }
        match self.last_login {
            _ if self.are_recorded => proven.retained.interfaces.extend(covered),
            Some(login) if !self.has_retained => _ = proven.retained.ranges.insert(login.into()),
            _ => return Vec::new(),
        }
        proven.retained.ports.extend(&guarded);
        self.has_retained = true;
        guarded
    }

    pub fn are_recorded(&self) -> bool {
        self.are_recorded
    }

    /// What is retained but not saved must be found again by the next start.
    pub fn is_settled(&self, is_held_back: bool, is_saved: bool) -> bool {
        if self.has_retained { !is_held_back || (self.is_late() && is_saved) } else { self.is_late() }
    }

    fn is_late(&self) -> bool {
        self.ends_at.is_some_and(|end| Instant::now() >= end)
    }
}

/// Whether `address` passes the guards on `port` by whichever interface it comes.
fn is_admitted(address: IpAddr, policy: &Policy, port: u16, snapshot: Option<&Verified>) -> bool {
    let is_on = |list: &str| snapshot.is_some_and(|it| super::is_among(address, it.list(list), clock::now()));
    policy.ranges_on(port).any(|range| range.contains(address))
        || policy.guards_on(port).any(|guard| is_on(guard.list.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::policy;

    #[test]
    fn an_uplink_is_kept_only_while_a_boot_may_bring_it_up() {
        for is_late in [false, true] {
            let mut old = OldPrefixes::new(&Policy::default(), true, None);
            let mut proven = policy(&[("NFT_PORTS", "22,80"), ("ALWAYS_ALLOW_INTERFACES", "eth*")]);
            assert_eq!((old.retain(&mut proven, &[], &[22].into(), None), old.ends_at), (vec![], None));
            assert_eq!(old.retain(&mut proven, &["wwan0".into()], &[22].into(), None), [0; 0]);
            old.ends_at = old.ends_at.map(|end| if is_late { Instant::now() } else { end });
            assert_eq!(old.is_settled(false, true), is_late);
            assert_eq!(old.retain(&mut proven, &["eth0".into()], &[22].into(), None).is_empty(), is_late);
            assert_eq!((old.is_settled(true, false), old.is_settled(false, false)), (is_late, true));
        }
    }
}
