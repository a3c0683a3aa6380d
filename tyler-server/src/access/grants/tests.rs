use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Index;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tyler_spec::ListName;

use super::*;
use crate::access::testing::World;
use crate::access::{Actor, Change, Edit, Record};

const IDS: Id = 60;
const ENDS: Seconds = 12;

impl Grants {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}

impl Index<&Id> for Grants {
    type Output = Grant;

    fn index(&self, id: &Id) -> &Grant {
        self.get(id).unwrap()
    }
}

fn email(number: u8) -> Email {
    format!("member{number}@example.com").parse().unwrap()
}

/// Few enough that they repeat, and lie inside one another.
fn any_range() -> impl Strategy<Value = Range> {
    let ipv4 = (0..4u8, prop::sample::select(&[8, 30, 31, 32][..]))
        .prop_map(|(last, prefix)| Range::around(Ipv4Addr::new(10, 0, 0, last).into(), prefix));
    let ipv6 = (0..2u16, prop::sample::select(&[8, 32, 63, 64, 128][..]))
        .prop_map(|(net, prefix)| Range::around(IpAddr::V6(Ipv6Addr::new(0xa00, 0, 0, net, 0, 0, 0, 1)), prefix));
    prop_oneof![ipv4, ipv6]
}

fn any_grant() -> impl Strategy<Value = Grant> {
    let (member, end, extends) = (prop::option::of(0..3u8), prop::option::of(0..ENDS), prop::option::of(0..IDS));
    (0..IDS, any_range(), member, end, extends, any::<bool>()).prop_map(
        |(id, cidr, member, ends_at, extends, waits)| {
            let world = World::new();
            let blank =
                Edit::new(&world.state, &world.policy, 0, Actor::server()).blank_grant(id, ListName::default(), cidr);
            let state = if waits { GrantState::Pending } else { GrantState::Active };
            Grant { member: member.map(email), ends_at, extends, state, ..blank }
        },
    )
}

fn ids<'a>(grants: impl IntoIterator<Item = &'a Grant>) -> Vec<Id> {
    grants.into_iter().map(|grant| grant.id).collect()
}

fn check(grants: &Grants, plain: &BTreeMap<Id, Grant>, cidr: Range, [low, high]: [Id; 2]) {
    let scan = |chosen: &dyn Fn(&Grant) -> bool| ids(plain.values().filter(|grant| chosen(grant)));
    assert!(grants.values().eq(plain.values()) && grants.keys().eq(plain.keys()) && grants.len() == plain.len());
    assert!((0..=IDS).all(|id| grants.get(&id) == plain.get(&id)));
    assert!(grants.range(low..high).eq(plain.range(low..high)) && grants.range(low..).eq(plain.range(low..)));
    assert!(grants.range(..=high).eq(plain.range(..=high)));
    assert!(grants.runs.iter().all(|run| (1..=LONGEST_RUN).contains(&run.len())));
    for member in (0..4).map(email) {
        assert_eq!(ids(grants.of_member(&member)), scan(&|it| it.member.as_ref() == Some(&member)));
    }
    assert_eq!(ids(grants.of_range(cidr)), scan(&|it| it.cidr == cidr));
    let covers = |it: &Grant| it.cidr.prefix() <= cidr.prefix() && it.cidr.contains(cidr.first());
    assert_eq!(ids(grants.covering(cidr)), scan(&covers));
    for kind in Kind::ALL {
        assert_eq!(ids(grants.of_kind(kind)), scan(&|it| kind.includes(it)));
    }
    for time in 0..ENDS {
        assert_eq!(ids(grants.ending_by(time)), scan(&|it| it.ends_at.is_some_and(|end| end <= time)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_search_agrees_with_a_plain_scan_after_every_change(
        steps in prop::collection::vec((any_grant(), 0..10usize, any_range(), 0..IDS), 1..240),
    ) {
        let (mut grants, mut plain) = (Grants::default(), BTreeMap::new());
        for (step, (grant, die, cidr, other)) in steps.into_iter().enumerate() {
            let id = grant.id;
            // It fills and drains by turns, so that runs are both split and packed.
            if die < [1, 9][step / 80 % 2] {
                assert_eq!(grants.remove(&id), plain.remove(&id));
            } else {
                assert_eq!(grants.insert(id, grant.clone()), plain.insert(id, grant));
            }
            check(&grants, &plain, cidr, [id.min(other), id.max(other)]);
        }
    }

    #[test]
    fn revoking_a_range_ends_what_a_plain_scan_finds(all in prop::collection::vec(any_grant(), 0..60), cidr in any_range()) {
        let mut world = World::new();
        all.into_iter().for_each(|grant| world.state.apply(Change::Put(grant.into())));
        let grants = &world.state.grants;
        let is_meant = |id: Id| grants.values().any(|grant| grant.id == id && grant.cidr == cidr);
        let wanted = ids(grants.values().filter(|grant| is_meant(grant.id) || grant.extends.is_some_and(is_meant)));
        let mut edit = Edit::new(&world.state, &world.policy, 0, Actor::server());
        assert_eq!(edit.revoke_range(cidr, None).unwrap_or(0), wanted.len());
        let ended = edit.changes().iter().filter_map(|change| match change {
            Change::Put(Record::Grant(grant)) if grant.state.is_final() => Some(grant),
            _ => None,
        });
        assert_eq!(ids(ended), wanted);
    }
}

#[test]
fn grants_that_come_in_order_fill_their_runs() {
    let mut world = World::new();
    let ranges = (0..3 * LONGEST_RUN).map(|last| crate::access::testing::new_range(&format!("192.0.2.{last}"), None));
    world.run(|edit| edit.add_ranges(ranges.collect())).unwrap();
    assert_eq!(world.state.grants.runs.len(), 3);
}
