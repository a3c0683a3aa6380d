//! Countries and their ranges, from the MaxMind database that `GEOIP_DB` names.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::ensure;
use parking_lot::RwLock;
use tyler_settings::countries;
use tyler_spec::Range;

use crate::access::BlockTarget;

/// Each country's merged ranges.
#[derive(Default)]
pub struct Countries(BTreeMap<String, Vec<Range>>);

impl Countries {
    fn read(file: &str) -> anyhow::Result<Self> {
        let ranges = countries::read(file.as_ref(), |_| true)?;
        ensure!(!ranges.is_empty(), "it names no countries");
        Ok(Self(ranges.into_iter().map(|(code, ranges)| (code, Range::merged(ranges))).collect()))
    }

    /// What a block covers, merged. A country that is not known here covers nothing.
    pub fn ranges(&self, target: &BlockTarget) -> Cow<'_, [Range]> {
        match target {
            BlockTarget::Country(code) => Cow::Borrowed(self.0.get(code).map_or(&[], Vec::as_slice)),
            BlockTarget::Range(range) => Cow::Owned(vec![*range]),
        }
    }

    pub fn overlaps(&self, target: &BlockTarget, range: Range) -> bool {
        range.overlaps_any(&self.ranges(target))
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
        let found = loaded.as_ref().ok()?.0.iter().find(|(_, ranges)| address.overlaps_any(ranges));
        found.map(|(code, _)| code.clone())
    }
}

pub fn read(file: &str) -> Result<Arc<Countries>, String> {
    Countries::read(file).map(Arc::new).map_err(|error| format!("GEOIP_DB ({file}) cannot be used: {error}"))
}
