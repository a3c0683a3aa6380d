//! What the unit tests share.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use tyler_settings::Reader;
use tyler_spec::{Draft, EncodedList, Entry, Fingerprint, ListName, Range, SigningKey, Verified};

use crate::enforce::nftables::firewall::Policy;
use crate::run::settings::SETTINGS;
use crate::verify::TrustAnchor;

pub const API_KEY: &str = "test-key";
pub const NOW: u64 = 1_800_000_000;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(8920), failure_persistence: None, ..Config::default() }
}

pub fn key(seed: u8) -> SigningKey {
    SigningKey::from_seed([seed; 32])
}

pub fn anchor() -> TrustAnchor {
    TrustAnchor { keys: vec![key(1).public()], audience: Fingerprint::of(API_KEY) }
}

pub fn entry(cidr: &str, expires_at: Option<u64>) -> Entry {
    Entry { cidr: cidr.parse().unwrap(), expires_at }
}

pub fn document(version: u64, lists: &[(&str, &[Entry])], keys: &[SigningKey]) -> Vec<u8> {
    let encode = |(name, entries): &(&str, &[Entry])| (name.parse().unwrap(), EncodedList::new(entries.to_vec()));
    let lists: Vec<(ListName, EncodedList)> = lists.iter().map(encode).collect();
    let lists = lists.iter().map(|(name, entries)| (name, entries)).collect();
    Draft { audience: anchor().audience, blocked: &Default::default(), issued_at: NOW, lists, version }
        .sign(keys)
        .into_bytes()
}

pub fn snapshot(lists: &[(&str, &[Entry])]) -> Verified {
    anchor().verifier(&anchor().keys).verify(&document(1, lists, &[key(1)])).unwrap()
}

pub fn policy(pairs: &[(&str, &str)]) -> Policy {
    let mut reader = Reader::from_pairs(&SETTINGS, pairs);
    let policy = crate::enforce::nftables::firewall::policy(&mut reader);
    reader.finish().unwrap();
    policy.unwrap()
}

/// Crowded at both ends of each address space, so that ranges nest, adjoin and touch the extremes.
pub fn addresses() -> impl Strategy<Value = IpAddr> {
    (any::<bool>(), any::<bool>(), 0..24_u32).prop_map(|(v4, top, offset)| match (v4, top) {
        (true, false) => Ipv4Addr::from_bits(offset).into(),
        (true, true) => Ipv4Addr::from_bits(u32::MAX - offset).into(),
        (false, false) => Ipv6Addr::from_bits(offset.into()).into(),
        (false, true) => Ipv6Addr::from_bits(u128::MAX - u128::from(offset)).into(),
    })
}

pub fn ranges() -> impl Strategy<Value = Range> {
    (addresses(), prop_oneof![20 => 0..4_u8, 1 => Just(31)])
        .prop_map(|(address, width)| Range::around(address, if address.is_ipv4() { 32 } else { 128 } - width))
}

/// Standing, ended, just ended, live, and absurdly distant.
pub fn entries(now: u64) -> impl Strategy<Value = Vec<Entry>> {
    let ends = proptest::sample::select(vec![
        None,
        None,
        Some(1),
        Some(now),
        Some(now + 3600),
        Some(now + 7200),
        Some(1 << 52),
    ]);
    proptest::collection::vec((ranges(), ends).prop_map(|(cidr, expires_at)| Entry { cidr, expires_at }), 0..20)
}
