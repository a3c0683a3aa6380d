//! Limits work that other programs can provoke, so that a fight or a busy neighbour cannot keep the agent spinning.

use std::time::{Duration, Instant};

/// Provoked work gets one part in this many of the time.
const SHARE: u32 = 10;

/// Each piece of work runs up a debt of time. More may start while the debt is within the credit.
pub struct Throttle {
    debt_paid_at: Instant,
    least_cost: Duration,
    credit: Duration,
}

impl Throttle {
    /// Twenty checks at once, then ten a second.
    pub fn for_checks(now: Instant) -> Self {
        Self { debt_paid_at: now, least_cost: Duration::from_millis(100), credit: Duration::from_secs(2) }
    }

    /// One survey a second.
    pub fn for_surveys(now: Instant) -> Self {
        Self { debt_paid_at: now, least_cost: Duration::from_secs(1), credit: Duration::ZERO }
    }

    /// A hundred messages at once, then twenty a second.
    pub fn for_messages(now: Instant) -> Self {
        Self { debt_paid_at: now, least_cost: Duration::from_millis(50), credit: Duration::from_secs(5) }
    }

    /// For work that takes no time to speak of.
    pub async fn wait_turn(&mut self) {
        let now = Instant::now();
        let allowed_at = self.next_allowed(now);
        self.spend(now, now);
        if allowed_at > now {
            tokio::time::sleep_until(allowed_at.into()).await;
        }
    }

    pub fn next_allowed(&self, now: Instant) -> Instant {
        now + self.debt_paid_at.saturating_duration_since(now).saturating_sub(self.credit)
    }

    pub fn spend(&mut self, started: Instant, ended: Instant) {
        self.debt_paid_at = self.debt_paid_at.max(started) + self.least_cost.max((ended - started) * SHARE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time that passes while `count` checks, each provoked at once, run.
    fn fight(count: u32, each: Duration) -> Duration {
        let start = Instant::now();
        let (mut throttle, mut now) = (Throttle::for_checks(start), start);
        for _ in 0..count {
            let started = throttle.next_allowed(now);
            now = started + each;
            throttle.spend(started, now);
        }
        now - start
    }

    #[test]
    fn a_burst_is_answered_at_once_and_a_fight_gets_a_tenth_of_the_time() {
        assert_eq!(fight(20, Duration::from_millis(1)), Duration::from_millis(20));
        assert_eq!(fight(1021, Duration::from_millis(1)).as_secs(), 100);
        assert_eq!(fight(101, Duration::from_secs(1)).as_secs(), 999);
    }
}
