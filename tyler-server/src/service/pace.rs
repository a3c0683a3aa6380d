//! Editions for an open stream, at a pace that leaves the server time for other work.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{Stream, unfold};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::{Edition, Service};

/// A few times what it costs to sign and send one small snapshot.
const PAUSE_FOR_EACH_LISTENER: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// The timer's resolution.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// Changes in close succession that are not yet a burst.
const UNPACED_RUN: u32 = 25;

impl Service {
    /// The newest edition, now and after each change. The first few of a run go out at once. In a longer
    /// run they go out as one, or each would wait for the whole fleet to be told of the one before.
    pub fn paced_editions(&self) -> impl Stream<Item = Arc<Edition>> + use<> {
        let mut receiver = self.editions();
        receiver.mark_changed();
        let throttle = Throttle { receiver, sender: self.editions.clone(), not_before: Instant::now(), run: 0 };
        unfold(throttle, async |mut throttle| Some((throttle.next().await?, throttle)))
    }
}

struct Throttle {
    receiver: watch::Receiver<Arc<Edition>>,
    /// Only to count the listeners.
    sender: watch::Sender<Arc<Edition>>,
    not_before: Instant,
    /// How many changes in a row came before `not_before`.
    run: u32,
}

impl Throttle {
    async fn next(&mut self) -> Option<Arc<Edition>> {
        self.receiver.changed().await.ok()?;
        self.run = if Instant::now() < self.not_before { UNPACED_RUN.min(self.run + 1) } else { 0 };
        if self.run == UNPACED_RUN {
            sleep_until(self.not_before).await;
        }
        self.not_before = Instant::now() + pause(self.sender.receiver_count());
        Some(self.receiver.borrow_and_update().clone())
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
