//! Logs, on standard error.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::{Reader, Setting};

pub const LOG_LEVEL: Setting = Setting::new("LOG_LEVEL", "error, warn, info (default) or debug");
pub const LOG_FORMAT: Setting = Setting::new("LOG_FORMAT", "text (default) or json");

/// Starts logging as [`LOG_LEVEL`] and [`LOG_FORMAT`] say. Call it before [`Reader::finish`], which logs warnings.
pub fn start(reader: &mut Reader) {
    let levels = [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
    let level = reader.choice(LOG_LEVEL.name, &levels).unwrap_or(Level::INFO);
    let json = reader.choice(LOG_FORMAT.name, &[("text", false), ("json", true)]).unwrap_or(false);

    // Libraries stay quiet: their debug lines can hold URLs and headers, and so tokens.
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("tyler", level));
    let output =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    // The only failure is a second start, and then logging already works.
    let _ = if json {
        registry.with(output.json().flatten_event(true)).try_init()
    } else {
        registry.with(output).try_init()
    };
}
