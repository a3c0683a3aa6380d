//! The firewall against the real kernel. Each test runs itself again in a new network namespace.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use tyler_spec::{Entry, Range, Span};

use super::inspect::Gate;
use super::ruleset::{IpVersion, Ownership, Transaction, find};
use super::*;
use crate::verify::testing::{self, entry};

const INSIDE: &str = "TYLER_TEST_OUTER_NAMESPACE";
pub(super) const DEFAULT_DROP: &str =
    "add table inet filter; add chain inet filter input { type filter hook input priority 0; policy drop; }";

fn cannot_run(why: &str) {
    assert!(std::env::var("CI").is_err(), "cannot run: {why}");
    eprintln!("NOT RUN: {why}");
}

pub(super) fn in_namespace(test: impl FnOnce()) {
    unshared(&["-n", "-rn"], test);
}

/// With the first of these flags of `unshare` that works.
fn unshared(choices: &[&str], test: impl FnOnce()) {
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    if let Some(outer) = std::env::var_os(INSIDE) {
        assert_ne!(namespace, outer);
        return test();
    }
    let works = |flags: &&&str| {
        Command::new("unshare").args([flags, "nft", "list", "tables"]).output().is_ok_and(|run| run.status.success())
    };
    let Some(flags) = choices.iter().find(works) else {
        return cannot_run("it needs unshare, nft, and root or user namespaces");
    };
    let mut command = Command::new("unshare");
    command.arg(flags).arg(std::env::current_exe().unwrap()).env(INSIDE, namespace);
    let run = command.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]).output().unwrap();
    eprint!("{}", String::from_utf8_lossy(&run.stderr));
    assert!(String::from_utf8_lossy(&run.stdout).contains(" 1 passed"));
}

pub(super) fn nft(commands: &str) -> String {
    let run = Command::new("nft").arg(commands).output().unwrap();
    assert!(run.status.success(), "{commands}: {}", String::from_utf8_lossy(&run.stderr));
    String::from_utf8(run.stdout).unwrap()
}

pub(super) fn firewall(settings: &[(&str, &str)]) -> Firewall {
    Firewall::open(testing::policy(&[&[("NFT_PORTS", "8920")], settings].concat())).unwrap()
}

impl Firewall {
    pub(super) fn apply(&mut self, entries: &[Entry]) {
        self.update(Some(&testing::snapshot(&[("default", entries)]))).unwrap();
    }

    pub(super) fn check(&mut self, entries: &[Entry]) -> Result<(), Error> {
        self.reconcile(Some(&testing::snapshot(&[("default", entries)])))
    }

    /// Applies, and fails if that took a look at the kernel.
    pub(super) fn apply_by_difference(&mut self, entries: &[Entry]) {
        let checked_at = |firewall: &Self| firewall.written.as_ref().unwrap().checked_at;
        let before = checked_at(self);
        self.apply(entries);
        assert_eq!(checked_at(self), before, "the update fell back to reading");
    }

    fn replace_gate(&mut self) -> Result<(), Error> {
        let wanted = self.plan_from_scratch(None, 0).gate;
        self.writer.replace_gate(&wanted, Protection::None)
    }

    /// What a check would write now.
    pub(super) fn faults(&mut self, entries: &[Entry]) -> Transaction {
        let held = self.writer.netlink.read().unwrap();
        self.environment.notes = notes::chain_names(None, &held);
        let wanted = self.plan_from_scratch(Some(&testing::snapshot(&[("default", entries)])), clock::now());
        let ownership = if self.policy.own_gate && self.available != Some(Protection::Twin) {
            Ownership::Persistent
        } else {
            Ownership::None
        };
        let gate = gate::repair(&wanted.gate, find(&held, &Table::gate()), ownership)
            .map_or(vec![Change::DeleteTable], |it| [it.declare, it.fill_first, it.fill_rest, it.switch].concat());
        let host = host::repair(wanted.host.as_ref().filter(|part| host::home(part, &held).is_some()), &held, false);
        [in_table(&Table::gate(), gate), host.declare, host.fill, host.switch].concat()
    }
}

#[test]
fn differences_alone_carry_the_kernel_through_any_history() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let mut firewall =
            firewall(&[("NFT_PORTS", "8920,22/tcp@ssh,1-9/udp"), ("ALWAYS_ALLOW_INTERFACES", "wg0,ts*")]);
        firewall.apply(&[]);
        let (mut runner, histories) = (TestRunner::new(testing::seeded(1)), testing::entries(clock::now()));
        let mut entries = Vec::new();
        for _ in 0..100 {
            entries.drain(..entries.len() / 2);
            entries.extend(histories.new_tree(&mut runner).unwrap().current());
            firewall.apply_by_difference(&entries);
            assert_eq!(firewall.faults(&entries), []);
        }
    });
}

