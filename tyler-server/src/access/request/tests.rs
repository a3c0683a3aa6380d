use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tyler_spec::ListName;

use crate::access::testing::*;
use crate::access::time::{HOUR, MINUTE, Seconds};
use crate::access::*;

const ADDRESS: &str = "203.0.113.7";

fn ssh() -> ListName {
    "ssh".parse().unwrap()
}

fn third() -> Email {
    "third@example.com".parse().unwrap()
}

fn terms(seconds: Seconds) -> RequestTerms {
    RequestTerms { seconds, reason: "deploy".into() }
}

/// Three members, and a list `ssh` of at most two hours.
fn world_with(approvers: &[Email]) -> World {
    let mut world = World::new();
    let policy = PolicyChange {
        approvers: Some(approvers.iter().cloned().collect()),
        max_seconds: Some(2 * HOUR),
        needs_reason: Some(true),
        ..Default::default()
    };
    world.run(|edit| edit.add_members([third()]).and(edit.set_list(ssh(), policy))).unwrap();
    world
}

fn ask(world: &mut World, seconds: Seconds) -> Result<Grant, Refusal> {
    world.run(|edit| edit.request(&member(), &ssh(), ip(ADDRESS), terms(seconds)))
}

#[test]
fn without_approvers_it_opens_at_once_within_the_policy_and_overlaps_end_apart() {
    let mut world = world_with(&[]);
    assert!(ask(&mut world, 2 * HOUR + 1).unwrap_err().to_string().contains("at most 2 hours"));
    let mute = RequestTerms { seconds: HOUR, reason: " ".into() };
    assert!(
        world
            .run(|edit| edit.request(&member(), &ssh(), ip(ADDRESS), mute))
            .unwrap_err()
            .to_string()
            .contains("needs a reason")
    );

    let long = ask(&mut world, HOUR).unwrap();
    assert_eq!(long.entry().expires_at, Some(world.now + HOUR));
    ask(&mut world, MINUTE).unwrap();
    world.wait(MINUTE);
    assert_eq!(world.state.grants.keys().collect::<Vec<_>>(), [&long.id]);
}

#[test]
fn an_extension_adds_time_only_once_approved_and_never_outlives_a_revoke() {
    let mut world = world_with(&[other()]);
    let id = ask(&mut world, HOUR).unwrap().id;
    world.wait(10 * MINUTE);
    let end = world.run(|edit| edit.decide(&other(), id, true)).unwrap().ends_at;
    assert_eq!(end, Some(world.now + HOUR));

    assert!(world.run(|edit| edit.extend(&member(), id, terms(HOUR + 1))).is_err());
    let more = world.run(|edit| edit.extend(&member(), id, terms(HOUR))).unwrap().id;
    assert_eq!(world.state.grants[&id].ends_at, end);
    assert_eq!(world.run(|edit| edit.decide(&other(), more, true)).unwrap().ends_at, Some(world.now + 2 * HOUR));

    world.wait(HOUR);
    let again = world.run(|edit| edit.extend(&member(), more, terms(MINUTE))).unwrap().id;
    world.run(|edit| edit.revoke_grant(more)).unwrap();
    assert!(world.run(|edit| edit.decide(&other(), again, true)).is_err() && !world.admits(ADDRESS));
}

#[test]
fn losing_its_last_approver_or_member_never_opens_a_list() {
    let mut world = world_with(&[other()]);
    world.run(|edit| edit.remove_member(&other())).unwrap();
    world.run(|edit| edit.add_members([other()]).and(edit.add_list(ssh()))).unwrap();
    assert!(ask(&mut world, HOUR).unwrap_err().to_string().contains("no approver"));

    let only_third = PolicyChange { members: Some([third()].into()), approvers: Some([].into()), ..Default::default() };
    world.run(|edit| edit.set_list(ssh(), only_third)).unwrap();
    world.run(|edit| edit.remove_member(&third())).unwrap();
    assert!(ask(&mut world, HOUR).unwrap_err().to_string().contains("not open to you"));
}

#[test]
fn narrowing_default_ends_and_refuses_the_others_standing_grants() {
    let mut world = World::new();
    world.run(|edit| edit.authorize(&member(), ip(ADDRESS))).unwrap();
    world
        .run(|edit| {
            edit.set_list(ListName::default(), PolicyChange { members: Some([other()].into()), ..Default::default() })
        })
        .unwrap();
    assert!(world.run(|edit| edit.authorize(&member(), ip(ADDRESS))).is_err() && !world.admits(ADDRESS));
}

