//! Editions for an open stream, at a pace that leaves the server time for other work.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{Stream, unfold};
use tokio::time::{Instant, sleep_until};

use super::{Edition, Service};

/// A few times what it costs to sign and send one small snapshot.
const PAUSE_FOR_EACH_LISTENER: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// The timer's resolution.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

impl Service {
    /// The newest edition, now and after each change. A lone change goes out at once. Those that follow it closely
    /// go out as one, or each would wait for the whole fleet to be told of the one before.
    pub fn paced_editions(&self) -> impl Stream<Item = Arc<Edition>> + use<> {
        let mut editions = self.editions();
        editions.mark_changed();
        unfold((editions, self.editions.clone(), Instant::now()), async |(mut editions, sender, not_before)| {
            editions.changed().await.ok()?;
            if Instant::now() < not_before {
                sleep_until(not_before).await;
            }
            let edition = editions.borrow_and_update().clone();
            let not_before = Instant::now() + pause(sender.receiver_count());
            Some((edition, (editions, sender, not_before)))
        })
    }
}

fn pause(listeners: usize) -> Duration {
    let pause = PAUSE_FOR_EACH_LISTENER.saturating_mul(listeners.try_into().unwrap_or(u32::MAX));
    if pause < SHORTEST_PAUSE { Duration::ZERO } else { pause.min(LONGEST_PAUSE) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_agents_never_wait_and_no_fleet_waits_more_than_a_second() {
        let pauses = [1, 4, 1_000, 10_000, usize::MAX].map(|listeners| pause(listeners).as_millis());
        assert_eq!(pauses, [0, 0, 200, 1_000, 1_000]);
    }
}
