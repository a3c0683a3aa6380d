//! A document of the provider's, fetched when it is first needed and then seldom, however many ask.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Fault;

/// A key that the provider has withdrawn is believed for no longer.
const MAX_AGE: Duration = Duration::from_secs(3600);
/// After a failure, and from one doubt to the next.
const PAUSE: Duration = Duration::from_secs(5);

pub struct Cached<T>(Arc<Mutex<Slot<T>>>);

struct Slot<T> {
    /// With the time until which it holds.
    outcome: Option<(Result<Arc<T>, Fault>, Instant)>,
    doubted_at: Option<Instant>,
}

impl<T> Default for Cached<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Slot { outcome: None, doubted_at: None })))
    }
}

impl<T: Send + Sync + 'static> Cached<T> {
    pub async fn get<F>(&self, fetch: impl FnOnce() -> F) -> Result<Arc<T>, Fault>
    where
        F: Future<Output = Result<T, Fault>> + Send + 'static,
    {
        let mut slot = self.0.clone().lock_owned().await;
        if let Some((outcome, _)) = slot.outcome.as_ref().filter(|(_, end)| Instant::now() < *end) {
            return outcome.clone();
        }
        let fetch = fetch();
        // A task of its own, or a visitor who hangs up could have it begun again and again.
        let task = tokio::spawn(async move {
            let outcome = fetch.await.map(Arc::new);
            slot.outcome = Some((outcome.clone(), Instant::now() + if outcome.is_ok() { MAX_AGE } else { PAUSE }));
            outcome
        });
        task.await.unwrap_or_else(|_| Err(Fault::Attempt("the server is stopping; try again shortly".into())))
    }

    /// Has the next [`Self::get`] fetch it again, unless it was doubted just now.
    pub async fn doubt(&self) {
        let mut slot = self.0.lock().await;
        if slot.doubted_at.is_none_or(|at| at.elapsed() >= PAUSE) {
            *slot = Slot { outcome: None, doubted_at: Some(Instant::now()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Moves what is recorded into the past.
    async fn wait(cached: &Cached<u8>, time: Duration) {
        let mut slot = cached.0.lock().await;
        slot.outcome.iter_mut().for_each(|(_, end)| *end -= time);
        slot.doubted_at.iter_mut().for_each(|at| *at -= time);
    }

    #[tokio::test]
    async fn a_document_is_fetched_again_after_an_hour_a_failure_or_a_doubt_and_never_in_a_rush() {
        let (cached, down) = (Cached::default(), Fault::Provider("down".into()));
        let get = async |next: Result<u8, Fault>| cached.get(|| async { next }).await.map(|value| *value);
        assert_eq!([get(Err(down.clone())).await, get(Ok(1)).await], [Err(down.clone()), Err(down)]);
        wait(&cached, PAUSE).await;
        assert_eq!([get(Ok(2)).await, get(Ok(3)).await], [Ok(2), Ok(2)]);
        wait(&cached, MAX_AGE).await;
        assert_eq!(get(Ok(4)).await, Ok(4));
        for (pause, next, expected) in [(Duration::ZERO, 5, 5), (Duration::ZERO, 6, 5), (PAUSE, 7, 7)] {
            wait(&cached, pause).await;
            cached.doubt().await;
            assert_eq!(get(Ok(next)).await, Ok(expected));
        }
    }
}
