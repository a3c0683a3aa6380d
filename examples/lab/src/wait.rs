//! Waiting for something to become true, in place of sleeping.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// Generous, because it only matters when a test fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(45);

/// Asks `look` again and again until it finds something. An error from it ends the wait.
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look()? {
            return Ok(found);
        }
        ensure!(!crate::interrupted(), "interrupted while waiting for {what}");
        ensure!(Instant::now() < deadline, "waited {PATIENCE:?} in vain for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(holds()?.then_some(())))
}
