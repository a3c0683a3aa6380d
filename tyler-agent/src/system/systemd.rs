//! The `sd_notify` protocol. Without `NOTIFY_SOCKET` nothing is sent and no timer runs.
//!
//! The sd-notify crate is not used, since its send can block, and a busy systemd would then stall the enforcer.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tracing::warn;

/// systemd ignores a message of more than 4096 bytes.
const MAX_STATUS_CHARS: usize = 500;

/// Whether systemd waits to hear from this process.
pub fn is_listening() -> bool {
    env::var_os("NOTIFY_SOCKET").is_some_and(|name| !name.is_empty())
}

/// Sends one message, and never waits.
pub fn notify(message: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let send = || {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(message.as_bytes(), &address)
    };
    if let Err(error) = send() {
        warn!("cannot notify systemd: {error}; check NOTIFY_SOCKET");
    }
}

/// A line break in `text` would start another assignment, so none is sent.
pub fn notify_status(text: &str) {
    notify(&format!("STATUS={}", text.chars().filter(|c| !c.is_control()).take(MAX_STATUS_CHARS).collect::<String>()));
}

pub struct Watchdog {
    period: Option<Duration>,
    due: Instant,
}

impl Watchdog {
    pub fn from_environment() -> Self {
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let limit = number("WATCHDOG_USEC").filter(|limit| is_ours && *limit > 0);
        Self { period: limit.map(|limit| Duration::from_micros(limit / 2)), due: Instant::now() }
    }

    /// Waits until a sign of life is due, and gives it. Cancel-safe.
    pub async fn feed(&mut self) {
        let Some(period) = self.period else { return std::future::pending().await };
        sleep_until(self.due).await;
        self.due = Instant::now() + period;
        notify("WATCHDOG=1");
    }
}
