//! The fetcher's log. It goes through a pipe to the enforcer, since the real log may be a file or a local socket.

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::time::Instant;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber, debug, error, info, warn};

use super::protocol::sanitize;
use crate::system::throttle::Throttle;

const MAX_LINE_BYTES: u64 = 4 << 10;

/// From now on each event is one line on standard error, after its level.
pub fn send_to_enforcer() {
    _ = tracing::subscriber::set_global_default(Lines);
}

/// Logs what the fetcher writes, until it has ended. A line without a level is a panic's, or the loader's.
pub async fn relay(pipe: impl AsyncRead + Unpin) {
    let (mut pipe, mut throttle) = (BufReader::with_capacity(512, pipe), Throttle::for_messages(Instant::now()));
    let mut bytes = Vec::new();
    while (&mut pipe).take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).await.is_ok_and(|length| length > 0) {
        let mut line = String::from_utf8_lossy(bytes.trim_ascii_end()).into_owned();
        bytes.clear();
        sanitize(&mut line);
        match line.split_once(' ') {
            Some(("ERROR", text)) => error!("{text}"),
            Some(("WARN", text)) => warn!("{text}"),
            Some(("INFO", text)) => info!("{text}"),
            Some(("DEBUG", text)) => debug!("{text}"),
            _ => warn!("the fetcher says: {line}"),
        }
        throttle.wait_turn().await;
    }
}

struct Lines;

impl Subscriber for Lines {
    /// Libraries stay quiet: their lines can hold URLs and headers, and so tokens.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("tyler")
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = Line(event.metadata().level().to_string());
        event.record(&mut line);
        sanitize(&mut line.0);
        _ = io::stderr().write_all(format!("{}\n", line.0).as_bytes());
    }

    // No span is enabled, so these are never called.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

struct Line(String);

impl Visit for Line {
    fn record_debug(&mut self, _: &Field, value: &dyn fmt::Debug) {
        _ = write!(self.0, " {value:?}");
    }
}
