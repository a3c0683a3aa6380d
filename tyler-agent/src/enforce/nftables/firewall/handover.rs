//! What an agent that stops knows its long sets to hold, so that the next need not read them before it says so too.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::CLOCK_STEP_MS;
use super::netlink::Netlink;
use super::read_back::Expected;
use super::ruleset::ELEMENT_MARK;
use crate::system::{clock, state_dir};

const FILE_NAME: &str = "long-sets.json";
const FORMAT: u64 = 1;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    boot: String,
    namespace: u64,
    /// Any commit in the namespace raises it.
    generation: u32,
    /// By the wall clock. If that is set, the kernel's timeouts no longer stand for the same ends.
    booted_at_ms: u64,
    /// A hash of each set. One that a later release computes otherwise only fails to match.
    sets: Vec<u64>,
}

impl Handover {
    /// `None` where the boot or the namespace cannot be told.
    pub fn of(sets: &[Expected], netlink: &mut Netlink) -> Option<Self> {
        let (namespace, generation) = (netlink.namespace()?, netlink.generation().ok()?);
        let up = clock_gettime(ClockId::Monotonic);
        let booted_at_ms = clock::now_ms().saturating_sub(up.tv_sec as u64 * 1000 + up.tv_nsec as u64 / 1_000_000);
        let (boot, sets) = (clock::boot(), sets.iter().map(hash).collect());
        (!boot.is_empty()).then_some(Self { boot, namespace, generation, booted_at_ms, sets })
    }

    /// The one in `directory`, if nothing can have changed the sets since.
    pub fn load(directory: &Path, netlink: &mut Netlink) -> Option<Self> {
        let (then, now): (Self, _) =
            (state_dir::load_json(&directory.join(FILE_NAME), FORMAT)?, Self::of(&[], netlink)?);
        let is_same = (&then.boot, then.namespace, then.generation) == (&now.boot, now.namespace, now.generation);
        (is_same && then.booted_at_ms.abs_diff(now.booted_at_ms) <= CLOCK_STEP_MS).then_some(then)
    }

    /// Without the file, the next agent reads the sets.
    pub fn save(&self, directory: &Path) {
        _ = state_dir::save_json(&directory.join(FILE_NAME), FORMAT, self);
    }

    pub fn has(&self, set: &Expected) -> bool {
        self.sets.contains(&hash(set))
    }
}

pub fn forget(directory: &Path) {
    _ = std::fs::remove_file(directory.join(FILE_NAME));
}

fn hash(Expected { table, set, has_timeouts }: &Expected) -> u64 {
    let mut hasher = DefaultHasher::new();
    // So the record of a release that marked no element does not match.
    (ELEMENT_MARK, table.to_string(), &set.name, has_timeouts, &set.elements).hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::super::kernel_tests::in_namespace;
    use super::*;

    #[test]
    fn a_format_1_file_is_read() {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/long-sets-1");
        let stored: Handover = state_dir::load_json(&directory.join(FILE_NAME), FORMAT).unwrap();
        assert_eq!((stored.generation, stored.sets), (412, vec![17_446_744_073_709_551_557]));
    }

    #[test]
    fn it_holds_only_while_boot_namespace_generation_and_clock_are_as_they_were() {
        in_namespace(|| {
            let (directory, mut netlink) = (tempfile::tempdir().unwrap(), Netlink::open().unwrap());
            let mut holds = |change: fn(&mut Handover)| {
                let mut handover = Handover::of(&[], &mut netlink).unwrap();
                change(&mut handover);
                handover.save(directory.path());
                Handover::load(directory.path(), &mut netlink).is_some()
            };
            assert!(holds(|_| {}));
            assert!(!holds(|it| it.boot.push('x')) && !holds(|it| it.namespace += 1));
            assert!(!holds(|it| it.generation += 1) && !holds(|it| it.booted_at_ms += 60_000));
        });
    }
}
