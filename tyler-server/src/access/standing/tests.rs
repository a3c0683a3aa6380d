use super::super::diagnosis::{Enforcement, Inquiry, Verdict};
use super::super::testing::*;
use super::super::time::{DAY, HOUR};
use super::super::{Effects, PolicyChange, RequestTerms};
use super::*;

const HOME: &str = "203.0.113.7";

fn standing() -> PolicyChange {
    PolicyChange { standing: true, ..PolicyChange::default() }
}

fn adding(email: Email) -> PolicyChange {
    PolicyChange { add_members: [email].into(), ..PolicyChange::default() }
}

fn removing(email: Email) -> PolicyChange {
    PolicyChange { remove_members: [email].into(), ..PolicyChange::default() }
}

impl World {
    /// With [`member`] at [`HOME`], and the standing list `films` for nobody.
    fn with_films() -> Self {
        let mut world = Self::new();
        world.run(|edit| edit.authorize(&member(), ip(HOME))).unwrap();
        world.set("films", standing()).unwrap();
        world
    }

    fn set(&mut self, name: &str, change: PolicyChange) -> Result<Effects, Refusal> {
        self.run(|edit| edit.set_list(name.parse().unwrap(), change).map(|_| edit.effects(&[], &[])))
    }

    fn lists_at(&self, address: &str) -> String {
        let grants = self.state.grants.values().filter(|it| it.admits(self.now) && it.cidr.contains(ip(address)));
        lists_in_words(grants.flat_map(|grant| self.state.lists_of(grant)))
    }
}

#[test]
fn a_network_is_on_a_list_whenever_its_member_may_use_it() {
    let mut world = World::with_films();
    assert_eq!(world.lists_at(HOME), "default");
    let gained = world.set("films", adding(member())).unwrap().gained.shown;
    assert_eq!(gained, ["203.0.113.7 for member@example.com on films"]);
    assert_eq!(world.lists_at(HOME), "default, films");

    let lost = world.set("default", removing(member())).unwrap().lost.shown;
    assert_eq!(lost, ["203.0.113.7 for member@example.com on default"]);
    world.run(|edit| edit.authorize(&member(), ip("192.0.2.7"))).unwrap();
    assert_eq!([HOME, "192.0.2.7"].map(|it| world.lists_at(it)), ["films"; 2]);

    world.set("films", removing(member())).unwrap();
    assert_eq!(world.lists_at(HOME), "no list");
    assert_eq!(world.run(|edit| edit.authorize(&member(), ip("192.0.2.8"))), Err(not_open()));
    world.set("films", adding(member())).unwrap();
    assert_eq!(world.lists_at(HOME), "films");
}

#[test]
fn what_an_admin_granted_or_a_member_requested_stays_on_its_own_list() {
    let mut world = World::with_films();
    world.set("films", PolicyChange { members: Some([].into()), ..standing() }).unwrap();
    world.set("ssh", PolicyChange::default()).unwrap();
    world.run(|edit| edit.add_ranges(vec![new_range("192.0.2.1", None)])).unwrap();
    let ask = |list: &str, world: &mut World| {
        let terms = RequestTerms { seconds: HOUR, reason: String::new() };
        world.run(|edit| edit.request(&member(), &list.parse().unwrap(), ip("192.0.2.2"), terms))
    };
    ask("ssh", &mut world).unwrap();
    assert!(ask("films", &mut world).is_err());
    assert_eq!(["192.0.2.1", "192.0.2.2", HOME].map(|it| world.lists_at(it)), ["default", "ssh", "default, films"]);

    let refusal = world.set("ssh", PolicyChange { members: Some([].into()), ..standing() }).unwrap_err();
    assert!(refusal.to_string().contains("ssh is time-boxed"));
    world.set("ssh", PolicyChange { force: true, ..standing() }).unwrap();
    assert_eq!(["192.0.2.2", HOME].map(|it| world.lists_at(it)), ["no list", "default, films"]);
}

#[test]
fn a_standing_list_has_no_approvers_reason_or_maximum() {
    let mut world = World::with_films();
    let approved = PolicyChange { approvers: Some([other()].into()), ..PolicyChange::default() };
    world.set("ssh", approved.clone()).unwrap();
    assert!(world.set("ssh", PolicyChange { force: true, approvers: Some([].into()), ..standing() }).is_err());
    let reasoned = PolicyChange { needs_reason: Some(true), ..PolicyChange::default() };
    for change in [approved, reasoned, PolicyChange { max_seconds: Some(HOUR), ..PolicyChange::default() }] {
        assert!(world.set("films", change.clone()).is_err());
        assert!(world.set("new", PolicyChange { standing: true, ..change }).is_err());
    }
}

