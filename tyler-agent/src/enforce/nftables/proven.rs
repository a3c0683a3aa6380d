//! The last policy that was put in force, and the lockout check's refusals, in `STATE_DIR`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tracing::warn;
use tyler_settings::Reader;
use tyler_spec::Range;

use crate::enforce::nftables::firewall::{self, InForce, Policy, Retained, WaysIn};
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::lockout::Kept;
use crate::enforce::nftables::trial::Trial;
use crate::system::clock;
use crate::system::state_dir::{self, Marker};

const FORMAT: u64 = 1;
const FILE_NAME: &str = "policy.json";
/// The units of release 0.1.0 kept a copy of the settings here.
const OLD_COPY: &str = "last-good.env";
/// Set once a start has gone through.
const INSTALLED: &str = "installed";
/// The policy has prefixes from release 0.1.0.
const OLD_PREFIXES: &str = "old-prefixes";
/// The policy has prefixes that may be from release 0.1.0, which was run without its units.
const UNRECORDED_PREFIXES: &str = "unrecorded-prefixes";
/// No prefix from release 0.1.0 is left to check. It has room on a full disk, and outlasts a lost policy.
const CHECKED_PREFIXES: &str = "old-prefixes-checked";
/// Markers, each followed by the port.
const REFUSALS: [(&str, Kept); 3] =
    [("held-open-", Kept::OpenPort), ("held-back-", Kept::WaysIn), ("held-host-chain-", Kept::HostChain)];

#[derive(Serialize, Deserialize)]
struct Stored {
    /// The kernel's id of the boot in which this was last in force.
    boot: String,
    settings: BTreeMap<String, String>,
    uplinks: Vec<String>,
    retained: StoredRetained,
}

#[derive(Serialize, Deserialize)]
struct StoredRetained {
    #[serde(flatten)]
    retained: Retained,
    /// By port, the lists that a held-back change took away. Release 0.2.0 has these in place of `before`.
    lists: BTreeSet<(u16, String)>,
    #[serde(default)]
    before: BTreeMap<u16, WaysIn>,
}

impl From<Retained> for StoredRetained {
    fn from(retained: Retained) -> Self {
        let lists = retained.before.iter().flat_map(|(port, ways)| ways.lists.iter().map(|list| (*port, list.clone())));
        Self { lists: lists.collect(), before: retained.before.clone(), retained }
    }
}

impl From<StoredRetained> for Retained {
    fn from(StoredRetained { mut retained, lists, before }: StoredRetained) -> Self {
        retained.before = before;
        for &port in &retained.ports {
            let (ranges, interfaces) = (retained.ranges.clone(), retained.interfaces.clone());
            retained.before.entry(port).or_insert(WaysIn { ranges, interfaces, ..WaysIn::default() });
        }
        for (port, list) in lists {
            retained.before.entry(port).or_default().lists.insert(list);
        }
        retained
    }
}

pub struct Proven {
    pub policy: Policy,
    pub is_from_earlier_boot: bool,
}

pub struct Store(PathBuf);

impl Store {
    pub fn new(directory: &Path) -> Self {
        Self(directory.into())
    }

    /// The old copy is removed at each save, so it is the newer of the two if it is there.
    pub fn load(&self) -> Option<Proven> {
        let path = self.0.join(FILE_NAME);
        self.old_copy().or_else(|| path.exists().then(|| read(&path).inspect_err(|why| warn!("{why}")).ok())?)
    }

    fn old_copy(&self) -> Option<Proven> {
        let path = self.0.join(OLD_COPY);
        let written_at = fs::metadata(&path).and_then(|file| file.modified()).ok()?;
        let mut reader = Reader::from_file(firewall::SETTINGS, &path);
        let policy = firewall::policy(&mut reader).filter(|_| !reader.has_problems())?;
        Some(Proven { policy, is_from_earlier_boot: written_at < UNIX_EPOCH + booted_at() })
    }

    /// Whether the last agent here was of release 0.1.0, whose `uninstall` left no record.
    pub fn has_old_copy(&self) -> bool {
        self.0.join(OLD_COPY).exists()
    }

    /// What was last in force. The record may have missed a change, so within a boot the kernel's gate outranks it.
    /// After a boot a gate may be a stale one, from a saved ruleset.
    pub fn last_in_force(&self, gate: Option<&InForce>) -> Option<Proven> {
        let of_this_boot = |policy| Some(Proven { policy, is_from_earlier_boot: false });
        let Some(gate) = gate else { return self.load() };
        let stored = self.load();
        let found = self.without_trial(&gate.policy, stored.as_ref().map_or(&[], |it| &it.policy.guards));
        let Some(stored) = stored else { return of_this_boot(found) };
        let has_booted = stored.is_from_earlier_boot || self.is_stale(gate) == Some(true);
        // The old copy's time is no proof of a boot, since the clock may have been set since.
        let may_be_stale = has_booted && state_dir::is_writable(&self.0) && !self.is_upgrade_of(gate);
        if admit_alike(&stored.policy, &found) || may_be_stale {
            return Some(stored);
        }
        let Policy { host, own_gate, keep_established, retained, .. } = stored.policy;
        let retained = Retained { lost_lists: retained.lost_lists, ..found.retained.clone() };
        of_this_boot(Policy { host, own_gate, keep_established, retained, ..found })
    }

