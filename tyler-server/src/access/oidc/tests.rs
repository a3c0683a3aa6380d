use super::*;
use crate::access::passkey::NewPasskey;
use crate::access::testing::*;
use crate::access::time::{DAY, HOUR};
use crate::access::{Change, Edit, PolicyChange, Refusal, RequestTerms, Session, Shortfall, Trust, is_urgent};

type Operation<'a> = &'a dyn Fn(&mut Edit) -> Result<(), Refusal>;

const HOME: &str = "203.0.113.7";
const GROUP: &str = "family";

fn provider(group: Option<&str>) -> Provider {
    Provider { issuer: "https://id.example.com".into(), name: "Home ID".into(), member_group: group.map(Into::into) }
}

fn world(group: Option<&str>) -> World {
    let mut world = World::new();
    world.policy.provider = Some(provider(group));
    world
}

fn joiner() -> Email {
    "joiner@example.com".parse().unwrap()
}

fn account(subject: &str, email: Email) -> Account {
    Account { subject: subject.into(), email: Some(email), is_email_verified: true, groups: Some(vec![GROUP.into()]) }
}

fn outside(account: Account) -> Account {
    Account { groups: Some(vec!["others".into()]), ..account }
}

/// As the callback does it. The session's token is the subject.
fn sign_in(world: &mut World, account: &Account) -> Result<Session, Cause> {
    let provider = world.policy.provider.clone().unwrap();
    let verdict = world.state.member_behind(&world.policy, &provider, account);
    world.apply(|edit| edit.remove_leaver(&provider, account));
    let session = world.run(|edit| edit.sign_in_by_provider(&provider, account, hash(&account.subject)));
    assert_eq!(session.is_ok(), verdict.is_ok());
    verdict.map(|_| session.unwrap()).map_err(|denial| denial.cause)
}

fn connect(world: &mut World, session: &str, account: &Account) -> Result<(), Refusal> {
    let provider = world.policy.provider.clone().unwrap();
    world.run(|edit| edit.connect(&provider, &hash(session), account))
}

/// [`joiner`] has joined just now, with the session `j`.
fn with_joiner() -> World {
    let mut world = world(Some(GROUP));
    sign_in(&mut world, &account("j", joiner())).unwrap();
    world
}

fn is_sent_to_provider<T>(outcome: Result<T, Refusal>) -> bool {
    outcome.is_err_and(|refusal| provider_wanted_by(&refusal) == Some("Home ID"))
}

fn terms(seconds: u64) -> RequestTerms {
    RequestTerms { seconds, reason: "work".into() }
}

fn add_list(world: &mut World, name: &str, approvers: &[Email]) {
    let change = serde_json::json!({ "max_seconds": 365 * DAY, "approvers": approvers });
    let change: PolicyChange = serde_json::from_value(change).unwrap();
    world.run(|edit| edit.set_list(name.parse().unwrap(), change)).unwrap();
}

#[test]
fn a_verified_email_ties_one_subject_which_alone_signs_in_from_then_on() {
    let mut world = world(None);
    let unverified = Account { is_email_verified: false, ..account("a", member()) };
    assert_eq!(sign_in(&mut world, &unverified), Err(Cause::Unverified));
    assert_eq!(sign_in(&mut world, &Account { email: None, ..account("a", member()) }), Err(Cause::NoEmail));
    assert_eq!(sign_in(&mut world, &account("a", joiner())), Err(Cause::Stranger));
    assert!(world.state.ties.is_empty() && world.state.sessions.is_empty());

    assert_eq!(sign_in(&mut world, &account("a", member())).unwrap().trust, Trust::ProviderEmail);
    assert_eq!(sign_in(&mut world, &account("b", member())), Err(Cause::TiedToAnother));
    for changed in [unverified, account("a", other())] {
        assert_eq!(sign_in(&mut world, &changed).unwrap().member, member());
    }
    assert!(world.state.ties.len() == 1 && world.state.grants.is_empty());
}

