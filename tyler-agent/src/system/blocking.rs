//! Work that blocks. Tokio's own pool panics where a limit on processes leaves no room for a thread.

use std::io;
use std::sync::Once;

use tokio::sync::oneshot;
use tracing::warn;

/// On a thread of its own if there can be one. Otherwise all else waits for it.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Clone + Send + 'static) -> io::Result<T> {
    on_thread(work.clone()).await.unwrap_or_else(|| Ok(work()))
}

/// `None` if no thread can be started.
pub async fn on_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<io::Result<T>> {
    static WARNING: Once = Once::new();
    let (sender, result) = oneshot::channel();
    if let Err(error) = std::thread::Builder::new().spawn(move || _ = sender.send(work())) {
        WARNING.call_once(|| warn!("cannot start a thread: {error}; raise the limit on processes"));
        return None;
    }
    Some(result.await.map_err(io::Error::other))
}