    /// Guards on trial are in the gate alone, and must not outlast the agent that tried them.
    fn without_trial(&self, gate: &Policy, recorded: &[Guard]) -> Policy {
        let tried = Trial::load(&self.0).filter(|it| !it.is_confirmed).map(|it| it.guards()).unwrap_or_default();
        Policy { guards: guard::subtract(&gate.guards, &guard::subtract(&tried, recorded)), ..gate.clone() }
    }

    /// Whether `gate` is of release 0.1.0, and no later one has left a record since.
    pub fn is_upgrade_of(&self, gate: &InForce) -> bool {
        gate.is_of_first_release && (self.has_old_copy() || !self.0.join(FILE_NAME).exists())
    }

    fn is_stale(&self, gate: &InForce) -> Option<bool> {
        if gate.is_of_first_release && !self.is_upgrade_of(gate) { Some(true) } else { gate.is_from_earlier_boot }
    }

    /// A gate from a saved ruleset admits those who were revoked since. If it does not tell its boot, the record must
    /// do, though not that of a folder which cannot be written and may only have missed this boot.
    pub fn may_be_stale(&self, gate: Option<&InForce>) -> bool {
        let by_record = || self.load().is_some_and(|it| it.is_from_earlier_boot) && state_dir::is_writable(&self.0);
        gate.and_then(|gate| self.is_stale(gate)).unwrap_or_else(by_record)
    }

    pub fn save(&self, policy: &Policy) -> Result<(), String> {
        let path = self.0.join(FILE_NAME);
        let (uplinks, retained) = (policy.uplinks.clone(), policy.retained.clone().into());
        let stored = Stored { boot: clock::boot(), settings: firewall::as_settings(policy), uplinks, retained };
        // The old copy holds the API key.
        let saved = state_dir::save_json(&path, FORMAT, &stored).map(|()| _ = fs::remove_file(self.0.join(OLD_COPY)));
        saved.map_err(|error| {
            let consequence = "a boot with bad settings would not bring these guards back";
            format!("cannot write {}: {error}; {consequence}; check the disk and STATE_DIR", path.display())
        })
    }

    pub fn is_installed(&self) -> bool {
        Marker::new(&self.0, INSTALLED).is_set()
    }

    pub fn mark_installed(&self) {
        self.complain(Marker::new(&self.0, INSTALLED).set());
    }

    /// Whether the policy is one that release 0.1.0 enforced, and may have prefixes that cover the uplink.
    pub fn has_unchecked_prefixes(&self) -> bool {
        let is_upgrade = self.has_old_copy() && !self.0.join(FILE_NAME).exists();
        !Marker::new(&self.0, CHECKED_PREFIXES).is_set() && (is_upgrade || self.has_old_prefixes())
    }

    pub fn has_old_prefixes(&self) -> bool {
        Marker::new(&self.0, OLD_PREFIXES).is_set()
    }

    /// Whether an agent has run here that left no record of its settings, and its prefixes are yet to be checked.
    pub fn may_have_unrecorded_prefixes(&self) -> bool {
        let is_upgrade = self.is_installed() && !self.has_old_copy() && !self.0.join(FILE_NAME).exists();
        !Marker::new(&self.0, CHECKED_PREFIXES).is_set()
            && (is_upgrade || Marker::new(&self.0, UNRECORDED_PREFIXES).is_set())
    }

    pub fn mark_old_prefixes(&self, are_recorded: bool) {
        self.complain(Marker::new(&self.0, if are_recorded { OLD_PREFIXES } else { UNRECORDED_PREFIXES }).set());
    }

    pub fn mark_prefixes_checked(&self) {
        // A folder that cannot be written has been complained of.
        _ = Marker::new(&self.0, CHECKED_PREFIXES).set();
    }

    /// The SSH ports on which a change is held back.
    pub fn refusals(&self) -> BTreeMap<u16, Kept> {
        let names = fs::read_dir(&self.0).into_iter().flatten().flatten().map(|entry| entry.file_name());
        let refusal = |name: &str| {
            REFUSALS.iter().find_map(|(prefix, kept)| Some((name.strip_prefix(prefix)?.parse().ok()?, *kept)))
        };
        names.filter_map(|name| refusal(name.to_str()?)).collect()
    }