#[test]
fn an_email_never_yields_an_admins_or_approvers_rights() {
    let mut world = world(Some(GROUP));
    world.policy.admins = [other()].into();
    add_list(&mut world, "ssh", &[joiner()]);
    for email in [other(), joiner()] {
        assert_eq!(sign_in(&mut world, &account("x", email)), Err(Cause::NeedsTie));
    }
    sign_in(&mut world, &account("a", member())).unwrap();
    world.policy.admins.insert(member());
    connect(&mut world, "a", &account("a", member())).unwrap();
    let session = sign_in(&mut world, &account("a", member())).unwrap();
    assert_eq!(session.shortfall(&world.policy), Some(Shortfall::TiedByEmail));

    world.apply(|edit| edit.sign_in(&member(), hash("mailed")));
    connect(&mut world, "mailed", &account("a", member())).unwrap();
    assert!(!world.state.sessions[&hash("a")].opens_panel(&world.policy));
    assert!(sign_in(&mut world, &account("a", member())).unwrap().opens_panel(&world.policy));
    world.policy.needs_admin_passkey = true;
    assert!(!sign_in(&mut world, &account("a", member())).unwrap().opens_panel(&world.policy));
}

#[test]
fn a_tie_is_no_stronger_than_its_session_and_yields_to_no_weaker_one() {
    let mut world = world(None);
    world.run(|edit| edit.invite(&member(), hash("i")).and(edit.print_link(&member(), hash("p")))).unwrap();
    world.run(|edit| edit.spend_link(&hash("i"), Some(hash("invited")))).unwrap();
    world.run(|edit| edit.spend_link(&hash("p"), Some(hash("printed")))).unwrap();
    connect(&mut world, "invited", &account("a", joiner())).unwrap();
    assert_eq!(sign_in(&mut world, &account("a", joiner())).unwrap().trust, Trust::Invitation);

    connect(&mut world, "printed", &account("b", joiner())).unwrap();
    assert!(world.state.session(&hash("a"), world.now).is_none());
    assert!(connect(&mut world, "invited", &account("a", member())).is_err());
    assert!(world.run(|edit| edit.disconnect_own(&provider(None), &hash("invited"))).is_err());
    connect(&mut world, "invited", &account("b", member())).unwrap();
    let tie = &world.state.ties[&member()];
    assert_eq!((tie.subject.as_str(), tie.trust), ("b", Trust::Ordinary));

    world.apply(|edit| edit.sign_in(&other(), hash("other")));
    assert!(connect(&mut world, "other", &account("b", other())).unwrap_err().to_string().contains("another member"));
    assert!(connect(&mut world, "no session", &account("c", other())).is_err());
}

#[test]
fn a_tie_to_another_issuer_counts_as_none_and_its_sessions_end() {
    let mut world = world(None);
    sign_in(&mut world, &account("a", member())).unwrap();
    world.apply(|edit| edit.sign_in(&member(), hash("mailed")));
    world.apply(|edit| edit.end_sessions_of_a_former_provider());
    assert_eq!(world.state.sessions.len(), 2);
    world.policy.provider = Some(Provider { issuer: "https://new.example.com".into(), ..provider(None) });
    world.apply(|edit| edit.end_sessions_of_a_former_provider());
    assert_eq!(Vec::from_iter(world.state.sessions.keys()), [&hash("mailed")]);
    assert_eq!(sign_in(&mut world, &account("a", joiner())), Err(Cause::Stranger));
    assert_eq!(sign_in(&mut world, &account("b", member())).unwrap().member, member());
}

/// Adds a passkey from the session, and signs in with it. The passkey and its session are both called `name`.
fn go_on_by_passkey(world: &mut World, session: &str, name: &str) {
    let new =
        NewPasskey { credential_id: name.into(), user_handle: "u".into(), host: "h".into(), credential: "".into() };
    let passkey = world.run(|edit| edit.add_passkey(&hash(session), new, name)).unwrap();
    world.run(|edit| edit.sign_in_by_passkey(&passkey, String::new(), hash(name))).unwrap();
}

