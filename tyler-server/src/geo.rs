//! Countries and their ranges, from the MaxMind database that `GEOIP_DB` names.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::ensure;
use maxminddb::PathElement::Key;
use maxminddb::{Reader, WithinOptions};
use parking_lot::RwLock;
use tyler_spec::Range;

use crate::access::BlockTarget;

const MAX_FILE_BYTES: u64 = 512 << 20;
const MAX_NETWORKS: usize = 30_000_000;

/// Each country's merged ranges. The whole file is read into this, so a damaged one is found out at once.
#[derive(Default)]
pub struct Countries(BTreeMap<String, Vec<Range>>);

impl Countries {
    fn read(file: &str) -> anyhow::Result<Self> {
        let found = std::fs::metadata(file)?;
        ensure!(found.is_file() && found.len() <= MAX_FILE_BYTES, "it is not a file of at most 512 MiB");
        let reader = Reader::open_readfile(file)?;
        // Many networks share a record, which is decoded once.
        let mut codes: HashMap<Option<usize>, Option<&str>> = HashMap::new();
        let mut ranges: BTreeMap<&str, Vec<Range>> = BTreeMap::new();
        for (count, found) in reader.networks(WithinOptions::default())?.enumerate() {
            ensure!(count < MAX_NETWORKS, "it holds more than {MAX_NETWORKS} networks");
            let found = found?;
            let code = match codes.get(&found.offset()) {
                Some(code) => *code,
                None => {
                    let code = found.decode_path(&[Key("country"), Key("iso_code")])?;
                    *codes.entry(found.offset()).or_insert(code)
                }
            };
            if let Some(code) = code {
                let network = found.network()?;
                ranges.entry(code).or_default().push(Range::around(network.ip(), network.prefix()));
            }
        }
        ensure!(!ranges.is_empty(), "it names no countries");
        Ok(Self(ranges.into_iter().map(|(code, ranges)| (code.to_owned(), Range::merged(ranges))).collect()))
    }

    /// What a block covers, merged. A country that is not known here covers nothing.
    pub fn ranges(&self, target: &BlockTarget) -> Cow<'_, [Range]> {
        match target {
            BlockTarget::Country(code) => Cow::Borrowed(self.0.get(code).map_or(&[], Vec::as_slice)),
            BlockTarget::Range(range) => Cow::Owned(vec![*range]),
        }
    }

    pub fn overlaps(&self, target: &BlockTarget, range: Range) -> bool {
        !range.overlapping(&self.ranges(target)).is_empty()
    }
}

/// An unreadable file is no bad setting: it must not keep `block remove` from running.
pub struct Geo {
    pub file: Option<String>,
    loaded: RwLock<Result<Arc<Countries>, String>>,
}

impl Default for Geo {
    fn default() -> Self {
        Self { file: None, loaded: RwLock::new(Err("GEOIP_DB is not set".into())) }
    }
}

impl Geo {
    pub fn load(file: &str) -> Result<Self, Infallible> {
        let loaded = read(file).inspect_err(|fault| tracing::warn!("{fault}; no countries are known"));
        Ok(Self { file: Some(file.into()), loaded: RwLock::new(loaded) })
    }

    /// Why no countries are known, if none are.
    pub fn fault(&self) -> Option<String> {
        self.loaded.read().as_ref().err().cloned()
    }

    pub fn countries(&self) -> Arc<Countries> {
        self.loaded.read().as_ref().map(Arc::clone).unwrap_or_default()
    }

    pub fn replace(&self, countries: Arc<Countries>) {
        *self.loaded.write() = Ok(countries);
    }

    pub fn country(&self, address: IpAddr) -> Option<String> {
        let (loaded, address) = (self.loaded.read(), Range::from(address.to_canonical()));
        let found = loaded.as_ref().ok()?.0.iter().find(|(_, ranges)| !address.overlapping(ranges).is_empty());
        found.map(|(code, _)| code.clone())
    }
}

pub fn read(file: &str) -> Result<Arc<Countries>, String> {
    Countries::read(file).map(Arc::new).map_err(|error| format!("GEOIP_DB ({file}) cannot be used: {error}"))
}
