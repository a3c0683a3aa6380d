use tyler_spec::{Fingerprint, Usage};

use super::*;
use crate::access::testing::*;
use crate::access::time::{DAY, HOUR};
use crate::access::{Change, Credential, NewRange, Record};

const RULE: IdleRule = IdleRule { limit: 20 * DAY, has_mail: true };
const HOME: &str = "203.0.113.7";

/// A server whose agents report every hour, and whose mail goes out at once.
struct Server {
    world: World,
    ledger: Ledger,
    readers: Readers,
    steady: Millis,
    /// The agents that report, each vouching for all time.
    reporting: Vec<Id>,
    mail_works: bool,
    mails: usize,
}

impl Server {
    /// With one agent, and the member's grant of [`HOME`].
    fn new(rule: Option<IdleRule>) -> Self {
        let (world, ledger, readers) = (World::new(), Ledger::load(&UseRows::default(), rule), Readers::default());
        let mut server = Self { world, ledger, readers, steady: 0, reporting: Vec::new(), mail_works: true, mails: 0 };
        server.reporting = vec![server.add_agent("door")];
        server.authorize(HOME);
        server.round();
        server
    }

    fn add_agent(&mut self, name: &str) -> Id {
        let key = Credential { fingerprint: Fingerprint::of(name), key_hash: "hash".into() };
        self.world.run(|edit| edit.add_agent(name, [].into(), key)).unwrap().id
    }

    fn authorize(&mut self, address: &str) -> Grant {
        self.world.run(|edit| edit.authorize(&member(), ip(address))).unwrap()
    }

    fn now(&self) -> Moment {
        Moment { steady: self.steady, wall: self.world.now }
    }

    fn round(&mut self) {
        let (now, world) = (self.now(), &self.world);
        self.ledger.count(&world.state, self.readers.coverages(&world.state, false, now.steady), now.steady);
        let over = self.ledger.review(&world.state, &world.policy, now);
        for grants in self.ledger.due_a_reminder(&world.state).into_values().filter(|_| self.mail_works) {
            self.ledger.note_reminded(&grants, now.steady);
            self.mails += 1;
        }
        self.world.apply(|edit| edit.end_idle(&over));
    }

    fn hours(&mut self, hours: u64) {
        let usage = Usage { watched_seconds: u64::MAX, interval_seconds: HOUR, ..Usage::default() };
        for _ in 0..hours {
            self.steady += HOUR * 1000;
            self.world.wait(HOUR);
            self.reporting.iter().for_each(|&agent| self.readers.vouch(agent, &usage, false, self.steady));
            self.round();
        }
    }

    fn days(&mut self, days: u64) {
        self.hours(days * 24);
    }

    fn see(&mut self, entry: &str, agent: Option<Id>, ago: Seconds) {
        let mut sightings = Sightings::default();
        sightings.add(&ListName::default(), agent, [(range(entry), self.now().earlier_by(ago))]);
        self.ledger.note_use(&self.world.state, &sightings, self.now());
    }

    /// Every row is stored first. Without `is_clean`, the server does not get to say so.
    fn restart(&mut self, rule: Option<IdleRule>, is_clean: bool) {
        self.ledger.grants.values_mut().for_each(|record| record.is_unstored = true);
        self.ledger.has_unstored_counters = true;
        self.ledger = Ledger::load(&self.ledger.take_unstored(is_clean), rule);
        self.readers.note_unstored();
        (self.readers, self.steady) = (Readers::load(&self.readers.take_unstored().unwrap()), 0);
        self.round();
    }

    fn grant(&self, address: &str) -> &Grant {
        self.world.state.grants.values().find(|grant| grant.cidr.contains(ip(address))).unwrap()
    }

    fn words(&self) -> String {
        self.ledger.shown(self.grant(HOME), self.world.now).activity.map(|it| it.to_string()).unwrap_or_default()
    }

    /// Checks that the grant of `address` ends after so many days, to within the two hours that reports take.
    #[track_caller]
    fn expect_end_after(&mut self, days: u64, address: &str) {
        self.hours(days * 24 - 2);
        assert!(self.world.admits(address), "it ended early");
        self.hours(4);
        assert!(!self.world.admits(address), "it did not end");
    }
}