#[test]
fn nothing_that_rests_on_an_account_signs_in_once_it_is_untied() {
    let ways: [Operation; 5] = [
        &|edit| edit.disconnect(&provider(None), &member()),
        &|edit| edit.disconnect_own(&provider(None), &hash("mailed")),
        &|edit| edit.connect(&provider(None), &hash("mailed"), &account("b", member())),
        &|edit| edit.connect(&provider(None), &hash("a"), &account("b", member())),
        &|edit| edit.connect(&provider(None), &hash("second"), &account("b", member())),
    ];
    for untie in ways {
        let mut world = world(None);
        sign_in(&mut world, &account("a", member())).unwrap();
        sign_in(&mut world, &account("o", other())).unwrap();
        world.apply(|edit| edit.sign_in(&member(), hash("mailed")));
        for (session, name) in [("a", "first"), ("first", "second"), ("mailed", "own"), ("o", "another's")] {
            go_on_by_passkey(&mut world, session, name);
        }
        world.run(untie).unwrap();
        let left =
            [member(), other()].map(|it| Vec::from_iter(world.state.passkeys_of(&it).iter().map(|it| &it.label)));
        assert_eq!(left, [["own"], ["another's"]]);
        assert!(["a", "first", "second"].iter().all(|name| !world.state.sessions.contains_key(&hash(name))));
        assert_eq!(world.state.sessions.len(), 4);
    }
}

#[test]
fn a_change_of_issuer_keeps_passkeys_and_their_sessions() {
    let mut world = world(None);
    sign_in(&mut world, &account("a", member())).unwrap();
    go_on_by_passkey(&mut world, "a", "passkey");
    world.policy.provider = None;
    world.apply(|edit| edit.end_sessions_of_a_former_provider());
    assert_eq!((Vec::from_iter(world.state.sessions.keys()), world.state.passkeys.len()), (vec![&hash("passkey")], 1));
}

#[test]
fn the_group_admits_only_its_verified_people_and_binds_only_those_whom_it_admitted() {
    let mut world = world(Some(GROUP));
    let new = account("j", joiner());
    assert_eq!(sign_in(&mut world, &outside(new.clone())), Err(Cause::NotInGroup));
    assert_eq!(sign_in(&mut world, &Account { groups: None, ..new.clone() }), Err(Cause::NoGroups));
    assert_eq!(sign_in(&mut world, &Account { is_email_verified: false, ..new.clone() }), Err(Cause::Unverified));
    assert_eq!(world.state.members.len(), 2);
    for account in [account("a", member()), outside(account("a", member()))] {
        sign_in(&mut world, &account).unwrap();
        assert_eq!(world.state.last_in_group(&world.policy, &member()), None);
    }

    let ways_out: [fn(&mut World); 3] = [
        |world| world.policy.admins = [joiner()].into(),
        |world| _ = world.run(|edit| edit.keep_members(&[joiner()])).unwrap(),
        |world| _ = world.run(|edit| edit.follow_members_file(&[(joiner(), None)].into())).unwrap(),
    ];
    for unbind in ways_out {
        let mut world = with_joiner();
        unbind(&mut world);
        world.wait(100 * DAY);
        world.run(|edit| edit.authorize(&joiner(), ip(HOME))).unwrap();
        sign_in(&mut world, &outside(new.clone())).unwrap();
        assert!(world.admits(HOME));
    }
}