#[derive(Debug, Clone)]
enum Step {
    Ask(usize, Seconds),
    Extend(prop::sample::Index, Seconds),
    Decide(usize, prop::sample::Index, bool),
    Revoke(prop::sample::Index),
    /// The clock moves, and the sweep may or may not have run yet.
    Wait(Seconds, bool),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (0..3usize, 1..3 * HOUR).prop_map(|(who, seconds)| Step::Ask(who, seconds)),
        2 => (any::<prop::sample::Index>(), 1..HOUR).prop_map(|(which, seconds)| Step::Extend(which, seconds)),
        6 => (0..3usize, any::<prop::sample::Index>(), prop::bool::weighted(0.8)).prop_map(|(who, which, yes)| Step::Decide(who, which, yes)),
        1 => any::<prop::sample::Index>().prop_map(Step::Revoke),
        2 => (1..HOUR, any::<bool>()).prop_map(|(seconds, sweep)| Step::Wait(seconds, sweep)),
    ]
}

/// What was asked, kept apart from the code under test.
struct Modelled {
    who: usize,
    seconds: Seconds,
    extends: Option<Id>,
    waits_until: Seconds,
    open_until: Seconds,
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_history_admits_exactly_what_another_approver_approved_in_time(steps in prop::collection::vec(step(), 1..50)) {
        let people = [member(), other(), third()];
        let address = |who: usize| format!("203.0.113.{who}");
        let mut world = world_with(&people[..2]);
        let mut model: BTreeMap<Id, Modelled> = BTreeMap::new();
        for step in steps {
            let now = world.now;
            let pick = |which: prop::sample::Index| model.keys().rev().nth(which.index(model.len().clamp(1, 4))).copied().unwrap_or(0);
            let asked = |who, seconds, extends| Modelled { who, seconds, extends, waits_until: now + HOUR, open_until: 0 };
            match step {
                Step::Ask(who, seconds) => if let Ok(request) = world.run(|edit| edit.request(&people[who], &ssh(), ip(&address(who)), terms(seconds))) {
                    model.insert(request.id, asked(who, seconds, None));
                },
                Step::Extend(which, seconds) => {
                    let id = pick(which);
                    let who = model.get(&id).map_or(0, |held| held.who);
                    if let Ok(request) = world.run(|edit| edit.extend(&people[who], id, terms(seconds))) {
                        prop_assert!(model[&id].open_until > now);
                        model.insert(request.id, asked(who, seconds, Some(id)));
                    }
                }
                Step::Decide(who, which, yes) => {
                    let id = pick(which);
                    let may = model.get(&id).is_some_and(|request| who < 2 && who != request.who && request.waits_until > now);
                    prop_assert_eq!(world.run(|edit| edit.decide(&people[who], id, yes)).is_ok(), may);
                    if may {
                        let old = model[&id].extends.filter(|_| yes).and_then(|old| model.get_mut(&old));
                        let start = old.map_or(now, |old| std::mem::take(&mut old.open_until).max(now));
                        let request = model.get_mut(&id).unwrap();
                        (request.waits_until, request.open_until) = (0, if yes { (start + request.seconds).min(now + 2 * HOUR) } else { 0 });
                    }
                }
                Step::Revoke(which) => {
                    let id = pick(which);
                    if world.run(|edit| edit.revoke_grant(id)).is_ok() {
                        let gone = model.iter_mut().filter(|(own, request)| **own == id || request.extends == Some(id));
                        gone.for_each(|(_, request)| (request.waits_until, request.open_until) = (0, 0));
                    }
                }
                Step::Wait(seconds, true) => world.wait(seconds),
                Step::Wait(seconds, false) => world.now += seconds,
            }
            for who in 0..3 {
                prop_assert_eq!(world.admits(&address(who)), model.values().any(|grant| grant.who == who && grant.open_until > world.now));
            }
        }
        let mut last: BTreeMap<Id, GrantState> = BTreeMap::new();
        for change in &world.changes {
            if let Change::Put(Record::Grant(grant)) = change {
                prop_assert!(!last.insert(grant.id, grant.state).is_some_and(GrantState::is_final), "a final state was left");
            }
        }
    }
}