#[test]
fn a_sighting_is_use_of_each_grant_that_contains_it_and_that_the_agent_is_told_of() {
    let mut server = Server::new(None);
    let (door, other) = (server.reporting[0], server.add_agent("other"));
    let own = |name: &str| NewRange { agent: Some(name.into()), ..new_range("203.0.0.0/16", None) };
    let ranges = ["203.0.113.0/24", "203.0.113.6", "203.0.113.8/29", "::/1"].map(|it| new_range(it, None));
    server.world.run(|edit| edit.add_ranges([&ranges[..], &[own("door"), own("other")]].concat())).unwrap();
    server.hours(1);
    server.see(HOME, Some(door), 60);
    let used = |server: &Server| -> Vec<bool> {
        server.world.state.grants.keys().map(|id| server.ledger.last_used(*id).is_some()).collect()
    };
    assert_eq!(used(&server), [true, true, false, false, false, true, false]);
    assert_eq!(server.ledger.last_used(server.grant(HOME).id), Some(server.world.now - 60));

    // Neither a wider entry nor traffic from before a grant was made is use of it.
    server.see("203.0.113.0/24", Some(other), 0);
    server.see("203.0.113.6", None, 2 * HOUR);
    assert_eq!(used(&server), [true, true, false, false, false, true, true]);
}

#[test]
fn an_idle_grant_ends_after_one_reminder_and_is_audited_as_idle() {
    let mut server = Server::new(Some(RULE));
    server.days(14);
    assert_eq!((server.mails, server.ledger.time_left(server.grant(HOME))), (0, None));
    server.days(2);
    assert_eq!((server.mails, server.ledger.time_left(server.grant(HOME))), (1, Some(4 * DAY + HOUR)));
    server.expect_end_after(4, HOME);
    let [.., Change::Put(Record::Grant(grant)), Change::Audit(entry)] = &server.world.changes[..] else { panic!() };
    assert!(has_ended_idle(grant) && entry.action == "grant.idle" && entry.detail.ends_with("no traffic for 20 days"));
    assert!(server.mails == 1 && server.ledger.grants.is_empty());
}

#[test]
fn use_renewing_and_authorizing_each_withdraw_the_notice_and_use_never_extends() {
    let mut server = Server::new(Some(RULE));
    let Grant { id, ends_at, .. } = server.grant(HOME).clone();
    for step in 0..3 {
        server.days(19);
        assert!(server.ledger.time_left(server.grant(HOME)).is_some());
        match step {
            0 => server.see(HOME, None, 0),
            1 => drop(server.world.run(|edit| edit.renew_network(&member(), id))),
            _ => drop(server.authorize(HOME)),
        }
        assert_eq!(server.ledger.time_left(server.grant(HOME)), None);
        assert_eq!(server.grant(HOME).ends_at == ends_at, step == 0);
    }
    server.expect_end_after(20, HOME);
    assert_eq!(server.mails, 4);
}

#[test]
fn the_same_use_told_twice_and_a_clock_that_is_set_change_no_idle_time() {
    let mut server = Server::new(Some(RULE));
    server.see(HOME, None, 0);
    server.days(5);
    server.see(HOME, None, 5 * DAY);
    server.world.now += 40 * DAY;
    server.days(1);
    assert_eq!((server.mails, server.words().as_str()), (0, "seen in use 6 weeks ago"));
    server.expect_end_after(14, HOME);

    let mut server = Server::new(Some(RULE));
    server.days(10);
    server.see(HOME, None, 0);
    server.world.now -= 60 * DAY;
    server.days(10);
    server.see(HOME, None, 0);
    server.expect_end_after(20, HOME);
}

#[test]
fn time_counts_only_while_every_reader_vouches() {
    let mut server = Server::new(Some(RULE));
    server.days(5);
    let second = server.add_agent("never seen");
    server.days(20);
    assert!(server.ledger.pause(&server.world.state).unwrap().contains("unknown at never seen"));
    server.reporting.push(second);
    server.days(5);
    assert_eq!(server.ledger.pause(&server.world.state), None);
    // The one that is left vouches for the other's absence too, which must not count once the other is revoked.
    server.reporting.pop();
    server.days(20);
    server.world.run(|edit| edit.revoke_agent("never seen")).unwrap();
    assert_eq!(server.mails, 0);
    server.expect_end_after(10, HOME);
}

