//! Under release 0.1.0 a prefix of interfaces covered the uplink too, and that may be the owner's only way to SSH.
//!
//! After an upgrade by reboot no login is left to show it, so closing that way is held back.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::firewall::Policy;

/// Longer than a boot takes to bring up its other links after the first. An uplink that comes later is a new one.
const LINKS_COME_UP_IN: Duration = Duration::from_secs(120);

pub struct OldPrefixes {
    /// None until there is an uplink: after a power cut the router may take long.
    ends_at: Option<Instant>,
    has_retained: bool,
}

impl OldPrefixes {
    pub fn new(proven: &Policy) -> Self {
        Self { ends_at: None, has_retained: !proven.retained.interfaces.is_empty() }
    }

    /// Keeps in `proven` the `uplinks` that it covers. Returns the SSH ports on which it does.
    pub fn retain(&mut self, proven: &mut Policy, uplinks: &[String], ssh_ports: &BTreeSet<u16>) -> Vec<u16> {
        if !uplinks.is_empty() {
            self.ends_at.get_or_insert(Instant::now() + LINKS_COME_UP_IN);
        }
        let ports = if self.is_late() { Vec::new() } else { proven.retain_covered(uplinks, ssh_ports) };
        self.has_retained |= !ports.is_empty();
        ports
    }

    /// What is retained but not saved must be found again by the next start.
    pub fn is_settled(&self, is_held_back: bool, is_saved: bool) -> bool {
        if self.has_retained { !is_held_back || (self.is_late() && is_saved) } else { self.is_late() }
    }

    fn is_late(&self) -> bool {
        self.ends_at.is_some_and(|end| Instant::now() >= end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::policy;

    #[test]
    fn an_uplink_is_kept_only_while_a_boot_may_bring_it_up() {
        for is_late in [false, true] {
            let mut old = OldPrefixes::new(&Policy::default());
            let mut proven = policy(&[("NFT_PORTS", "22,80"), ("ALWAYS_ALLOW_INTERFACES", "eth*")]);
            assert_eq!((old.retain(&mut proven, &[], &[22].into()), old.ends_at), (vec![], None));
            assert_eq!(old.retain(&mut proven, &["wwan0".into()], &[22].into()), [0; 0]);
            old.ends_at = old.ends_at.map(|end| if is_late { Instant::now() } else { end });
            assert_eq!(old.is_settled(false, true), is_late);
            assert_eq!(old.retain(&mut proven, &["eth0".into()], &[22].into()).is_empty(), is_late);
            assert_eq!((old.is_settled(true, false), old.is_settled(false, false)), (is_late, true));
        }
    }
}
