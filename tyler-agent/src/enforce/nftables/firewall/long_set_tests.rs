//! Checks of long sets, against the real kernel.

use tyler_spec::Entry;

use super::kernel_tests::{DEFAULT_DROP, firewall, in_namespace, long_list, nft};
use super::*;
use crate::verify::testing::{self, entry};

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(120), work).await.unwrap() })
}

impl Firewall {
    /// As the agent's loop does.
    fn check_in_turn(&mut self, entries: &[Entry]) {
        block_on(self.ensure(Some(&testing::snapshot(&[("default", entries)])))).unwrap();
    }

    fn catch_up(&mut self, entries: &[Entry]) {
        for _ in 0..3 {
            assert!(self.finish_reading());
            self.check_in_turn(entries);
            if self.has_caught_up().unwrap() {
                return;
            }
        }
        panic!("the reads do not end");
    }

    /// Returns whether the read calls for a check.
    fn finish_reading(&mut self) -> bool {
        let protection = self.protection();
        block_on(self.long.read_ends(self.written.as_ref(), protection));
        self.long.needs_check()
    }
}

#[test]
fn a_start_applies_snapshots_before_it_has_read_long_sets_and_then_mends_them() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let (entries, settings) = (long_list(3000), [("NFT_OWN_TABLE", "false")]);
        for (tampering, revoked) in [
            ("list tables", 1),
            ("add element inet tyler list_default_v4 { 198.51.100.7 }", 0),
            ("add element inet tyler list_default_v4 { 10.0.8.1 }", 1),
            ("delete element inet filter allowed_ips { 10.0.8.2 }", 0),
            // Without the comment, as an earlier release wrote it.
            (
                "delete element inet filter allowed_ips { 10.0.8.2 }; add element inet filter allowed_ips { 10.0.8.2 }",
                0,
            ),
            ("flush set inet tyler list_default_v4", 0),
        ] {
            firewall(&settings).check(&entries).unwrap();
            nft(tampering);
            let mut firewall = firewall(&settings);
            firewall.check_in_turn(&entries);
            assert!(!firewall.has_caught_up().unwrap());
            firewall.apply_by_difference(&entries[revoked..]);
            firewall.catch_up(&entries[revoked..]);
            assert_eq!(firewall.faults(&entries[revoked..]), [], "{tampering}");
            assert_eq!(firewall.repairs(), 0, "{tampering}");
        }
    });
}

#[test]
fn changes_during_a_read_of_long_sets_are_not_taken_for_faults() {
    in_namespace(|| {
        let (mut entries, mut firewall) = (long_list(30_000), firewall(&[]));
        firewall.check(&entries).unwrap();
        let changed = (0..12).map(|round| {
            // Near both ends, so that some are behind the read whichever way it goes.
            let index = if round % 2 == 0 { round } else { entries.len() - 10 };
            entries[index] = entry(&format!("{}.0.0.{}", 9 + round % 3, 2 * round + 1), None);
            testing::snapshot(&[("default", &entries)])
        });
        let snapshots: Vec<_> = changed.collect();
        for snapshots in snapshots.chunks(4) {
            block_on(firewall.ensure(Some(&snapshots[0]))).unwrap();
            snapshots.iter().for_each(|snapshot| firewall.update(Some(snapshot)).unwrap());
            if firewall.finish_reading() {
                block_on(firewall.ensure(snapshots.last())).unwrap();
                assert!(firewall.long.reading.is_some(), "it was taken for a fault");
                assert!(!firewall.finish_reading());
            }
        }
        assert_eq!(firewall.faults(&entries), []);
    });
}

#[test]
fn only_a_connection_with_no_other_commit_since_the_last_read_leaves_long_sets_unread() {
    in_namespace(|| {
        let (entries, mut firewall) = (long_list(3000), firewall(&[]));
        firewall.check(&entries).unwrap();
        firewall.apply_by_difference(&entries[1..]);
        let mut reads = |is_for_connection: bool| {
            firewall.long.is_for_connection = is_for_connection;
            firewall.check_in_turn(&entries[1..]);
            firewall.long.reading.is_some() && !firewall.finish_reading()
        };
        assert_eq!([true, false, true].map(&mut reads), [false, true, false]);
        nft("add table inet other");
        assert_eq!([true, true].map(&mut reads), [true, false]);
    });
}