#[test]
fn a_report_counts_no_more_than_it_vouches_for_and_nothing_under_a_shared_key() {
    let mut server = Server::new(None);
    let mut report = |after: Seconds, watched_seconds, is_shared| {
        server.steady += after * 1000;
        let usage = Usage { watched_seconds, interval_seconds: 100, ..Usage::default() };
        server.readers.vouch(server.reporting[0], &usage, is_shared, server.steady);
        server.round();
        server.ledger.lists[&ListName::default()].counter / 1000
    };
    assert_eq!([report(30, 500, false), report(100, 600, false), report(0, 600, false)], [30, 130, 130]);
    assert_eq!([report(50, 0, false), report(50, 700, false), report(100, 10, false)], [130, 230, 240]);
    assert_eq!([report(100, 110, true), report(100, 210, false), report(5000, 5210, false)], [240, 340, 440]);
}

#[test]
fn a_key_that_serves_a_plain_list_is_not_believed_for_thirty_days_of_reports() {
    let mut server = Server::new(Some(RULE));
    assert!(server.readers.note_doubt(server.reporting[0], Doubt::PlainList));
    assert!(!server.readers.note_doubt(server.reporting[0], Doubt::OldAgent));
    server.days(10);
    server.restart(Some(RULE), true);
    server.days(20);
    server.hours(2);
    assert_eq!(server.words(), "");
    server.expect_end_after(20, HOME);
}

#[test]
fn with_no_agent_only_forward_auth_counts_and_only_while_the_server_runs() {
    let mut server = Server::new(Some(RULE));
    server.world.run(|edit| edit.revoke_agent("door")).unwrap();
    server.days(30);
    assert!(server.mails == 0 && server.ledger.pause(&server.world.state).unwrap().contains("nothing reads"));
    for step in [0, HOUR, HOUR, 30 * DAY, HOUR] {
        server.steady += step * 1000;
        server.readers.vouch_for_checks(ListName::default(), HOUR * 1000, server.steady);
        server.round();
    }
    assert_eq!(server.ledger.lists[&ListName::default()].counter, 3 * HOUR * 1000);
}

#[test]
fn a_new_rule_a_crash_or_late_mail_each_leave_the_whole_lead() {
    let mut server = Server::new(None);
    server.days(30);
    server.mail_works = false;
    server.restart(Some(RULE), true);
    server.days(10);
    server.mail_works = true;
    server.days(4);
    server.restart(Some(IdleRule { limit: 16 * DAY, ..RULE }), true);
    server.days(3);
    server.restart(server.ledger.rule, false);
    server.days(1);
    server.restart(server.ledger.rule, true);
    server.expect_end_after(3, HOME);
    assert_eq!(server.mails, 2);
}

#[test]
fn without_mail_the_page_gives_the_notice() {
    let mut server = Server::new(Some(IdleRule { has_mail: false, ..RULE }));
    server.days(16);
    assert_eq!(server.ledger.shown(server.grant(HOME), server.world.now).time_left.unwrap() / DAY, 4);
    server.expect_end_after(4, HOME);
    assert_eq!(server.mails, 0);
}

#[test]
fn admins_devices_and_time_boxed_grants_are_exempt() {
    let mut server = Server::new(Some(RULE));
    server.world.policy.admins = [other()].into();
    server.world.run(|edit| edit.authorize(&other(), ip("192.0.2.1"))).unwrap();
    server.world.run(|edit| edit.add_ranges(vec![new_range("192.0.2.2", None)])).unwrap();
    server.world.run(|edit| edit.add_device(&member(), "Router", hash("router"))).unwrap();
    server.world.run(|edit| edit.move_device(&hash("router"), ip("192.0.2.3"), true)).unwrap();
    let boxed = Grant { time_boxed: true, ..server.authorize("192.0.2.4") };
    server.world.apply(|edit| edit.put(boxed));
    server.days(60);
    assert!(!server.world.admits(HOME));
    assert_eq!((server.world.state.grants.len(), server.mails), (4, 1));
}