    /// The new marker comes first, so that a crash leaves one.
    pub fn set_refusal(&self, port: u16, refusal: Option<Kept>) {
        let marker = |prefix| Marker::new(&self.0, &format!("{prefix}{port}"));
        let (wanted, others): (Vec<_>, Vec<_>) = REFUSALS.into_iter().partition(|(_, kept)| Some(*kept) == refusal);
        wanted.into_iter().for_each(|(prefix, _)| self.complain(marker(prefix).set()));
        others.into_iter().for_each(|(prefix, _)| self.complain(marker(prefix).clear()));
    }

    fn complain(&self, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            warn!("cannot write in {}: {error}; check STATE_DIR", self.0.display());
        }
    }
}

fn read(path: &Path) -> Result<Proven, String> {
    let damaged = || format!("{} is unreadable, damaged or of a later release, and is ignored", path.display());
    let stored: Stored = state_dir::load_json(path, FORMAT).ok_or_else(damaged)?;
    let pairs: Vec<_> = stored.settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let mut reader = Reader::from_pairs(firewall::SETTINGS, &pairs);
    let policy =
        Policy { uplinks: stored.uplinks, retained: stored.retained.into(), ..firewall::stored_policy(&mut reader) };
    if reader.has_problems() {
        return Err(damaged());
    }
    Ok(Proven { policy, is_from_earlier_boot: stored.boot != clock::boot() })
}

/// Whether a gate that was read back as `read` could have been made from `stored`.
fn admit_alike(stored: &Policy, read: &Policy) -> bool {
    let ranges = |policy: &Policy| Range::merged(policy.always_allowed.iter().copied());
    let [named, found] = [stored, read].map(|policy| BTreeSet::from_iter(&policy.always_allowed_interfaces));
    guard::subtract(&stored.guards, &read.guards).is_empty()
        && guard::subtract(&read.guards, &stored.guards).is_empty()
        && ranges(stored) == ranges(read)
        && (named == found || (stored.allows_containers && named.is_subset(&found)))
        && stored.retained.ports == read.retained.ports
}

/// Since the epoch.
fn booted_at() -> Duration {
    let figures = fs::read_to_string("/proc/stat").unwrap_or_default();
    Duration::from_secs(figures.lines().find_map(|line| line.strip_prefix("btime ")?.parse().ok()).unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::testing::{entry, policy};

    fn full() -> Policy {
        let policy = policy(&[
            ("NFT_PORTS", "8920,22/tcp@ssh,27015-27020/udp@games"),
            ("ALWAYS_ALLOW_IPS", "10.0.0.0/8,2001:db8::1"),
            ("ALWAYS_ALLOW_INTERFACES", "wg0,br-*"),
            ("ALWAYS_ALLOW_CONTAINERS", "true"),
            ("KEEP_ESTABLISHED_PORTS", "none"),
            ("NFT_TABLE", "ip mine"),
            ("NFT_SET", "members"),
        ]);
        let (ranges, interfaces) = (["192.0.2.0/24".parse().unwrap()].into(), ["tun*".into()].into());
        let ways = WaysIn { lists: ["ssh".into()].into(), ranges, interfaces };
        let (before, WaysIn { ranges, interfaces, .. }) = ([(22, ways.clone())].into(), ways);
        let retained =
            Retained { ports: [22].into(), ranges, interfaces, redirects: true, before, ..Retained::default() };
        Policy { uplinks: vec!["br-ex".into()], retained, ..policy }
    }

    fn with_lost_list() -> Policy {
        let mut policy = full();
        policy.retained.lost_lists.keep("ssh", 22, &[entry("192.0.2.1", Some(9)), entry("2001:db8::/64", None)]);
        policy
    }

    #[test]
    fn a_format_1_file_gives_its_policy() {
        for (name, policy) in [("policy-1", full()), ("policy-1-lost-list", with_lost_list())] {
            let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
            let proven = Store::new(&fixture).load().unwrap();
            assert_eq!((proven.policy, proven.is_from_earlier_boot), (policy, true));
        }
    }

    #[test]
    fn what_is_saved_is_loaded_and_replaces_the_old_copy_of_the_settings() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::new(directory.path());
        assert!(store.load().is_none());
        fs::write(directory.path().join(OLD_COPY), "API_KEY_FILE=/absent\nNFT_PORTS=80\n").unwrap();
        assert_eq!(store.load().unwrap().policy, policy(&[("NFT_PORTS", "80")]));
        for policy in [full(), with_lost_list(), Policy::default()] {
            store.save(&policy).unwrap();
            let proven = store.load().unwrap();
            assert_eq!((proven.policy, proven.is_from_earlier_boot), (policy, false));
        }
        assert!(!directory.path().join(OLD_COPY).exists());
    }
}
