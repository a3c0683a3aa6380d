//! Work that blocks. Tokio's own pool panics where a limit on processes leaves no room for a thread.

use std::io;
use std::sync::Once;

use tokio::sync::oneshot;
use tracing::warn;

/// On a thread of its own if there can be one. Otherwise all else waits for it.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Clone + Send + 'static) -> io::Result<T> {
    let ((sender, result), copy) = (oneshot::channel(), work.clone());
    match std::thread::Builder::new().spawn(move || _ = sender.send(copy())) {
        Ok(_) => result.await.map_err(io::Error::other),
        Err(error) => {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                warn!("cannot start a thread: {error}; a slow name lookup will hold up snapshots; raise the limit on processes")
            });
            Ok(work())
        }
    }
}