#[test]
fn a_family_that_was_never_used_stays_with_its_twin_until_that_has_another() {
    let both = |server: &mut Server, second: &str| {
        server.world.wait(1);
        server.world.run(|edit| edit.authorize_both(&member(), ip("2001:db8::7"), Some(ip(second)), &[])).unwrap().grant
    };
    let use_ipv6 = |server: &mut Server, days: u64| {
        for _ in 0..days {
            server.days(1);
            server.see("2001:db8::/64", None, 0);
        }
    };
    let mut server = Server::new(Some(RULE));
    let id = both(&mut server, "198.51.100.1").id;
    use_ipv6(&mut server, 10);
    server.world.run(|edit| edit.renew_network(&member(), id)).unwrap();
    use_ipv6(&mut server, 20);
    assert_eq!([HOME, "198.51.100.1"].map(|it| server.world.admits(it)), [false, true]);

    both(&mut server, "198.51.100.2");
    use_ipv6(&mut server, 6);
    assert!(!server.world.admits("198.51.100.1"));
    // A family that was in use and fell silent has moved.
    server.see("198.51.100.2", None, 0);
    use_ipv6(&mut server, 21);
    assert_eq!(["198.51.100.2", "2001:db8::7"].map(|it| server.world.admits(it)), [false, true]);
}

#[test]
fn a_family_that_was_never_used_stays_while_a_router_keeps_its_twin() {
    let mut server = Server::new(Some(RULE));
    server.world.wait(1);
    server.world.run(|edit| edit.authorize_both(&member(), ip("2001:db8::7"), Some(ip("198.51.100.1")), &[])).unwrap();
    server.world.run(|edit| edit.add_device(&member(), "Router", hash("router"))).unwrap();
    for (address, stays) in [("198.51.100.1", true), ("198.51.100.2", false)] {
        server.world.wait(1);
        server.world.run(|edit| edit.move_device(&hash("router"), ip(address), true)).unwrap();
        for _ in 0..30 {
            server.days(1);
            server.see(address, None, 0);
        }
        assert_eq!(server.world.admits("2001:db8::7"), stays);
    }
}

#[test]
fn a_grant_is_called_unused_only_for_time_that_was_watched() {
    let mut server = Server::new(None);
    assert_eq!(server.words(), "");
    server.days(3);
    assert_eq!(server.words(), "not used in 2 days");
    server.see(HOME, None, 0);
    assert_eq!(server.words(), "used today");
    server.days(22);
    assert_eq!(server.words(), "used, but not for 3 weeks");
    let reporting = std::mem::take(&mut server.reporting);
    server.days(7);
    assert_eq!(server.words(), "seen in use 4 weeks ago");
    server.reporting = reporting;
    server.days(1);
    assert_eq!(server.words(), "seen in use 4 weeks ago");
}

#[test]
fn use_on_any_standing_list_keeps_a_network_and_a_silent_reader_of_one_pauses_the_count() {
    let mut server = Server::new(Some(RULE));
    let films: ListName = "films".parse().unwrap();
    let policy = crate::access::PolicyChange { standing: true, add_members: [member()].into(), ..Default::default() };
    server.world.run(|edit| edit.set_list(films.clone(), policy)).unwrap();
    let key = Credential { fingerprint: Fingerprint::of("films"), key_hash: "hash".into() };
    let reader = server.world.run(|edit| edit.add_agent("films", [films.clone()].into(), key)).unwrap().id;
    server.days(25);
    assert!(server.world.admits(HOME) && server.ledger.pause(&server.world.state).unwrap().contains("at films"));

    server.reporting.push(reader);
    server.days(10);
    let mut sightings = Sightings::default();
    sightings.add(&films, None, [(range(HOME), server.now())]);
    server.ledger.note_use(&server.world.state, &sightings, server.now());
    server.expect_end_after(20, HOME);
}

#[test]
fn a_network_on_no_list_that_is_read_does_not_end_as_idle() {
    let mut server = Server::new(Some(RULE));
    let only =
        |email, standing| crate::access::PolicyChange { standing, members: Some([email].into()), ..Default::default() };
    server.world.run(|edit| edit.set_list("wiki".parse().unwrap(), only(member(), true))).unwrap();
    server.world.run(|edit| edit.set_list(ListName::default(), only(other(), false))).unwrap();
    server.days(30);
    assert!(server.world.admits(HOME) && server.mails == 0);
}

#[test]
fn a_new_reader_has_time_for_its_first_report() {
    let mut server = Server::new(Some(RULE));
    assert!(server.ledger.awaits_first_reports(server.steady));
    server.reporting.clear();
    server.hours(1);
    assert!(!server.ledger.awaits_first_reports(server.steady));
}
