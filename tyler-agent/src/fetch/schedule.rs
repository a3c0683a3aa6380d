//! Decides which request comes next, and when.
//!
//! One failure cannot tell a proxy's dislike from an outage. So a poll that does not wait follows it at once, and
//! only if that is answered does the stream, or the length of the wait, get the blame.

use std::time::Duration;

use tokio::time::Instant;

use super::Transport;
use super::backoff::{Backoff, jittered};
use crate::fetch::client::Failure;

/// Under the 30 s that many proxies allow a request.
const LONGEST_WAIT_SECONDS: u64 = 25;
const LENGTHEN_WAIT_AFTER: Duration = Duration::from_secs(60);
/// The least time from one empty poll to the next, and the age at which a stream was no failure.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// How long polling goes on after the first, second, third and any later bad stream in a row.
const POLLING_SECONDS: [u64; 4] = [10, 40, 160, 600];
const UNAUTHORIZED_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Stream,
    Poll { wait: u64 },
}

/// The request that failed.
#[derive(Clone, Copy)]
pub enum Attempt {
    /// Under `auto`, a stream that had not proved itself.
    TrialStream,
    Stream {
        lasted: Duration,
    },
    Poll {
        wait: u64,
        lasted: Duration,
    },
}

enum SuspectedCause {
    Stream,
    Wait { cut_after: u64 },
}

pub struct Schedule {
    transport: Transport,
    suspect: Option<SuspectedCause>,
    bad_streams: usize,
    poll_until: Option<Instant>,
    wait: u64,
    wait_changed_at: Instant,
    /// Whether the last poll was answered. Until one is, polls do not wait, so that a connection is known at once.
    answered: bool,
    backoff: Backoff,
    pause: Duration,
}

impl Schedule {
    pub fn new(transport: Transport, now: Instant) -> Self {
        Self {
            transport,
            suspect: None,
            bad_streams: 0,
            poll_until: None,
            wait: LONGEST_WAIT_SECONDS,
            wait_changed_at: now,
            answered: false,
            backoff: Backoff::default(),
            pause: Duration::ZERO,
        }
    }

    /// The time to let pass before the next request.
    pub fn take_pause(&mut self) -> Duration {
        std::mem::take(&mut self.pause)
    }

    pub fn request(&self, now: Instant) -> Request {
        let wait = if self.answered { self.wait } else { 0 };
        match self.poll_until {
            _ if self.transport == Transport::Poll || self.suspect.is_some() => Request::Poll { wait },
            Some(until) if now < until => Request::Poll { wait: wait.min((until - now).as_secs() + 1) },
            _ => Request::Stream,
        }
    }

    pub fn poll_answered(&mut self, is_empty: bool, lasted: Duration, now: Instant) {
        match self.suspect.take() {
            Some(SuspectedCause::Stream) => {
                let seconds = POLLING_SECONDS[self.bad_streams.min(POLLING_SECONDS.len() - 1)];
                self.poll_until = Some(now + Duration::from_secs(seconds));
                self.bad_streams += 1;
            }
            Some(SuspectedCause::Wait { cut_after }) => (self.wait, self.wait_changed_at) = (cut_after / 2, now),
            None if now >= self.wait_changed_at + LENGTHEN_WAIT_AFTER => {
                (self.wait, self.wait_changed_at) = ((self.wait * 2).clamp(1, LONGEST_WAIT_SECONDS), now);
            }
            None => {}
        }
        if std::mem::replace(&mut self.answered, true) && is_empty {
            self.backoff.reset();
            self.pause = MIN_INTERVAL.saturating_sub(lasted);
        }
    }

    /// A poll would bring an unaccepted document back at once, so it waits.
    pub fn document_judged(&mut self, accepted: bool, by_poll: bool) {
        if accepted {
            self.backoff.reset();
        } else if by_poll {
            self.pause = self.backoff.next_wait();
        }
    }

    /// A stream that is given up for the sake of a whole document has not failed.
    pub fn stream_dropped(&mut self, lasted: Duration) {
        self.pause = MIN_INTERVAL.saturating_sub(lasted);
    }

    /// Returns whether the server now counts as out of reach.
    pub fn failed(&mut self, attempt: Attempt, failure: &Failure, now: Instant) -> bool {
        self.answered = false;
        self.suspect = match (attempt, failure) {
            (_, Failure::Unauthorized | Failure::TooLarge) => None,
            (Attempt::TrialStream, _) => Some(SuspectedCause::Stream),
            (Attempt::Poll { wait: wait @ 1.., lasted }, _) if failure.retry_after().is_none() => {
                Some(SuspectedCause::Wait { cut_after: lasted.as_secs().min(wait) })
            }
            _ => None,
        };
        let served = matches!(attempt, Attempt::Stream { lasted } if lasted >= MIN_INTERVAL);
        if served {
            self.backoff.reset();
            self.bad_streams = 0;
        }
        self.pause = match (failure, failure.retry_after()) {
            (Failure::Unauthorized, _) => jittered(UNAUTHORIZED_WAIT),
            (_, Some(asked)) => asked.max(self.backoff.next_wait()),
            _ if self.suspect.is_some() => return false,
            _ => self.backoff.next_wait(),
        };
        // Time without the server says nothing about how long a wait may be.
        self.wait_changed_at = now;
        !(served && matches!(failure, Failure::Ended))
    }
}