#[test]
fn a_hundred_thousand_ranges_load_and_then_change_by_difference() {
    in_namespace(|| {
        let entries = long_list(100_000);
        let mut firewall = firewall(&[]);
        firewall.check(&entries).unwrap();
        firewall.apply_by_difference(&entries[1..]);
        assert_eq!(firewall.faults(&entries[1..]), []);
    });
}

#[test]
fn the_kernel_ends_a_grant_by_itself_and_the_next_update_knows() {
    in_namespace(|| {
        let mut firewall = firewall(&[]);
        let entries = [entry("192.0.2.0/25", Some(clock::now() + 3)), entry("192.0.2.128/25", None)];
        firewall.apply(&entries);
        let is_listed = || nft("list set inet tyler list_default_v4").contains("192.0.2.0/25");
        assert!(is_listed());
        assert!((0..300).any(|_| {
            std::thread::sleep(Duration::from_millis(100));
            !is_listed() && Some(clock::now()) >= entries[0].expires_at
        }));
        firewall.apply_by_difference(&entries[1..]);
        assert!(nft("list set inet tyler list_default_v4").contains("{ 192.0.2.128/25 }"));
    });
}

#[test]
fn any_tampering_is_noticed_and_undone() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let entries = [entry("192.0.2.1", None), entry("192.0.2.5", Some(clock::now() + 3600))];
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]);
        firewall.apply(&entries);
        for tampering in [
            "add element inet tyler list_default_v4 { 198.51.100.0/24 }",
            "delete element inet tyler list_default_v4 { 192.0.2.1 }",
            "delete element inet tyler list_default_v4 { 192.0.2.5 }; add element inet tyler list_default_v4 { 192.0.2.5 }",
            "insert rule inet tyler guarded accept comment \"tyler\"",
            "flush chain inet tyler prerouting",
            "add chain inet tyler prerouting { policy drop; }",
            "add table inet tyler { flags dormant; }",
            "add set inet tyler theirs { type inet_service; }; add counter inet tyler theirs",
            "add chain inet tyler theirs; insert rule inet tyler guarded tcp dport { 1, 2 } jump theirs",
            "flush chain inet filter input",
            "flush set inet filter allowed_ips",
            "flush ruleset",
        ] {
            nft(tampering);
            assert_ne!(firewall.faults(&entries), [], "{tampering}");
            firewall.check(&entries).unwrap();
            assert_eq!(firewall.faults(&entries), [], "{tampering}");
        }
        nft("flush ruleset");
        firewall.apply(&entries[..1]);
        assert!(nft("list set inet tyler list_default_v4").contains("{ 192.0.2.1 }"));
    });
}

#[test]
fn a_change_of_policy_is_no_repair() {
    in_namespace(|| {
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]);
        firewall.apply(&[]);
        firewall.set_policy(testing::policy(&[("NFT_PORTS", "8920,22"), ("NFT_OWN_TABLE", "false")])).unwrap();
        firewall.check(&[]).unwrap();
        assert_eq!(firewall.repairs(), 0);
        nft("flush ruleset");
        firewall.check(&[]).unwrap();
        assert_eq!(firewall.repairs(), 1);
    });
}

#[test]
fn an_owned_gate_outlives_a_flush_and_its_agent_and_passes_to_the_next() {
    in_namespace(|| {
        let entries = [entry("192.0.2.1", None)];
        let mut first = firewall(&[]);
        first.apply(&entries);
        if first.protection() != Protection::Owned {
            return cannot_run("table ownership needs Linux 6.9");
        }
        nft("flush ruleset");
        assert_eq!(first.faults(&entries), []);
        let mut second = firewall(&[]);
        assert!(second.check(&[]).unwrap_err().to_string().contains("owns table inet tyler"));
        drop(first);
        assert_eq!(second.faults(&entries), [(Table::gate(), Change::AddTable(Ownership::Persistent))]);
        second.apply(&entries);
        assert_eq!(second.faults(&entries), []);
    });
}

