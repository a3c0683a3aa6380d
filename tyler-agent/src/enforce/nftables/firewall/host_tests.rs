//! The agent's part of the operator's table, against the real kernel.

use super::kernel_tests::{DEFAULT_DROP, firewall, in_namespace, nft};
use super::*;
use crate::verify::testing::entry;

#[test]
fn the_jump_goes_between_bans_and_broad_drops_and_leaves_with_its_settings() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        nft("add rule inet filter input ip saddr 192.0.2.9 drop; add rule inet filter input meta l4proto tcp reject");
        let original = nft("list table inet filter");
        firewall(&[]).apply(&[]);
        let input = nft("list chain inet filter input");
        let places = ["192.0.2.9", "jump allowlist_8920", "reject"].map(|text| input.find(text).unwrap());
        assert!(places.is_sorted(), "{input}");

        nft("insert rule inet filter input counter drop");
        let mut moved = firewall(&[]);
        moved.apply(&[]);
        assert!(moved.warnings()[0].contains("above the jump"));
        drop(moved);

        firewall(&[("NFT_PORTS", "80"), ("NFT_SET", "members")]).apply(&[]);
        let ruleset = nft("list ruleset");
        assert!(ruleset.contains("allowlist_80") && !ruleset.contains("8920") && !ruleset.contains("allowed_ips"));
        firewall(&[("NFT_TABLE", "none")]).apply(&[]);
        assert_eq!(nft("list table inet filter").replace("\t\tcounter packets 0 bytes 0 drop\n", ""), original);
    });
}

#[test]
fn a_set_and_chain_that_the_operator_declared_are_used_as_they_are() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        nft(
            "add set inet filter allowed_ips { type ipv4_addr; flags interval; }; add chain inet filter allowlist_8920",
        );
        nft(
            "add rule inet filter allowlist_8920 ip saddr @allowed_ips accept; add rule inet filter allowlist_8920 drop",
        );
        let entries = [entry("192.0.2.1", Some(clock::now() + 3600))];
        let mut firewall = firewall(&[]);
        firewall.apply(&[]);
        firewall.apply_by_difference(&entries);
        assert_eq!((firewall.faults(&entries), firewall.warnings()), (vec![], vec![]));
        let table = nft("list table inet filter");
        assert!(
            table.contains("{ 192.0.2.1 comment") && table.contains("\t\tip saddr @allowed_ips accept\n\t\tdrop\n"),
            "{table}"
        );
    });
}

#[test]
fn a_set_that_serves_other_rules_is_left_alone() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        nft("add set inet filter allowed_ips { type ipv4_addr; flags interval; elements = { 198.51.100.7 }; }");
        nft("add rule inet filter input ip saddr @allowed_ips tcp dport 22 accept");
        let original = nft("list table inet filter");
        let mut firewall = firewall(&[]);
        firewall.apply(&[entry("192.0.2.1", None)]);
        assert!(nft("list set inet filter tyler_allowed_ips").contains("{ 192.0.2.1 comment"));
        drop(firewall);
        uninstall(&[]).unwrap();
        assert_eq!(nft("list table inet filter"), original);
    });
}

#[test]
fn a_set_is_handed_back_with_the_operators_addresses_and_no_member_however_the_table_was_reloaded() {
    in_namespace(|| {
        let rule = "add rule inet filter input ip saddr @allowed_ips accept";
        let (member, former) = (entry("192.0.2.1", None), entry("192.0.2.3", Some(clock::now() + 3600)));
        let start = || firewall(&[("NFT_OWN_TABLE", "false")]);
        for (reload, is_member_named) in [
            ("flush chain inet filter input", false),
            ("flush table inet filter", false),
            ("flush table inet filter; flush set inet filter allowed_ips", true),
            ("SAVED", false),
            ("flush ruleset\nSAVED", false),
        ] {
            for (is_at_once, is_stopped) in [(false, false), (true, false), (true, true)] {
                nft(&format!("flush ruleset; {DEFAULT_DROP}"));
                let mut firewall = start();
                firewall.apply(&[member, former]);
                let reload = reload.replace("SAVED", &nft("list table inet filter"));
                firewall.apply(&[member]);
                if is_stopped {
                    firewall = start();
                }
                let own = if is_member_named { "192.0.2.1, 198.51.100.7" } else { "198.51.100.7" };
                nft(&format!("{reload}\nadd element inet filter allowed_ips {{ {own} }}"));
                if !is_at_once {
                    firewall.check(&[member]).unwrap();
                }
                nft(rule);
                for mut firewall in [firewall, start()] {
                    firewall.check(&[member]).unwrap();
                    let set = nft("list set inet filter allowed_ips");
                    assert!(set.contains(&format!("{{ {own} }}")), "{reload} {is_at_once} {is_stopped}: {set}");
                }
            }
        }
    });
}

#[test]
fn members_of_an_earlier_release_get_the_comment_and_those_left_by_uninstall_lose_it() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        nft("add set inet filter members { type ipv4_addr; flags interval; elements = { 192.0.2.1, 192.0.2.9 }; }");
        let entries = [entry("192.0.2.1", None), entry("192.0.2.3", None)];
        let start = || firewall(&[("NFT_SET", "members"), ("NFT_OWN_TABLE", "false")]);
        let mut first = start();
        first.apply(&entries);
        assert_eq!(
            (nft("list set inet filter members").matches("comment").count(), first.faults(&entries)),
            (2, vec![])
        );
        uninstall(&[]).unwrap();
        nft("add rule inet filter input ip saddr @members accept");
        start().apply(&entries);
        assert!(nft("list set inet filter members").contains("{ 192.0.2.1, 192.0.2.3 }"));
    });
}

#[test]
fn what_was_put_back_once_is_not_put_back_again() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        let mut firewall = firewall(&[("NFT_OWN_TABLE", "false")]);
        firewall.apply(&[]);
        let saved = nft("list ruleset");
        for own in ["198.51.100.7", "198.51.100.9"] {
            nft(&format!(
                "flush ruleset\n{saved}\nadd element inet filter allowed_ips {{ {own} }}; \
                 add rule inet filter input ip saddr @allowed_ips accept"
            ));
            firewall.check(&[]).unwrap();
            assert!(nft("list set inet filter allowed_ips").contains(&format!("{{ {own} }}")));
        }
    });
}

#[test]
fn a_host_table_that_refuses_changes_does_not_hold_back_the_gate() {
    in_namespace(|| {
        nft(DEFAULT_DROP);
        nft("add set inet filter allowed_ips { type ipv4_addr; flags interval; size 2; }");
        let mut firewall = firewall(&[]);
        firewall.apply(&[entry("198.51.100.7", None)]);
        firewall.apply(&["192.0.2.1", "192.0.2.3", "192.0.2.5", "192.0.2.7"].map(|cidr| entry(cidr, None)));
        assert!(firewall.warnings()[0].contains("host chain is out of date"));
        let gate = nft("list table inet tyler");
        assert!(gate.contains("192.0.2.7") && !gate.contains("198.51.100.7"));
        firewall.apply(&[entry("192.0.2.1", None)]);
        assert_eq!(firewall.warnings(), [""; 0]);
    });
}