#[test]
fn a_group_member_gets_something_new_only_soon_after_the_providers_word() {
    let mut world = with_joiner();
    add_list(&mut world, "lab", &[]);
    add_list(&mut world, "ssh", &[joiner()]);
    let home = world.run(|edit| edit.authorize(&joiner(), ip(HOME))).unwrap().id;
    let lab = world.run(|edit| edit.request(&joiner(), &"lab".parse().unwrap(), ip(HOME), terms(DAY))).unwrap().id;
    world.wait(12 * HOUR);
    let asked = world.run(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(HOME), terms(HOUR))).unwrap().id;
    let operations: [Operation; 7] = [
        &|edit| edit.authorize(&joiner(), ip("198.51.100.1")).map(drop),
        &|edit| edit.renew_network(&joiner(), home).map(drop),
        &|edit| edit.request(&joiner(), &"lab".parse().unwrap(), ip("198.51.100.1"), terms(HOUR)).map(drop),
        &|edit| edit.extend(&joiner(), lab, terms(HOUR)).map(drop),
        &|edit| edit.add_device(&joiner(), "", hash("device")).map(drop),
        &|edit| edit.follow_phone(&hash("j"), None, hash("phone"), "", None).map(drop),
        &|edit| edit.decide(&joiner(), asked, true).map(drop),
    ];
    assert_eq!(operations.map(|operation| is_sent_to_provider(world.run(operation))), [true; 7]);
    sign_in(&mut world, &account("j", joiner())).unwrap();
    assert_eq!(operations.map(|operation| world.run(operation).err()), [const { None }; 7]);
}

#[test]
fn nothing_of_a_group_members_outlasts_the_providers_word_by_more_than_a_grants_lifetime() {
    let mut world = with_joiner();
    let end = Some(world.now + 90 * DAY);
    add_list(&mut world, "lab", &[]);
    world.wait(HOUR);
    world.run(|edit| edit.authorize(&joiner(), ip(HOME))).unwrap();
    world.run(|edit| edit.request(&joiner(), &"lab".parse().unwrap(), ip(HOME), terms(200 * DAY))).unwrap();
    world.run(|edit| edit.add_device(&joiner(), "", hash("device"))).unwrap();
    world.run(|edit| edit.follow_phone(&hash("j"), None, hash("phone"), "", None)).unwrap();
    let calls: [Operation; 2] =
        [&|edit| edit.move_device(&hash("device"), ip("198.51.100.1"), false).map(drop), &|edit| {
            edit.move_phone(&hash("phone"), None, ip("198.51.100.2"))
        }];
    world.wait(90 * DAY - 2 * HOUR);
    calls.iter().for_each(|call| world.run(call).unwrap());
    assert_eq!(Vec::from_iter(world.state.grants.values().map(|grant| grant.ends_at)), [end; 4]);

    // A call that can gain nothing stores nothing, and so brings no further reminder.
    let stored = world.changes.len();
    calls.iter().for_each(|call| world.run(call).unwrap());
    assert_eq!(world.changes.len(), stored);

    world.wait(HOUR);
    assert_eq!(calls.map(|call| is_sent_to_provider(world.run(call))), [true; 2]);
    assert!(world.state.grants.is_empty());
    sign_in(&mut world, &account("j", joiner())).unwrap();
    calls.iter().for_each(|call| world.run(call).unwrap());
    assert!(world.admits("198.51.100.1") && world.admits("198.51.100.2"));
}

#[test]
fn a_mailed_link_gives_a_group_member_nothing_and_a_printed_one_signs_them_in() {
    let mut world = with_joiner();
    world.run(|edit| edit.ask_for_link(&joiner(), hash("mailed"), None, None)).unwrap();
    world.run(|edit| edit.print_link(&joiner(), hash("printed"))).unwrap();
    assert!(is_sent_to_provider(world.run(|edit| edit.spend_link(&hash("mailed"), None))));
    world.run(|edit| edit.spend_link(&hash("printed"), Some(hash("session")))).unwrap();
}

