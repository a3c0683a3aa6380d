//! Waits that double after each failure.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next_wait(&mut self) -> Duration {
        let ceiling = SHORTEST.saturating_mul(2_u32.saturating_pow(self.failures)).min(LONGEST);
        self.failures = self.failures.saturating_add(1);
        jittered(ceiling)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

/// From half of `ceiling` to all of it, so that a fleet does not return all at once.
pub fn jittered(ceiling: Duration) -> Duration {
    let share = f64::from(getrandom::u32().unwrap_or(u32::MAX)) / f64::from(u32::MAX);
    ceiling.mul_f64(0.5 + share / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_to_a_limit_and_start_over_after_a_reset() {
        let mut backoff = Backoff::default();
        let waits: Vec<Duration> = (0..100).map(|_| backoff.next_wait()).collect();
        assert!((SHORTEST / 2..=SHORTEST).contains(&waits[0]));
        assert!(waits[7..].iter().all(|wait| (LONGEST / 2..=LONGEST).contains(wait)));
        assert!(waits[7..].iter().any(|wait| *wait != waits[7]));
        backoff.reset();
        assert!(backoff.next_wait() <= SHORTEST);
    }
}
