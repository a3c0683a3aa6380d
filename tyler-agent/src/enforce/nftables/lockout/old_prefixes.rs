//! Under release 0.1.0 a prefix of interfaces covered the uplink too, and that may be the owner's only way to SSH.
//!
//! After an upgrade by reboot no login is left to show it, so the last one on record stands in.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tyler_spec::Verified;

use crate::enforce::nftables::firewall::{Policy, Retained};
use crate::system::{clock, network};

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
    /// Until there is one, the last login may be a member's.
    has_seen_snapshot: bool,
}

impl OldPrefixes {
    pub fn new(proven: &Policy, are_recorded: bool, last_login: Option<IpAddr>) -> Self {
        let Retained { interfaces, ranges, .. } = &proven.retained;
        let has_retained = if are_recorded { !interfaces.is_empty() } else { !ranges.is_empty() };
        Self { are_recorded, last_login, ends_at: None, has_retained, has_seen_snapshot: false }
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
        let covered = proven.covered_uplinks(uplinks);
        self.keep(proven, Some(covered), ssh_ports, snapshot)
    }

    /// Likewise for a start that exits before there is an uplink, which a prefix may then come to cover.
    pub fn retain_last_login(&mut self, proven: &mut Policy, ssh_ports: &BTreeSet<u16>, snapshot: Option<&Verified>) {
        self.keep(proven, None, ssh_ports, snapshot);
    }

    fn keep(
        &mut self,
        proven: &mut Policy,
        covered: Option<Vec<String>>,
        ssh_ports: &BTreeSet<u16>,
        snapshot: Option<&Verified>,
    ) -> Vec<u16> {
        self.has_seen_snapshot |= snapshot.is_some();
        let guarded: Vec<u16> =
            ssh_ports.iter().copied().filter(|port| proven.guards_on(*port).next().is_some()).collect();
        let is_admitted = |login: &IpAddr| guarded.iter().all(|port| is_admitted(*login, proven, *port, snapshot));
        if let Some(login) = self.last_login.filter(is_admitted) {
            self.release(proven, login);
        }
        if self.has_retained && !self.are_recorded {
            return guarded;
        }
        let has_other_way = self.last_login.and_then(network::interface_towards).is_some_and(|interface| {
            proven.allows_interface(&interface) && !covered.iter().flatten().any(|name| *name == interface)
        });
        let is_needless = covered.as_ref().is_some_and(Vec::is_empty) || (has_other_way && !self.has_retained);
        if self.is_late() || guarded.is_empty() || is_needless {
            return Vec::new();
        }
        match self.last_login {
            _ if self.are_recorded => proven.retained.interfaces.extend(covered.into_iter().flatten()),
            Some(login) => _ = proven.retained.ranges.insert(login.into()),
            None => return Vec::new(),
        }
        proven.retained.ports.extend(&guarded);
        self.has_retained = true;
        guarded
    }

    /// For good, or a revoke would open the uplink.
    fn release(&mut self, proven: &mut Policy, login: IpAddr) {
        if std::mem::take(&mut self.has_retained) {
            let (uplinks, retained) = (&proven.uplinks, &mut proven.retained);
            retained.interfaces.retain(|name| !uplinks.contains(name));
            retained.ranges.remove(&login.into());
        }
        self.ends_at = Some(Instant::now());
    }

    pub fn are_recorded(&self) -> bool {
        self.are_recorded
    }

    /// What is retained but not saved must be found again by the next start.
    pub fn is_settled(&self, is_held_back: bool, is_saved: bool) -> bool {
        let is_final = self.is_late() && is_saved && self.has_seen_snapshot;
        if self.has_retained { !is_held_back || is_final } else { self.is_late() }
    }

    fn is_late(&self) -> bool {
        self.ends_at.is_some_and(|end| Instant::now() >= end)
    }
}

/// Whether `address` passes the guards on `port` by whichever interface it comes, with nothing kept for it.
fn is_admitted(address: IpAddr, policy: &Policy, port: u16, snapshot: Option<&Verified>) -> bool {
    let is_on = |list: &str| snapshot.is_some_and(|it| super::is_among(address, it.list(list), clock::now()));
    policy.always_allowed.iter().any(|range| range.contains(address))
        || policy.guards_on(port).any(|guard| is_on(guard.list.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::testing::policy;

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
