//! Whether a new install still shows its setup checklist.

use std::net::IpAddr;

use super::Edit;
use super::time::{DAY, Seconds, date_and_time};

// One stored value for each fact, so that two admins cannot undo each other's steps.
const INSTALL: &str = "setup_install";
const ADDRESS: &str = "setup_address";
const MESH: &str = "setup_mesh";
const SKIPPED_UNTIL: &str = "setup_skipped_until";
const SKIPPED: &str = "setup_skipped";
const PASSED: &str = "setup_passed";

const NEW: &str = "new";
const ESTABLISHED: &str = "established";

#[derive(Debug)]
pub struct Progress {
    /// Whether there were no agents when an admin first came. None until one has.
    pub is_new_install: Option<bool>,
    /// The address that an admin confirmed as their own.
    pub address: Option<String>,
    /// What the last check of the mesh found, if it passed.
    pub mesh: Option<String>,
    pub is_passed: bool,
    is_skipped: bool,
    skipped_until: Seconds,
}

impl Progress {
    pub fn read<'a>(stored: impl Fn(&str) -> Option<&'a str>) -> Self {
        let text = |name| stored(name).filter(|text| !text.is_empty()).map(str::to_owned);
        Self {
            is_new_install: stored(INSTALL).map(|install| install == NEW),
            address: text(ADDRESS),
            mesh: text(MESH),
            is_passed: stored(PASSED).is_some(),
            is_skipped: stored(SKIPPED).is_some(),
            skipped_until: stored(SKIPPED_UNTIL).and_then(|time| time.parse().ok()).unwrap_or(0),
        }
    }

    /// Whether the checklist takes the overview's place.
    pub fn is_due(&self, now: Seconds) -> bool {
        self.is_new_install == Some(true) && !self.is_passed && !self.is_skipped && now >= self.skipped_until
    }
}

impl Edit<'_> {
    /// Returns whether the install is new.
    pub fn begin_setup(&mut self) -> bool {
        let is_new = self.state.agents.is_empty();
        self.store_value(INSTALL, if is_new { NEW } else { ESTABLISHED });
        is_new
    }

    pub fn confirm_own_address(&mut self, address: IpAddr) {
        self.store_value(ADDRESS, address);
        self.audit("setup.address_confirmed", address, "");
    }

    /// A failed check takes back an earlier pass.
    pub fn note_mesh(&mut self, finding: Result<&str, &str>) {
        self.store_value(MESH, finding.unwrap_or_default());
        match finding {
            Ok(found) => self.audit("setup.mesh_checked", "NetBird", found),
            Err(fault) => self.audit("setup.mesh_failed", "NetBird", fault),
        }
    }

    pub fn skip_setup_for_a_day(&mut self) {
        let until = self.now + DAY;
        self.store_value(SKIPPED_UNTIL, until);
        self.audit("setup.skipped", "for a day", format_args!("until {}", date_and_time(until)));
    }

    pub fn skip_setup_for_good(&mut self) {
        self.store_value(SKIPPED, self.now);
        self.audit("setup.skipped", "for good", "");
    }

    pub fn pass_setup(&mut self) {
        self.store_value(PASSED, self.now);
        self.audit("setup.passed", "checklist", "");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_values_decide_when_the_checklist_is_due() {
        let is_due = |stored: &[(&str, &'static str)], now| {
            Progress::read(|name| stored.iter().find(|pair| pair.0 == name).map(|pair| pair.1)).is_due(now)
        };
        let new = ("setup_install", "new");
        let put_off = [new, ("setup_skipped_until", "100")];
        assert!(is_due(&[new], 0) && !is_due(&put_off, 99) && is_due(&put_off, 100));
        for closed in
            [&[("setup_install", "established")][..], &[new, ("setup_skipped", "1")], &[new, ("setup_passed", "1")]]
        {
            assert!(!is_due(closed, Seconds::MAX), "{closed:?}");
        }
    }
}
