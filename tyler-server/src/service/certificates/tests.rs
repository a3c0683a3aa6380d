use std::path::Path;

use super::schedule::{Schedule, Stage};
use crate::access::time::{DAY, HOUR, MINUTE, Seconds};
use crate::config::acme::Settings;
use crate::outbound::acme::{Certificate, Failure, Window};
use crate::store::acme::{self, CREDENTIALS_FILE, Credentials, SCHEDULE_FILE};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/acme-1");
const START: Seconds = 1_800_000_000;

fn certificate(lifetime: Seconds) -> Certificate {
    let mut certificate =
        acme::read::<Credentials>(Path::new(FIXTURES), CREDENTIALS_FILE).unwrap().certificate.unwrap();
    (certificate.starts_at, certificate.expires_at, certificate.issued.obtained_at) = (START, START + lifetime, START);
    certificate
}

fn failure(retry_after: Seconds) -> Failure {
    Failure { reason: "no".into(), retry_after }
}

/// The times of attempts that all fail, counted from the first.
fn attempts(stage: Stage, is_urged: bool, count: usize) -> Vec<Seconds> {
    let (mut schedule, mut now) = (Schedule::default(), START);
    let attempt = |_| {
        now = now.max(schedule.allowed_at(is_urged));
        schedule.fail(stage, failure(0), now);
        now - START
    };
    (0..count).map(attempt).collect()
}

#[test]
fn renewal_comes_with_a_third_of_any_lifetime_left() {
    for lifetime in [90 * DAY, 45 * DAY, 6 * DAY, 3 * HOUR] {
        assert_eq!(Schedule::default().renewal_at(&certificate(lifetime), START), START + lifetime / 3 * 2);
    }
}

#[test]
fn advice_moves_the_renewal_but_never_to_the_end() {
    let (mut schedule, certificate) = (Schedule::default(), certificate(90 * DAY));
    let mut advised = |days: Option<(Seconds, Seconds)>, dice| {
        let window = days.map(|(start, end)| Window { start: START + start * DAY, end: START + end * DAY });
        schedule.advise(&certificate, window, 0, dice, START);
        schedule.renewal_at(&certificate, START) - START
    };
    assert_eq!(advised(None, 0), 60 * DAY);
    assert_eq!(advised(Some((10, 12)), 5 * DAY), 11 * DAY);
    // The same window, or none, keeps the moment.
    assert_eq!([advised(Some((10, 12)), 7), advised(None, 7)], [11 * DAY; 2]);
    assert_eq!(advised(Some((70, 71)), 0), 70 * DAY);
    assert_eq!(advised(Some((200, 300)), 0), 81 * DAY);
    assert_eq!(advised(Some((0, 1)), 0), 6 * HOUR);
}

#[test]
fn advice_is_asked_for_as_often_as_the_authority_says_within_bounds() {
    let (mut schedule, certificate) = (Schedule::default(), certificate(90 * DAY));
    assert!(schedule.wants_advice(&certificate, false, START));
    for (asked, interval) in [(0, 6 * HOUR), (1, MINUTE), (HOUR, HOUR), (7 * DAY, DAY)] {
        schedule.advise(&certificate, None, asked, 0, START);
        let wants = |after| schedule.wants_advice(&certificate, false, START + after);
        assert_eq!([wants(interval - 1), wants(interval), wants(90 * DAY)], [false, true, false]);
    }
}

#[test]
fn failed_orders_stay_within_five_an_hour_however_they_are_urged() {
    assert_eq!(
        attempts(Stage::Ordered, false, 8).iter().map(|at| at / MINUTE).collect::<Vec<_>>(),
        [0, 1, 11, 71, 191, 431, 791, 1151]
    );
    let urged = attempts(Stage::Ordered, true, 50);
    assert_eq!(urged[4], 0);
    assert!(urged.windows(6).all(|six| six[5] - six[0] > HOUR));
}

#[test]
fn an_authority_out_of_reach_is_tried_soon_and_then_hourly() {
    let times = attempts(Stage::BeforeOrder, false, 100);
    assert_eq!((&times[..4], times[99] - times[98]), (&[0, 5, 15, 35][..], HOUR));
    assert_eq!(attempts(Stage::BeforeOrder, true, 100)[99], 0);
}

#[test]
fn new_settings_end_a_wait_but_not_the_limits_of_the_same_authority() {
    let mut settings = Settings { directory: "one".into(), email: None, names: vec!["a.test".into()], port: 443 };
    let mut schedule = Schedule::default();
    schedule.follow_settings(&settings);
    (0..5).for_each(|_| schedule.fail(Stage::Ordered, failure(2 * HOUR), START));
    let mut allowed = |settings: &Settings| {
        schedule.follow_settings(settings);
        [false, true].map(|is_urged| schedule.allowed_at(is_urged).saturating_sub(START))
    };
    assert_eq!(allowed(&settings), [4 * HOUR, 2 * HOUR]);
    settings.email = "admin@example.com".parse().ok();
    assert_eq!(allowed(&settings), [2 * HOUR; 2]);
    settings.names.push("b.test".into());
    assert_eq!(allowed(&settings), [HOUR + 1; 2]);
    settings.directory = "another".into();
    assert_eq!(allowed(&settings), [0; 2]);
}

#[test]
fn a_wrong_clock_causes_neither_a_flood_of_orders_nor_an_endless_wait() {
    let (mut schedule, mut certificate, wrong) = (Schedule::default(), certificate(90 * DAY), START + 1000 * DAY);
    certificate.issued.obtained_at = wrong;
    assert_eq!(schedule.renewal_at(&certificate, wrong), wrong + 2 * DAY);
    assert_eq!(schedule.renewal_at(&certificate, START), START + 60 * DAY);
    schedule.fail(Stage::Ordered, failure(0), wrong);
    schedule.follow_clock(START);
    assert_eq!(schedule.allowed_at(false), START + MINUTE);
}

#[test]
fn a_schedule_of_format_1_opens() {
    let schedule: Schedule = acme::read(Path::new(FIXTURES), SCHEDULE_FILE).unwrap();
    assert_eq!((schedule.allowed_at(false), schedule.allowed_at(true)), (START + 600, START + 120));
    assert!(schedule.error().unwrap().contains("could not validate"));
    assert_eq!(schedule.renewal_at(&certificate(90 * DAY), START), START + 10 * DAY);
}