#[test]
fn neither_changes_during_the_first_read_nor_a_stop_leave_a_stray_range_in() {
    in_namespace(|| {
        let (all, settings) = (long_list(25_000), [("NFT_OWN_TABLE", "false")]);
        // The kernel lists the highest addresses first, so each change shifts all that it has yet to list.
        for (before, after) in [(20_000, 24_000), (24_000, 20_000), (20_000, 25_000), (25_000, 25_000)] {
            firewall(&settings).check(&all[..before]).unwrap();
            nft("add element inet tyler list_default_v4 { 10.0.140.1 }");
            let (mut firewall, next) = (firewall(&settings), testing::snapshot(&[("default", &all[..after])]));
            firewall.check_in_turn(&all[..before]);
            if before == after {
                block_on(firewall.before_exit(Some(&next)));
            } else {
                firewall.update(Some(&next)).unwrap();
                firewall.catch_up(&all[..after]);
            }
            assert_eq!(firewall.faults(&all[..after]), [], "{before} to {after}");
        }
    });
}

#[test]
fn a_start_hands_a_long_set_back_with_the_operators_addresses() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let (entries, settings) = (long_list(3000), [("NFT_OWN_TABLE", "false")]);
        firewall(&settings).check(&entries).unwrap();
        nft("add element inet filter allowed_ips { 198.51.100.7 }");
        nft("add rule inet filter input tcp dport 2222 ip saddr @allowed_ips accept");
        firewall(&settings).check_in_turn(&entries);
        assert!(nft("list set inet filter allowed_ips").contains("{ 198.51.100.7 }"));
    });
}

#[test]
fn a_former_member_that_a_start_takes_out_of_a_long_set_is_not_handed_to_the_operator() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let (entries, settings) = (long_list(3000), [("NFT_OWN_TABLE", "false")]);
        firewall(&settings).check(&entries).unwrap();
        let mut firewall = firewall(&settings);
        firewall.check_in_turn(&entries[1..]);
        firewall.catch_up(&entries[1..]);
        nft("add rule inet filter input tcp dport 2222 ip saddr @allowed_ips accept");
        firewall.check(&entries[1..]).unwrap();
        assert!(!nft("list set inet filter allowed_ips").contains("elements"));
    });
}

#[test]
fn a_start_skips_the_read_only_if_a_clean_stop_left_these_very_sets_and_nothing_has_committed_since() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let (entries, directory) = (long_list(3000), tempfile::tempdir().unwrap());
        let new = || firewall(&[]).with_state_dir(directory.path());
        for (is_clean, meanwhile, cached, is_skipped) in [
            (true, "list tables", 0, true),
            (true, "list tables", 1, false),
            (true, "add element inet filter allowed_ips { 198.51.100.7 }", 0, false),
            (false, "list tables", 0, false),
        ] {
            let (mut first, snapshot) = (new(), testing::snapshot(&[("default", &entries)]));
            first.check(&entries[5..]).unwrap();
            first.update(Some(&snapshot)).unwrap();
            if is_clean {
                block_on(first.before_exit(Some(&snapshot)));
            }
            drop(first);
            nft(meanwhile);
            let mut second = new();
            second.check_in_turn(&entries[cached..]);
            assert_eq!((second.has_caught_up().unwrap(), second.long.reading.is_none()), (is_skipped, is_skipped));
            if !is_skipped {
                second.catch_up(&entries[cached..]);
            }
            assert_eq!(second.faults(&entries[cached..]), []);
        }
    });
}

#[test]
fn a_range_that_the_kernel_may_hold_as_two_is_deleted_only_after_a_read() {
    in_namespace(|| {
        let (entries, settings) = (long_list(3000), [("NFT_OWN_TABLE", "false")]);
        let with =
            |ranges: &[&str]| [entries.clone(), ranges.iter().map(|range| entry(range, None)).collect()].concat();
        for in_kernel in [&["192.0.2.0/26", "192.0.2.192/26"][..], &["192.0.2.0/24"]] {
            firewall(&settings).check(&with(in_kernel)).unwrap();
            let mut firewall = firewall(&settings);
            firewall.check_in_turn(&with(&["192.0.2.0/24"]));
            firewall.update(Some(&testing::snapshot(&[("default", &entries)]))).unwrap();
            assert!(firewall.has_caught_up().unwrap());
            assert_eq!(firewall.faults(&entries), []);
        }
    });
}