#[test]
fn with_the_last_other_standing_list_go_the_networks_that_default_leaves_out() {
    let mut world = World::with_films();
    world.set("films", adding(member())).unwrap();
    world.set("default", removing(member())).unwrap();
    assert_eq!(world.run(|edit| edit.remove_list(&"films".parse().unwrap())), Ok(1));
    world.set("default", adding(member())).unwrap();
    assert!(world.state.grants.is_empty());
}

#[test]
fn an_admins_networks_leave_a_list_only_by_force() {
    let mut world = World::with_films();
    world.policy.admins = [member()].into();
    world.set("films", adding(member())).unwrap();
    let refusal = world.set("default", removing(member())).unwrap_err().to_string();
    assert!(refusal.starts_with("this would take 1 grant off default") && refusal.ends_with("--force"), "{refusal}");
    let effects = world.set("films", PolicyChange { force: true, ..removing(member()) }).unwrap();
    assert_eq!(effects.remarks().next().unwrap(), "The admin member@example.com can no longer use films.");
}

#[test]
fn on_no_list_a_router_is_still_followed_and_nothing_is_renewed_or_reminded_of() {
    let mut world = World::with_films();
    world.run(|edit| edit.add_device(&member(), "", hash("router"))).unwrap();
    world.run(|edit| edit.move_device(&hash("router"), ip(HOME), true)).unwrap();
    world.set("default", removing(member())).unwrap();
    let moved = world.run(|edit| edit.move_device(&hash("router"), ip("192.0.2.7"), true)).unwrap();
    assert!(world.run(|edit| edit.renew_network(&member(), moved.id)).is_err());
    world.wait(89 * DAY);
    assert_eq!(world.state.due_a_reminder(&world.policy, world.now).count(), 0);

    let (state, now, address) = (&world.state, world.now, Some(ip("192.0.2.7")));
    let overlaps = &|_: &_, _| false;
    let inquiry = Inquiry { state, now, has_mail: true, email: None, address, name: None, last_grant: None, overlaps };
    let found = inquiry.findings(|_| Enforcement::Current).remove(0);
    assert_eq!((found.verdict, found.heading), (Verdict::Cause, "On no list"));

    world.set("films", adding(member())).unwrap();
    assert_eq!([HOME, "192.0.2.7"].map(|it| world.lists_at(it)), ["no list", "films"]);
}

#[test]
fn revoking_a_range_on_one_list_finds_the_networks_that_are_on_it() {
    let mut world = World::with_films();
    let films: ListName = "films".parse().unwrap();
    assert!(world.run(|edit| edit.revoke_range(range(HOME), Some(&films))).is_err());
    world.set("films", adding(member())).unwrap();
    assert_eq!(world.run(|edit| edit.revoke_range(range(HOME), Some(&films))), Ok(1));
}

#[test]
fn a_network_counts_against_the_limit_once_for_each_list() {
    let mut world = World::with_films();
    let template = world.state.grants.values().next().unwrap().clone();
    for id in (100..).take(MAX_GRANTS - 2) {
        world.state.grants.insert(id, Grant { id, member: None, ..template.clone() });
    }
    world.set("films", adding(member())).unwrap();
    let refusal = world.set("games", PolicyChange { standing: true, ..adding(member()) }).unwrap_err();
    assert!(refusal.to_string().contains("once for each of its lists"));
    assert!(world.run(|edit| edit.authorize(&other(), ip("192.0.2.7"))).is_err());
    world.set("films", removing(member())).unwrap();
}

#[test]
fn a_url_is_http_or_https_with_no_password() {
    let mut world = World::new();
    let mut set = |url: &str| {
        world.set("default", PolicyChange { url: Some(url.into()), ..PolicyChange::default() })?;
        Ok::<_, Refusal>(world.state.lists.values().next().unwrap().url.clone())
    };
    assert_eq!(set(" HTTPS://Films.example.com:443 "), Ok(Some("https://films.example.com/".into())));
    for bad in
        ["films.example.com", "javascript:alert(1)", "https:films", "https://a:b@films", "ftp://a", "http://a/b c"]
    {
        assert!(set(bad).is_err(), "{bad}");
    }
    assert_eq!(set(""), Ok(None));
}

#[test]
fn on_no_list_a_phone_leaves_no_address_behind() {
    let mut world = World::with_films();
    world.apply(|edit| edit.sign_in(&member(), hash("session")));
    world.run(|edit| edit.follow_phone(&hash("session"), None, hash("phone"), "", Some(ip("192.0.2.1")))).unwrap();
    world.set("default", removing(member())).unwrap();
    world.run(|edit| edit.move_phone(&hash("phone"), None, ip("192.0.2.2"))).unwrap();
    world.set("films", adding(member())).unwrap();
    assert_eq!(["192.0.2.1", "192.0.2.2"].map(|it| world.lists_at(it)), ["no list", "films"]);
}
