//! What the settings of several modules have in common. A reader that meets a problem notes it and returns `None`.

pub mod go_settings;

use std::path::PathBuf;
use std::str::FromStr;

use tyler_settings::Reader;
use tyler_spec::Range;

pub fn state_dir(reader: &Reader) -> PathBuf {
    reader.path("STATE_DIR").unwrap_or_else(|| "/var/lib/tyler-agent".into())
}

pub fn always_allowed(reader: &mut Reader) -> Vec<Range> {
    let always_allowed: Vec<Range> = reader.list("ALWAYS_ALLOW_IPS");
    go_settings::note_host_bits(reader, "ALWAYS_ALLOW_IPS");
    if let Some(range) = always_allowed.iter().find(|range| range.prefix() == 0) {
        reader.problem("ALWAYS_ALLOW_IPS", format!("{range} would let everyone in; name narrower ranges"));
    }
    always_allowed
}

/// A list that, when set, must hold more than separators.
pub fn some_items<T: FromStr<Err: std::fmt::Display>>(reader: &mut Reader, name: &str) -> Vec<T> {
    if reader.text(name).is_some_and(|value| value.chars().all(|c| matches!(c, ',' | ';') || c.is_whitespace())) {
        reader.problem(name, "it holds only separators; give at least one value");
    }
    reader.list(name)
}