#[cfg(test)]
mod tests {
    use reqwest::StatusCode;

    use super::*;

    const CHECK: Attempt = Attempt::Poll { wait: 0, lasted: Duration::ZERO };
    const BAD_GATEWAY: Failure = Failure::Status(StatusCode::BAD_GATEWAY, None);

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// Polls for `duration` seconds through a proxy that cuts at `limit`, and returns each wait asked for.
    fn waits(schedule: &mut Schedule, now: &mut Instant, limit: u64, duration: u64) -> Vec<u64> {
        let (end, mut waits) = (*now + seconds(duration), Vec::new());
        while let (true, Request::Poll { wait }) = (*now < end, schedule.request(*now)) {
            let lasted = seconds(wait.min(limit));
            *now += lasted;
            if wait > limit {
                assert!(!schedule.failed(Attempt::Poll { wait, lasted }, &BAD_GATEWAY, *now));
            } else {
                schedule.poll_answered(true, lasted, *now);
            }
            *now += schedule.take_pause();
            waits.push(wait);
        }
        waits
    }

    #[test]
    fn bad_streams_are_tried_ever_more_seldom_until_one_holds() {
        let mut now = Instant::now();
        let mut schedule = Schedule::new(Transport::Auto, now);
        let mut polling_time = |schedule: &mut Schedule| {
            let start = now;
            assert!(!schedule.failed(Attempt::TrialStream, &Failure::Silent, now));
            assert_eq!(schedule.take_pause(), Duration::ZERO);
            waits(schedule, &mut now, 60, 3600);
            (now - start).as_secs()
        };
        assert_eq!([(); 5].map(|()| polling_time(&mut schedule)), [11, 41, 161, 600, 600]);
        schedule.failed(Attempt::Stream { lasted: seconds(900) }, &Failure::Ended, Instant::now());
        assert!(schedule.take_pause() < MIN_INTERVAL);
        assert_eq!(polling_time(&mut schedule), 11);
    }

    #[test]
    fn an_outage_is_not_blamed_on_the_stream() {
        let now = Instant::now();
        let mut schedule = Schedule::new(Transport::Auto, now);
        for _ in 0..20 {
            assert_eq!(schedule.request(now), Request::Stream);
            schedule.failed(Attempt::TrialStream, &BAD_GATEWAY, now);
            assert_eq!(schedule.request(now), Request::Poll { wait: 0 });
            assert!(schedule.failed(CHECK, &BAD_GATEWAY, now));
        }
        assert_eq!(schedule.bad_streams, 0);
    }

    #[test]
    fn waits_shorten_when_cut_and_lengthen_again() {
        let mut now = Instant::now();
        let mut schedule = Schedule::new(Transport::Poll, now);
        assert_eq!(waits(&mut schedule, &mut now, 10, 20), [0, 25, 0, 5, 5]);
        assert_eq!(waits(&mut schedule, &mut now, 0, 3), [5, 0, 0, 0, 0]);
        assert_eq!(waits(&mut schedule, &mut now, 60, 600).last(), Some(&25));
    }

    #[test]
    fn an_outage_does_not_shorten_the_waits() {
        let mut now = Instant::now();
        let mut schedule = Schedule::new(Transport::Poll, now);
        schedule.failed(Attempt::Poll { wait: 25, lasted: seconds(3) }, &BAD_GATEWAY, now);
        schedule.failed(CHECK, &BAD_GATEWAY, now);
        assert_eq!(waits(&mut schedule, &mut now, 60, 20), [0, 25]);
    }

    #[test]
    fn a_refused_key_and_retry_after_slow_the_retries() {
        for failure in [Failure::Unauthorized, Failure::Status(StatusCode::TOO_MANY_REQUESTS, Some(seconds(40)))] {
            let mut schedule = Schedule::new(Transport::Auto, Instant::now());
            assert!(schedule.failed(Attempt::TrialStream, &failure, Instant::now()));
            assert!(schedule.take_pause() >= seconds(30));
        }
    }

    #[test]
    fn a_poll_waits_after_a_rejection_but_not_after_an_acceptance() {
        let mut schedule = Schedule::new(Transport::Poll, Instant::now());
        schedule.document_judged(true, true);
        assert!(schedule.take_pause().is_zero());
        schedule.document_judged(false, true);
        assert!(!schedule.take_pause().is_zero());
    }
}
