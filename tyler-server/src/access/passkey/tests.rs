use super::findings::Survey;
use super::*;
use crate::access::testing::*;
use crate::access::{PolicyChange, Shortfall};

const HOST: &str = "door.example.com";

/// Signs [`member`] in with a link, as the session `name`.
fn sign_in(world: &mut World, name: &str, trust: Trust) {
    let link = hash(&format!("link for {name}"));
    let made = world.run(|edit| match trust {
        Trust::Invitation => edit.invite(&member(), link.clone()),
        Trust::Server => edit.print_link(&member(), link.clone()),
        _ => edit.ask_for_link(&member(), link.clone(), None, None),
    });
    made.and_then(|_| world.run(|edit| edit.spend_link(&link, Some(hash(name))))).unwrap();
}

fn add(world: &mut World, session: &str, id: &str) -> Result<Passkey, Refusal> {
    let new =
        NewPasskey { credential_id: id.into(), user_handle: "user".into(), host: HOST.into(), credential: "0".into() };
    world.run(|edit| edit.add_passkey(&hash(session), new, id))
}

fn use_passkey(world: &mut World, passkey: &Passkey, session: &str) -> Result<Session, Refusal> {
    world.run(|edit| edit.sign_in_by_passkey(passkey, passkey.credential.clone(), hash(session)))
}

fn shortfall(world: &World, session: &str) -> Option<Shortfall> {
    world.state.sessions[&hash(session)].shortfall(&world.policy)
}

fn with_admin() -> World {
    let mut world = World::new();
    world.policy.admins = [member()].into();
    world
}

#[test]
fn no_chain_of_passkeys_ends_higher_than_the_link_that_began_it() {
    for (trust, without_rule, with_rule) in [
        (Trust::Invitation, Some(Shortfall::Invited), Some(Shortfall::NoPasskey)),
        (Trust::Ordinary, None, Some(Shortfall::NoPasskey)),
        (Trust::Server, None, None),
    ] {
        let mut world = World::new();
        sign_in(&mut world, "0", trust);
        for step in 0..3 {
            let passkey = add(&mut world, &step.to_string(), &format!("key {step}")).unwrap();
            world.wait(2 * HOUR);
            use_passkey(&mut world, &passkey, &(step + 1).to_string()).unwrap();
        }
        world.policy.admins = [member()].into();
        assert_eq!(shortfall(&world, "3"), without_rule);
        world.policy.needs_admin_passkey = true;
        assert_eq!(shortfall(&world, "3"), with_rule);
    }
}

#[test]
fn a_printed_link_adds_a_passkey_that_counts_for_an_hour() {
    let mut world = with_admin();
    world.policy.needs_admin_passkey = true;
    sign_in(&mut world, "prompt", Trust::Server);
    sign_in(&mut world, "late", Trust::Server);
    assert_eq!(shortfall(&world, "prompt"), Some(Shortfall::NoPasskey));
    world.wait(HOUR - 1);
    assert!(add(&mut world, "prompt", "a").unwrap().counts());
    assert_eq!(shortfall(&world, "prompt"), None);
    world.wait(1);
    assert!(add(&mut world, "late", "b").is_err());
    world.policy.needs_admin_passkey = false;
    assert!(!add(&mut world, "late", "b").unwrap().counts());
}

#[test]
fn the_rule_binds_approvers_and_no_other_member() {
    let mut world = World::new();
    world.policy.needs_admin_passkey = true;
    sign_in(&mut world, "mailed", Trust::Ordinary);
    let id = add(&mut world, "mailed", "a").unwrap().id;
    let approvers = PolicyChange { approvers: Some([member()].into()), ..Default::default() };
    world.run(|edit| edit.set_list("ssh".parse().unwrap(), approvers)).unwrap();
    assert!(add(&mut world, "mailed", "b").is_err());
    assert!(world.run(|edit| edit.remove_own_passkey(&hash("mailed"), id, HOST)).is_err());
    let survey = Survey { state: &world.state, policy: &world.policy, host: Some(HOST) };
    assert!(survey.lacking().unwrap().ends_with("member@example.com"));
}