#[test]
fn only_the_tied_accounts_groups_remove_a_member() {
    let (mut world, own) = (with_joiner(), account("j", joiner()));
    world.run(|edit| edit.authorize(&joiner(), ip(HOME))).unwrap();
    assert_eq!(sign_in(&mut world, &Account { groups: None, ..own.clone() }), Err(Cause::NoGroups));
    assert_eq!(sign_in(&mut world, &outside(account("x", joiner()))), Err(Cause::TiedToAnother));
    assert!(connect(&mut world, "j", &outside(account("x", joiner()))).is_err());
    assert!(world.run(|edit| edit.disconnect_own(&provider(Some(GROUP)), &hash("j"))).is_err());
    world.run(|edit| edit.disconnect(&provider(Some(GROUP)), &joiner())).unwrap();
    assert_eq!(sign_in(&mut world, &outside(account("x", joiner()))), Err(Cause::NotInGroup));
    assert!(world.admits(HOME));

    sign_in(&mut world, &own).unwrap();
    assert_eq!(sign_in(&mut world, &Account { groups: Some(Vec::new()), ..own }), Err(Cause::Left));
    assert!(!world.admits(HOME) && !world.state.members.contains_key(&joiner()));
}

#[test]
fn another_group_in_the_settings_removes_nobody_until_the_provider_has_put_them_in_it() {
    let (mut world, own) = (with_joiner(), account("j", joiner()));
    world.run(|edit| edit.authorize(&joiner(), ip(HOME))).unwrap();
    assert!(world.state.stranded_members(&world.policy).is_none());
    world.policy.provider = Some(provider(Some("Family")));
    assert_eq!(sign_in(&mut world, &own), Err(Cause::NotInGroup));
    assert!(world.admits(HOME) && is_sent_to_provider(world.run(|edit| edit.add_device(&joiner(), "", hash("new")))));
    add_list(&mut world, "ssh", &[joiner()]);
    let asked = world.run(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(HOME), terms(HOUR)));
    assert!(asked.unwrap_err().to_string().contains("Ask an approver to sign in"));
    let warning = world.state.stranded_members(&world.policy).unwrap().to_string();
    assert!(warning.starts_with("1 member joined by the group family (joiner@example.com), but"), "{warning}");

    sign_in(&mut world, &Account { groups: Some(vec!["Family".into()]), ..own.clone() }).unwrap();
    assert!(world.state.stranded_members(&world.policy).is_none());
    assert_eq!(sign_in(&mut world, &own), Err(Cause::Left));
}

#[test]
fn a_group_member_stays_bound_while_no_group_is_set() {
    for unset in [Some(provider(None)), None] {
        let mut world = with_joiner();
        let end = world.now + 90 * DAY;
        world.run(|edit| edit.add_device(&joiner(), "", hash("device"))).unwrap();
        world.policy.provider = unset;
        world.wait(HOUR);
        if world.policy.provider.is_some() {
            sign_in(&mut world, &outside(account("j", joiner()))).unwrap();
        }
        let call: Operation = &|edit| edit.move_device(&hash("device"), ip(HOME), true).map(drop);
        world.run(call).unwrap();
        assert_eq!(world.state.held_until(&joiner(), world.now), Some(end));
        let says_to_ask = |outcome: Result<(), Refusal>| outcome.unwrap_err().to_string().contains("Ask the admin");
        assert!(says_to_ask(world.run(|edit| edit.authorize(&joiner(), ip("198.51.100.1")).map(drop))));
        world.wait(90 * DAY);
        assert!(says_to_ask(world.run(call)) && !world.admits(HOME));
        assert!(world.state.stranded_members(&world.policy).unwrap().text.contains("is not set"));

        world.policy.provider = Some(provider(Some(GROUP)));
        sign_in(&mut world, &account("j", joiner())).unwrap();
        world.run(call).unwrap();
    }
}

