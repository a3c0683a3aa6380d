//! Addresses that many unrelated people use, where one member's grant lets the others in too.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use tyler_settings::text;
use tyler_spec::{Coverage, Entry, Range};

use crate::config::address::is_carrier_nat;

/// Apple's list of Private Relay addresses is about 13 MiB.
const MAX_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub struct SharedRanges {
    file: Option<PathBuf>,
    listed: RwLock<Coverage>,
}

impl SharedRanges {
    pub fn load(file: &str) -> Result<Self, String> {
        Ok(Self { listed: RwLock::new(read(file.as_ref())?), file: Some(file.into()) })
    }

    pub fn reload(&self) {
        match self.file.as_deref().map(read) {
            Some(Ok(listed)) => *self.listed.write() = listed,
            Some(Err(problem)) => tracing::error!("kept the old shared ranges: {problem}"),
            None => {}
        }
    }

    pub fn contain(&self, address: IpAddr) -> bool {
        is_carrier_nat(address) || self.listed.read().span_of(address).is_some()
    }
}

/// A range in the first column of each line, as in a geofeed (RFC 8805). The first line may be a header.
fn read(file: &Path) -> Result<Coverage, String> {
    let text = text::read(file, MAX_BYTES)?;
    let mut entries = Vec::new();
    for (index, (number, line)) in text::lines(&text).enumerate() {
        let cell = line.split([',', ';', '\t', ' ']).next().unwrap_or(line).trim_matches('"');
        match cell.parse::<Range>() {
            Ok(range) => entries.push(Entry::from(range)),
            Err(_) if index == 0 && !cell.contains(['.', ':']) => {}
            Err(invalid) => return Err(format!("{}: line {number}: {invalid}", file.display())),
        }
    }
    Ok(Coverage::of(entries, 0))
}