#[test]
fn a_last_attempt_keeps_an_interim_copy_that_alone_guards() {
    in_namespace(|| {
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]);
        firewall.apply(&[]);
        nft(&nft("list table inet tyler").replacen("tyler", "tyler_interim", 1));
        nft("delete table inet tyler");
        let before = firewall.writer.netlink.gate_handles().unwrap();
        // A gate that cannot be built ends the attempt, and shows what stood guard meanwhile.
        let mut unbuildable = firewall.plan_from_scratch(None, 0).gate;
        unbuildable.sets.clear();
        assert!(firewall.writer.replace_gate(&unbuildable, Protection::None).is_err());
        assert!(firewall.writer.netlink.gate_handles().unwrap().contains(&before[0]));

        firewall.replace_gate().unwrap();
        assert_eq!(nft("list tables"), "table inet tyler\n");
    });
}

#[test]
fn udp_peers_pass_from_the_gate_to_its_interim_copy_and_back() {
    in_namespace(|| {
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]);
        firewall.apply(&[]);
        nft("add element inet tyler udp_peers_v4 { 192.0.2.1 }");
        // The rebuild ends after the gate has gone, as its twin's name is taken.
        let mut other = Netlink::open().unwrap();
        let mut take = |table, change| other.commit(&[(table, change)], 0).unwrap();
        take(Table::twin(), Change::AddTable(Ownership::Transient));
        assert!(firewall.replace_gate().is_err());
        take(Table::twin(), Change::DeleteTable);
        assert!(nft("list set inet tyler_interim udp_peers_v4").contains("192.0.2.1"));

        nft("delete table inet tyler; add element inet tyler_interim udp_peers_v4 { 192.0.2.2 }");
        firewall.check(&[]).unwrap();
        let peers = nft("list set inet tyler udp_peers_v4");
        assert!(peers.contains("192.0.2.1") && peers.contains("192.0.2.2"), "{peers}");
    });
}

/// Leaves `others`, live ranges, and some that have just ended. Then it grants a range that covers both kinds.
fn cover_ranges_that_have_ended(firewall: &mut Firewall, others: &[Entry]) -> Vec<Entry> {
    let with = |entries: &[Entry]| [others, entries].concat();
    let snapshot = |entries: &[Entry]| testing::snapshot(&[("default", &with(entries))]);
    let sleep_until = |time: u64| std::thread::sleep(Duration::from_millis(time.saturating_sub(clock::now_ms())));
    let (started, wider) = (Instant::now(), [entry("20.0.0.0/26", None)]);
    firewall.apply(others);
    let end = clock::now() + 3 + started.elapsed().as_secs();
    let mut before = vec![entry("20.0.0.24/29", None), entry("20.0.0.34/31", None)];
    before.extend(["20.0.0.40/31", "20.0.0.44", "20.0.0.50", "20.0.0.60"].map(|cidr| entry(cidr, Some(end))));
    let [before, wider_snapshot] = [&before[..], &wider].map(snapshot);
    let checked_at = firewall.written.as_ref().unwrap().checked_at;
    firewall.update(Some(&before)).unwrap();
    // After this commit the kernel clears no ended range away for a second.
    sleep_until(1000 * end - 200);
    let both = [Change::AddElements, Change::DeleteElements];
    let span = Span { first: 1, last: 1, expires_at: None };
    let touch = both.map(|change| change("list_default_v4".into(), IpVersion::V4, vec![span]));
    firewall.writer.commit(&in_table(&Table::gate(), touch)).unwrap();
    sleep_until(1000 * end + 50);
    firewall.update(Some(&wider_snapshot)).unwrap();
    assert_eq!(firewall.written.as_ref().unwrap().checked_at, checked_at, "the update fell back to reading");
    with(&wider)
}

#[test]
fn a_range_over_live_ones_and_some_that_have_ended_needs_no_repair() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let mut firewall = firewall(&[]);
        let entries = cover_ranges_that_have_ended(&mut firewall, &[]);
        assert_eq!(firewall.faults(&entries), []);
    });
}

#[test]
fn nor_does_it_in_a_user_namespace_where_the_set_is_too_long_for_one_transaction() {
    unshared(&["-rn"], || {
        let limit = std::fs::read_to_string("/proc/sys/net/core/wmem_max").map(|it| it.trim().parse::<u32>().unwrap());
        // The kernel doubles the limit, and a range takes over 32 bytes.
        let count = limit.unwrap_or(4 << 20).min(4 << 20) / 16;
        let mut firewall = firewall(&[]);
        let entries = cover_ranges_that_have_ended(&mut firewall, &long_list(count));
        // The kernel refuses this unless it holds the wide range.
        firewall.apply_by_difference(&entries[..entries.len() - 1]);
    });
}

