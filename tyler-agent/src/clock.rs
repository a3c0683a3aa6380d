//! The wall clock, read only at the edges.

use std::time::{SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// Seconds since the Unix epoch.
pub fn now() -> u64 {
    now_ms() / 1000
}