#[test]
fn only_keeping_them_or_the_members_file_frees_a_group_member_and_each_is_audited_once() {
    let ways: [Operation; 2] = [&|edit| edit.keep_members(&[joiner(), member()]).map(drop), &|edit| {
        edit.follow_members_file(&[(joiner(), None)].into()).map(drop)
    }];
    for free in ways {
        let mut world = with_joiner();
        world.run(|edit| edit.invite(&joiner(), hash("invitation")).and(edit.enrol(&joiner()))).unwrap();
        assert_eq!(world.state.members[&joiner()].in_group.as_deref(), Some(GROUP));
        world.run(free).and(world.run(free)).unwrap();
        sign_in(&mut world, &account("j", joiner())).unwrap();
        let stored = &world.state.members[&joiner()];
        assert_eq!((&stored.in_group, stored.in_group_at), (&None, None));
        let is_entry = |change: &&Change| matches!(change, Change::Audit(entry) if entry.action == "oidc.freed");
        assert_eq!(world.changes.iter().filter(is_entry).count(), 1);
    }
}

#[test]
fn a_lapsed_approver_is_told_of_no_request_until_they_are_back() {
    let mut world = with_joiner();
    add_list(&mut world, "ssh", &[joiner(), other()]);
    world.wait(90 * DAY);
    let asked = world.run(|edit| edit.request(&member(), &"ssh".parse().unwrap(), ip(HOME), terms(HOUR))).unwrap();
    let deciders = |world: &World| Vec::from_iter(world.state.deciders(&world.policy, &asked, world.now).cloned());
    assert_eq!(deciders(&world), [other()]);
    world.apply(|edit| edit.note_reminded(&[(asked.id, asked.ends_at)]));
    sign_in(&mut world, &account("j", joiner())).unwrap();
    assert_eq!(deciders(&world), [joiner(), other()]);
    assert!(!world.state.grants[&asked.id].warned);
}

#[test]
fn the_request_of_a_member_who_has_lapsed_since_does_not_open() {
    let mut world = with_joiner();
    world.policy.standing_lifetime = 60;
    let lists = ["ssh", "lab"];
    let [ssh, lab] = lists.map(|name| {
        add_list(&mut world, name, &[other()]);
        world.run(|edit| edit.request(&joiner(), &name.parse().unwrap(), ip(HOME), terms(HOUR))).unwrap().id
    });
    world.wait(60);
    let refusal = world.run(|edit| edit.decide(&other(), ssh, true)).unwrap_err();
    assert!(refusal.to_string().contains("their time has run out"), "{refusal}");
    add_list(&mut world, "lab", &[]);
    assert!(!world.state.grants.contains_key(&lab));
    sign_in(&mut world, &account("j", joiner())).unwrap();
    world.run(|edit| edit.decide(&other(), ssh, true)).unwrap();
    assert!(world.admits(HOME));
}

#[test]
fn a_full_disk_still_takes_an_admins_sign_in_and_a_leavers_removal() {
    let mut world = with_joiner();
    world.policy.admins = [other()].into();
    world.apply(|edit| edit.sign_in(&other(), hash("mailed")));
    connect(&mut world, "mailed", &account("o", other())).unwrap();
    world.run(|edit| edit.authorize(&joiner(), ip(HOME))).unwrap();
    let accounts =
        [account("o", other()), account("a", member()), account("j", joiner()), outside(account("j", joiner()))];
    let urgent = accounts.map(|account| {
        let (before, state) = (world.changes.len(), world.state.clone());
        _ = sign_in(&mut world, &account);
        let changes: &[Change] = &world.changes[before..];
        is_urgent(changes, &state, &world.policy)
    });
    assert_eq!(urgent, [true, false, false, true]);
}

#[test]
fn where_passkeys_are_required_a_mailed_link_removes_none_by_disconnecting() {
    let mut world = world(None);
    sign_in(&mut world, &account("a", member())).unwrap();
    go_on_by_passkey(&mut world, "a", "first");
    world.apply(|edit| edit.sign_in(&member(), hash("mailed")));
    (world.policy.admins, world.policy.needs_admin_passkey) = ([member()].into(), true);
    assert!(world.run(|edit| edit.disconnect_own(&provider(None), &hash("mailed"))).is_err());
    assert!(connect(&mut world, "mailed", &account("b", member())).is_err());
    assert_eq!(world.state.passkeys.len(), 1);
}