#[test]
fn saved_udp_peers_are_in_their_set_before_the_rules_that_use_it() {
    in_namespace(|| {
        let directory = tempfile::tempdir().unwrap();
        let file = format!(r#"{{"format":1,"peers":{{"192.0.2.1":{}}}}}"#, clock::now() + 3600);
        std::fs::write(directory.path().join(udp_peers::FILE_NAME), file).unwrap();
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]).with_state_dir(directory.path());
        // The kernel refuses rules whose sets are missing, which ends the attempt where a kill could.
        let mut unbuildable = firewall.plan_from_scratch(None, 0).gate;
        unbuildable.sets.clear();
        assert!(firewall.writer.repair_gate(&unbuildable, &[], Protection::None).is_err());
        assert!(nft("list set inet tyler udp_peers_v4").contains("192.0.2.1"));
    });
}

#[test]
fn nobody_may_answer_a_udp_service_until_a_long_file_of_peers_is_read() {
    in_namespace(|| {
        let (directory, end) = (tempfile::tempdir().unwrap(), clock::now() + 3600);
        let peers: Vec<_> =
            (1..=6000).map(|n| format!(r#""{}":{end}"#, Ipv4Addr::from_bits(0x0a00_0000 + n))).collect();
        let file = format!(r#"{{"format":1,"peers":{{{}}}}}"#, peers.join(","));
        std::fs::write(directory.path().join(udp_peers::FILE_NAME), file).unwrap();
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]).with_state_dir(directory.path());
        // The kernel refuses a long list with an overlap, which ends the attempt after the first rules.
        let wanted = firewall.plan_from_scratch(Some(&testing::snapshot(&[("default", &long_list(2000))])), 0).gate;
        let mut unfillable = wanted.clone();
        std::sync::Arc::make_mut(&mut unfillable.sets[0].elements)[0].last += 2;
        assert!(firewall.writer.repair_gate(&unfillable, &[], Protection::None).is_err());
        let rules = nft("list chain inet tyler guarded");
        assert!(rules.contains("drop") && !rules.contains("udp_peers"), "{rules}");

        let held = firewall.writer.netlink.read().unwrap();
        firewall.writer.repair_gate(&wanted, &held, Protection::None).unwrap();
        assert!(nft("list chain inet tyler guarded").contains("!= @udp_peers_v4 accept"));
        assert_eq!(nft("list set inet tyler udp_peers_v4").matches("expires").count(), 6000);
        let held = firewall.writer.netlink.read().unwrap();
        assert_eq!(gate::repair(&wanted, held.first(), Ownership::None), Some(gate::Repair::default()));
    });
}

#[test]
fn on_an_older_kernel_a_twin_outlives_a_flush_and_the_gate_outlives_the_agent() {
    in_namespace(|| {
        let entries = [entry("192.0.2.1", None), entry("192.0.2.3", None)];
        let mut older = Firewall { available: Some(Protection::Twin), ..firewall(&[]) };
        older.apply(&entries[..1]);
        older.apply_by_difference(&entries[1..]);
        nft("flush ruleset");
        assert_eq!(nft("list tables"), "table inet tyler_twin\n");
        assert!(nft("list set inet tyler_twin list_default_v4").contains("{ 192.0.2.3 }"));
        older.check(&entries[1..]).unwrap();
        assert_eq!(older.faults(&entries[1..]), []);
        assert!(uninstall(&[]).is_err() && firewall(&[]).check(&[]).is_err());
        drop(older);
        assert_eq!(nft("list tables"), "table inet tyler\n");
    });
}

#[test]
fn the_guards_and_exemptions_are_read_back_from_the_gate() {
    in_namespace(|| {
        let mut firewall = firewall(&[
            ("NFT_PORTS", "20-30,8920/udp,22/tcp@a_v4-b"),
            ("ALWAYS_ALLOW_IPS", "10.0.0.1,10.0.0.2/31,255.255.255.254/31,2001:db8::/32"),
            ("ALWAYS_ALLOW_INTERFACES", "wg0,br-*"),
        ]);
        firewall.policy.exclude(&["br-ex".into(), "eth0".into()].into());
        firewall.policy.retained = Retained {
            lost_lists: LostLists::default(),
            ports: [22].into(),
            ranges: ["192.0.2.0/24".parse().unwrap()].into(),
            interfaces: ["tun*".into()].into(),
            redirects: true,
            before: [].into(),
        };
        firewall.apply(&[]);
        let mut read = policy_in_force().unwrap().unwrap().policy;
        read.guards.rotate_left(1);
        assert_eq!(read, Policy { host: None, own_gate: false, keep_established: Vec::new(), ..firewall.policy });
    });
}

#[test]
fn only_changes_that_may_concern_tyler_disturb_it() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        nft("add set inet filter banned { type ipv4_addr; }");
        let address = |index: u32| Ipv4Addr::from_bits(0x0a00_0000 + 2 * index);
        let entries: Vec<_> = (0..1000).map(|index| entry(&address(index).to_string(), None)).collect();
        let mut firewall = firewall(&[("NFT_PORTS", "8920,22"), ("NFT_OWN_TABLE", "false")]);
        firewall.apply(&entries);
        firewall.apply(&entries[1..]);
        nft("add element inet filter banned { 192.0.2.1 }");
        assert_eq!(firewall.writer.netlink.event_scope(), EventScope::None);

        let generation = firewall.writer.netlink.generation();
        firewall.check(&entries[1..]).unwrap();
        assert_eq!((firewall.writer.netlink.generation(), firewall.repairs()), (generation, 0));

        // Enough events to overrun the queue.
        for _ in 0..8 {
            let bans: Vec<_> = (0..6000).map(|index| address(index).to_string()).collect();
            nft(&format!("flush set inet filter banned; add element inet filter banned {{ {} }}", bans.join(",")));
        }
        assert_eq!(firewall.writer.netlink.event_scope(), EventScope::Tyler);
    });
}

