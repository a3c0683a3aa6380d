//! The ranges of the blocked countries. Only they are kept, so a connection costs no database lookup.

use std::collections::HashMap;
use std::path::Path;

use anyhow::ensure;
use maxminddb::PathElement::Key;
use maxminddb::{Reader, WithinOptions};
use tyler_spec::Range;

const MAX_FILE_BYTES: u64 = 512 << 20;
const MAX_NETWORKS: usize = 30_000_000;

/// The ranges of each of `codes`, in their order.
pub fn ranges(file: &Path, codes: &[&str]) -> anyhow::Result<Vec<Vec<Range>>> {
    let metadata = std::fs::metadata(file)?;
    ensure!(metadata.is_file() && metadata.len() <= MAX_FILE_BYTES, "it is not a file of at most 512 MiB");
    let database = Reader::open_readfile(file)?;
    let mut ranges = vec![Vec::new(); codes.len()];
    let mut country_of_record: HashMap<Option<usize>, Option<&str>> = HashMap::new();
    for (count, found) in database.networks(WithinOptions::default())?.enumerate() {
        ensure!(count < MAX_NETWORKS, "it holds more than {MAX_NETWORKS} networks");
        let found = found?;
        let country = country_of_record.entry(found.offset()).or_default();
        if country.is_none() {
            *country = found.decode_path(&[Key("country"), Key("iso_code")])?;
        }
        let (Some(country), network) = (*country, found.network()?) else { continue };
        for (_, ranges) in codes.iter().zip(&mut ranges).filter(|(code, _)| code.eq_ignore_ascii_case(country)) {
            ranges.push(Range::around(network.ip(), network.prefix()));
        }
    }
    Ok(ranges)
}