#[test]
fn an_invitation_cannot_take_an_admins_passkey_away() {
    let mut world = with_admin();
    sign_in(&mut world, "mailed", Trust::Ordinary);
    sign_in(&mut world, "invited", Trust::Invitation);
    let ids = ["mailed", "invited"].map(|session| add(&mut world, session, session).unwrap().id);
    assert_eq!(
        ids.map(|id| world.run(|edit| edit.remove_own_passkey(&hash("invited"), id, HOST)).is_ok()),
        [false, true]
    );
    assert!(world.state.sessions.contains_key(&hash("mailed")));
}

#[test]
fn removing_a_passkey_ends_what_it_gave() {
    let mut world = with_admin();
    world.policy.needs_admin_passkey = true;
    sign_in(&mut world, "printed", Trust::Server);
    let passkey = add(&mut world, "printed", "a").unwrap();
    use_passkey(&mut world, &passkey, "own").unwrap();
    use_passkey(&mut world, &passkey, "lost").unwrap();
    world.run(|edit| edit.remove_own_passkey(&hash("own"), passkey.id, HOST)).unwrap();
    assert_eq!(Vec::from_iter(world.state.sessions.keys()), [&hash("own")]);
    assert_eq!(shortfall(&world, "own"), Some(Shortfall::NoPasskey));
    assert!(add(&mut world, "own", "b").is_err() && use_passkey(&mut world, &passkey, "late").is_err());
}

#[test]
fn a_member_can_neither_take_over_nor_remove_anothers_passkey_and_has_at_most_ten() {
    let mut world = World::new();
    sign_in(&mut world, "own", Trust::Ordinary);
    world.apply(|edit| edit.sign_in(&other(), hash("other")));
    let id = add(&mut world, "own", "0").unwrap().id;
    assert!(add(&mut world, "other", "0").is_err());
    assert!(world.run(|edit| edit.remove_own_passkey(&hash("other"), id, HOST)).is_err());
    assert_eq!((1..20).filter(|n| add(&mut world, "own", &n.to_string()).is_ok()).count(), 9);
    add(&mut world, "other", "theirs").unwrap();
    world.run(|edit| edit.remove_member(&member())).unwrap();
    assert_eq!(Vec::from_iter(world.state.passkeys.keys()), ["theirs"]);
}

#[test]
fn of_two_answers_checked_against_one_counter_only_the_first_signs_in() {
    let mut world = World::new();
    sign_in(&mut world, "mailed", Trust::Ordinary);
    let passkey = add(&mut world, "mailed", "a").unwrap();
    let mut answer = |session| world.run(|edit| edit.sign_in_by_passkey(&passkey, "1".into(), hash(session))).is_ok();
    assert_eq!([answer("first"), answer("second")], [true, false]);
}

#[test]
fn removing_a_passkey_signs_out_its_device_however_that_signed_in_unless_it_is_for_another_host() {
    for (host, left) in [(HOST, 2), ("gate.example.com", 3)] {
        let mut world = World::new();
        world.apply(|edit| edit.sign_in(&other(), hash("another member")));
        sign_in(&mut world, "own", Trust::Invitation);
        sign_in(&mut world, "lost", Trust::Ordinary);
        let id = add(&mut world, "lost", "a").unwrap().id;
        world.run(|edit| edit.remove_own_passkey(&hash("own"), id, host)).unwrap();
        assert_eq!((world.state.sessions.len(), world.state.sessions.contains_key(&hash("own"))), (left, true));
    }
}

#[test]
fn naming_an_approver_says_that_they_need_a_passkey() {
    for is_required in [false, true] {
        let mut world = World::new();
        world.policy.needs_admin_passkey = is_required;
        let approvers = PolicyChange { approvers: Some([member()].into()), ..Default::default() };
        let effects =
            world.run(|edit| edit.set_list("ssh".parse().unwrap(), approvers).map(|_| edit.effects(&[], &[])));
        assert_eq!(effects.unwrap().remarks().any(|it| it.contains("member@example.com must first add")), is_required);
    }
}
