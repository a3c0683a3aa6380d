//! A line on a terminal that shows that slow work goes on.

use std::io::{IsTerminal, stderr};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::output::tell_part;

const SHOWN_AFTER: Duration = Duration::from_secs(1);
const REDRAWN_EVERY: Duration = Duration::from_millis(250);

/// Shows until it is dropped.
pub struct Progress(Option<(Sender<()>, JoinHandle<()>)>);

impl Progress {
    pub fn start(what: &'static str) -> Self {
        Self::counting(what, || 0)
    }

    /// Also shows the size of the files that `files` lists.
    pub fn writing(what: &'static str, files: impl Fn() -> Vec<PathBuf> + Send + 'static) -> Self {
        Self::counting(what, move || {
            files().iter().map(PathBuf::as_path).flat_map(Path::metadata).map(|it| it.len()).sum()
        })
    }

    fn counting(what: &'static str, bytes: impl Fn() -> u64 + Send + 'static) -> Self {
        if !stderr().is_terminal() {
            return Self(None);
        }
        let ((stop, stopped), started) = (mpsc::channel(), Instant::now());
        let draw = move || {
            let mut wait = SHOWN_AFTER;
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let size = Some(bytes() / 1_000_000).filter(|size| *size > 0).map(|size| format!(", {size} MB"));
                tell_part(format_args!(
                    "\r{what}: {} s{}\x1b[K",
                    started.elapsed().as_secs(),
                    size.unwrap_or_default()
                ));
                wait = REDRAWN_EVERY;
            }
            if wait != SHOWN_AFTER {
                tell_part(format_args!("\r\x1b[K"));
            }
        };
        Self(thread::Builder::new().spawn(draw).ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}
