//! A connection that is kept from one request to the next, and mistrusted: middleboxes forget idle ones without a word.

use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::debug;

use super::client::{Failure, Server};

/// A failure this soon means that the other side had closed the connection, or was closing it.
const AT_ONCE: Duration = Duration::from_secs(1);
/// How long every request gets a new connection, once a kept one has gone silent.
const MISTRUST: Duration = Duration::from_secs(3600);

/// For requests that come one at a time and may be repeated.
pub struct Connection {
    server: Server,
    longest_idle: Duration,
    /// How long a request on a kept connection may take before it is repeated on a new one.
    patience: Duration,
    /// With the time of its last answer.
    kept: Option<(Server, Instant)>,
    went_silent_at: Option<Instant>,
}

impl Connection {
    pub fn new(server: Server, longest_idle: Duration, patience: Duration) -> Self {
        Self { server, longest_idle, patience, kept: None, went_silent_at: None }
    }

    pub async fn request<T, F>(&mut self, request: impl Fn(Server) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        if let Some((kept, _)) = self.kept.take().filter(|(_, at)| at.elapsed() <= self.longest_idle) {
            let asked_at = Instant::now();
            match timeout(self.patience, request(kept.clone())).await {
                Ok(Err(Failure::Network(why))) if asked_at.elapsed() < AT_ONCE => {
                    debug!("a kept connection ended: {why}")
                }
                Err(_) => self.went_silent_at = Some(Instant::now()),
                Ok(Err(failure)) if failure.is_timeout() => self.went_silent_at = Some(Instant::now()),
                Ok(outcome) => {
                    if matches!(outcome, Err(Failure::Silent | Failure::Network(_))) {
                        self.went_silent_at = Some(Instant::now());
                    }
                    return outcome.inspect(|_| self.kept = Some((kept, Instant::now())));
                }
            }
        }
        if self.went_silent_at.is_some_and(|at| at.elapsed() < MISTRUST) {
            return request(self.server.clone()).await;
        }
        let new = self.server.keeping_a_connection();
        request(new.clone()).await.inspect(|_| self.kept = Some((new, Instant::now())))
    }
}
