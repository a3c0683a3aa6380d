//! Which reports go to the server, and how much of each.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tyler_spec::{FullReport, Guarding, Report};

use super::MAX_BODY_BYTES;
use crate::system::clock;

/// The server keeps no more of any array.
const MAX_ITEMS: usize = 32;
/// Just under the usual time between two checks of the rules, so that each may bring a report.
const COUNT_SPACING: Duration = Duration::from_secs(240);

pub struct Outgoing {
    reports: watch::Sender<FullReport>,
    /// New at each start, as the count is.
    counter_id: u64,
    sent_at: Instant,
}

impl Outgoing {
    pub fn new(reports: watch::Sender<FullReport>) -> Self {
        // Every JSON tool holds 53 bits exactly.
        let counter_id = getrandom::u64().map_or_else(|_| clock::now_ms(), |random| random >> 11);
        Self { reports, counter_id, sent_at: Instant::now() }
    }

    pub fn send(&mut self, report: Report, guarding: Guarding) {
        self.reports.send_replace(self.fitted(report, guarding));
        self.sent_at = Instant::now();
    }

    /// A higher count alone is news only every few minutes.
    pub fn send_if_news(&mut self, report: Report, guarding: Guarding) {
        let (full, last) = (self.fitted(report, guarding), self.reports.borrow().clone());
        let but_for_the_count = Guarding { turned_away: last.guarding.turned_away, ..full.guarding.clone() };
        let is_urgent = full.report != last.report || but_for_the_count != last.guarding;
        if is_urgent || (full != last && self.sent_at.elapsed() >= COUNT_SPACING) {
            self.reports.send_replace(full);
            self.sent_at = Instant::now();
        }
    }

    fn fitted(&self, mut report: Report, mut guarding: Guarding) -> FullReport {
        guarding.counter_id = self.counter_id;
        guarding.guard_count = guarding.guards.as_ref().map_or(0, Vec::len) as u64;
        for items in [&mut report.warnings, &mut report.always_allowed].into_iter().chain(&mut guarding.guards) {
            items.truncate(MAX_ITEMS);
        }
        let mut full = FullReport { report, guarding };
        while serde_json::to_vec(&full).is_ok_and(|body| body.len() > MAX_BODY_BYTES) {
            if full.guarding.guards.as_mut().and_then(Vec::pop).or_else(|| full.report.warnings.pop()).is_none() {
                break;
            }
        }
        full
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counted(count: u64) -> Guarding {
        Guarding { guards: Some(vec!["22@ssh".into()]), turned_away: Some(count), ..Guarding::default() }
    }

    #[test]
    fn a_busy_counter_waits_for_other_news_or_a_few_minutes_and_an_idle_one_sends_nothing() {
        let (sender, mut sent) = watch::channel(FullReport::default());
        let mut outgoing = Outgoing::new(sender);
        let mut offer = |after: Duration, version: u64, count: u64| {
            outgoing.sent_at -= after;
            outgoing.send_if_news(Report { applied_version: Some(version), ..Report::default() }, counted(count));
            sent.has_changed().unwrap().then(|| sent.borrow_and_update().guarding.turned_away.unwrap())
        };
        assert_eq!(offer(Duration::ZERO, 1, 0), Some(0));
        assert_eq!(offer(COUNT_SPACING / 2, 1, 10), None);
        assert_eq!(offer(COUNT_SPACING / 2, 1, 20), Some(20));
        assert_eq!(offer(Duration::ZERO, 2, 30), Some(30));
        assert_eq!(offer(COUNT_SPACING, 2, 30), None);
    }

    #[test]
    fn any_number_of_guards_and_warnings_fits_in_a_body_that_an_older_server_reads() {
        let outgoing = Outgoing::new(watch::Sender::default());
        for (warning_bytes, guards_sent) in [(100, MAX_ITEMS), (5000, 0)] {
            let warnings = vec!["w".repeat(warning_bytes); 9000];
            let report = Report { applied_version: Some(7), warnings, ..Report::default() };
            let full = outgoing.fitted(report, Guarding { guards: Some(vec!["g".repeat(320); 9000]), ..counted(5) });
            let body = serde_json::to_vec(&full).unwrap();
            assert!(body.len() <= MAX_BODY_BYTES);
            assert_eq!(serde_json::from_slice::<Report>(&body).unwrap(), full.report);
            assert_eq!((full.guarding.guards.unwrap().len(), full.guarding.guard_count), (guards_sent, 9000));
        }
    }
}