#[test]
fn a_saved_ruleset_loads_again_and_uninstall_leaves_only_what_was_there() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let original = nft("list ruleset");
        let mut firewall = firewall(&[("NFT_PORTS", "22"), ("NFT_OWN_TABLE", "false")]);
        firewall.apply(&[entry("192.0.2.1", None)]);
        let saved = nft("list ruleset");
        nft(&format!("flush ruleset\n{saved}"));
        assert_eq!(nft("list ruleset"), saved);
        assert_eq!(inspect(&firewall.policy).unwrap().drops[0].guard, "22@default");
        assert!(uninstall(&[]).unwrap().removed.contains(&"table inet tyler".into()));
        assert_eq!((nft("list ruleset"), inspect(&firewall.policy).unwrap().gate), (original, Gate::Absent));
    });
}

#[test]
fn the_gate_and_its_twin_note_members_without_disturbing_a_check() {
    in_namespace(|| {
        assert!(Command::new("ip").args(["link", "set", "lo", "up"]).status().unwrap().success());
        let send = |from: &str| std::net::UdpSocket::bind((from, 0)).unwrap().send_to(b"x", "127.0.0.1:8920").unwrap();
        let senders = |traffic: &crate::enforce::Traffic| format!("{:?}", Vec::from_iter(traffic.senders.values()));
        let entries = [entry("127.0.1.0/24", None)];
        let mut firewall = Firewall { available: Some(Protection::Twin), ..firewall(&[]) };
        firewall.note_traffic(true);
        firewall.apply(&entries);
        let since = firewall.usage.unbroken_since.unwrap();
        assert_eq!(policy_in_force().unwrap().unwrap().policy.guards, firewall.policy.guards);

        _ = ["127.0.1.1", "127.0.2.1"].map(send);
        assert!(!nft("list ruleset").contains("127.0.2.1"));
        assert_eq!(firewall.faults(&entries), []);
        assert_eq!(senders(&firewall.collect_traffic(false)), "[{127.0.1.1}]");
        assert_eq!(firewall.writer.netlink.event_scope(), EventScope::None);
        firewall.check(&entries).unwrap();
        let (generation, quiet) = (firewall.writer.netlink.generation(), firewall.collect_traffic(false));
        assert_eq!((senders(&quiet).as_str(), quiet.unbroken_since), ("[{}]", Some(since)));
        assert_eq!((firewall.writer.netlink.generation(), firewall.repairs()), (generation, 0));

        send("127.0.1.2");
        let saved = nft("list table inet tyler");
        nft("flush ruleset");
        let flushed = firewall.collect_traffic(false);
        assert_eq!((senders(&flushed).as_str(), flushed.unbroken_since), ("[{127.0.1.2}]", None));
        nft(&saved);
        firewall.check(&entries).unwrap();
        let loaded = firewall.collect_traffic(false);
        assert!(senders(&loaded) == "[{127.0.1.2}]" && loaded.unbroken_since > Some(since));
    });
}

pub(super) fn long_list(count: u32) -> Vec<Entry> {
    (0..count)
        .map(|index| Range::from(std::net::IpAddr::from(Ipv4Addr::from_bits(0x0a00_0000 + 2 * index))).into())
        .collect()
}
