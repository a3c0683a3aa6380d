//! Rate limits with bounded memory.
//!
//! Not `governor`: its table of keys has no cap, and it cannot be asked without using up an allowance.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tyler_spec::Range;

use crate::access::{Email, Id};

/// For each limit. Past it the table forgets, and never refuses a newcomer: a flood must not lock members out.
const MAX_KEYS: usize = 20_000;

pub struct Limits {
    link_requests: Limit<Range>,
    recovery_tries: Limit<Range>,
    passkey_tries: Limit<Range>,
    pub usage_reports: Limit<Id>,
    pub phone_moves: Limit<Id>,
    pub member_forms: Limit<Email>,
    pub device_moves: Limit<Id>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            link_requests: Limit::new(30, Duration::from_secs(6)),
            recovery_tries: Limit::new(10, Duration::from_secs(30)),
            passkey_tries: Limit::new(60, Duration::from_secs(1)),
            // The burst holds a report on the most grants that there can be.
            usage_reports: Limit::new(300, Duration::from_millis(100)),
            phone_moves: Limit::new(20, Duration::from_secs(30)),
            member_forms: Limit::new(60, Duration::from_secs(1)),
            device_moves: Limit::new(20, Duration::from_secs(10)),
        }
    }
}

impl Limits {
    /// One subscriber has a whole /64, so it counts as one address.
    pub fn link_request_from(&self, address: IpAddr) -> Result<(), Duration> {
        self.link_requests.allow(Range::around(address, 64))
    }

    pub fn passkey_try_from(&self, address: IpAddr) -> Result<(), Duration> {
        self.passkey_tries.allow(Range::around(address, 64))
    }

    /// There is no limit for an admin or for the whole server, since a stranger could use that up.
    pub fn recovery_try_from(&self, address: IpAddr) -> Result<(), Duration> {
        self.recovery_tries.allow(Range::around(address, 64))
    }
}

/// Allows a burst, then one for each interval. A key costs one instant: when its allowance will be whole again.
pub struct Limit<K> {
    full_at: Mutex<HashMap<K, Instant>>,
    burst: u32,
    interval: Duration,
}

impl<K: Eq + Hash> Limit<K> {
    pub fn new(burst: u32, interval: Duration) -> Self {
        Self { full_at: Mutex::default(), burst, interval }
    }

    /// The error is how long to wait.
    pub fn allow(&self, key: K) -> Result<(), Duration> {
        self.allow_at(key, Instant::now())
    }

    /// Whether [`Self::allow`] would refuse. Uses up nothing.
    pub fn is_spent(&self, key: &K) -> bool {
        let latest = Instant::now() + self.interval * self.burst;
        self.full_at.lock().get(key).is_some_and(|&full_at| full_at + self.interval > latest)
    }

    fn allow_at(&self, key: K, now: Instant) -> Result<(), Duration> {
        let mut table = self.full_at.lock();
        if table.len() >= MAX_KEYS {
            // Those who have used the least go first, so that a flood from many addresses does not free the worst.
            let mut times: Vec<Instant> = table.values().copied().collect();
            let median = *times.select_nth_unstable(MAX_KEYS / 2).1;
            table.retain(|_, full_at| *full_at > median);
        }
        let full_at = table.entry(key).or_insert(now);
        let next = (*full_at).max(now) + self.interval;
        match (next - now).checked_sub(self.interval * self.burst) {
            Some(wait) if !wait.is_zero() => Err(wait),
            _ => {
                *full_at = next;
                Ok(())
            }
        }
    }
}

/// Allows a burst of work, then work for one part in `share` of the time.
pub struct Budget {
    full_at: Mutex<Instant>,
    burst: Duration,
    share: u32,
}

impl Budget {
    pub fn new(burst: Duration, share: u32) -> Self {
        Self { full_at: Mutex::new(Instant::now()), burst, share }
    }

    /// How long to wait before working again.
    pub fn delay(&self, now: Instant) -> Duration {
        self.full_at.lock().saturating_duration_since(now + self.burst * (self.share - 1))
    }

    /// Counts work that ended at `now`.
    pub fn spend(&self, work: Duration, now: Instant) {
        let mut full_at = self.full_at.lock();
        *full_at = (*full_at + work * self.share).max(now + work * (self.share - 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_burst_passes_and_then_one_for_each_interval() {
        let (limit, start) = (Limit::new(3, SECOND), Instant::now());
        assert_eq!([0; 4].map(|key| limit.allow_at(key, start)), [Ok(()), Ok(()), Ok(()), Err(SECOND)]);
        assert_eq!([0; 2].map(|key| limit.allow_at(key, start + SECOND)), [Ok(()), Err(SECOND)]);
    }

    #[test]
    fn endless_work_gets_its_burst_and_then_its_share() {
        let budget = Budget::new(5 * SECOND, 5);
        let start = Instant::now() + 1000 * SECOND;
        let mut now = start;
        let ends = [0; 8].map(|_| {
            now += budget.delay(now) + SECOND;
            budget.spend(SECOND, now);
            (now - start).as_secs()
        });
        assert_eq!(ends, [1, 2, 3, 4, 5, 6, 11, 16]);
    }

    #[test]
    fn a_flood_of_keys_is_bounded_and_neither_frees_an_offender_nor_refuses_a_newcomer() {
        let (limit, now) = (Limit::new(3, SECOND), Instant::now());
        while limit.allow_at(0, now).is_ok() {}
        assert!((1..3 * MAX_KEYS).all(|key| limit.allow_at(key, now).is_ok()));
        assert!(limit.full_at.lock().len() <= MAX_KEYS && limit.allow_at(0, now).is_err());
    }
}
