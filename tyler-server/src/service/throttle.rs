//! Updates for an open stream, throttled so that the server has time for other work.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{Stream, unfold};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::{Service, Snapshots};

/// A few times what it costs to sign and send one small snapshot.
const PAUSE_FOR_EACH_LISTENER: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// The timer's resolution.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// Changes in close succession that are not yet a burst.
const UNTHROTTLED_RUN: u32 = 25;

impl Service {
    /// The newest version, now and after each change. The first few of a run go out at once. In a longer
    /// run they go out as one, or each would wait for the whole fleet to be told of the one before.
    pub fn throttled_updates(&self) -> impl Stream<Item = Arc<Snapshots>> + use<> {
        let mut receiver = self.updates();
        receiver.mark_changed();
        let throttle = Throttle { receiver, sender: self.updates.clone(), not_before: Instant::now(), run: 0 };
        unfold(throttle, async |mut throttle| Some((throttle.next().await?, throttle)))
    }
}

struct Throttle {
    receiver: watch::Receiver<Arc<Snapshots>>,
    /// Only to count the listeners.
    sender: watch::Sender<Arc<Snapshots>>,
    not_before: Instant,
    /// How many changes in a row came before `not_before`.
    run: u32,
}

impl Throttle {
    async fn next(&mut self) -> Option<Arc<Snapshots>> {
        self.receiver.changed().await.ok()?;
        self.run = if Instant::now() < self.not_before { UNTHROTTLED_RUN.min(self.run + 1) } else { 0 };
        if self.run == UNTHROTTLED_RUN {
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
