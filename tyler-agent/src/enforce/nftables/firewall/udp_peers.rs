//! Keeps the gate's sets of UDP peers in `STATE_DIR`, so that a new gate, as after a boot, knows them too.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::elements::BATCH;
use super::names::peer_set;
use super::netlink::{Error, Netlink};
use super::ruleset::{Change, IpVersion, MAX_PEERS, Peer, Table};
use crate::system::{clock, state_dir};

pub const FILE_NAME: &str = "udp-peers.json";
const FORMAT: u64 = 1;
/// Each use moves a peer's end. The file follows only in steps of this size, to spare the disk.
const END_STEP_SECONDS: u64 = 24 * 3600;
/// Some thousands of peers, which take a few milliseconds.
const MOST_BYTES_BEFORE_RULES: u64 = 128 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Stored {
    /// When each is forgotten.
    peers: BTreeMap<IpAddr, u64>,
}

/// Until the next exchange, whose cost grows with the number of peers.
pub fn pause(peers: usize) -> Duration {
    Duration::from_secs(5 * (1 + peers as u64 / 500))
}

/// Gives the file what `gates` have noted, and each of them what it lacks.
/// Brings `known` up to the number of peers, whether or not they can be saved.
pub fn exchange(netlink: &mut Netlink, gates: &[Table], directory: &Path, known: &mut usize) -> anyhow::Result<()> {
    let mut sets = Vec::new();
    for (gate, ip) in gates.iter().flat_map(|gate| IpVersion::BOTH.map(|ip| (gate, ip))) {
        sets.push((gate, ip, netlink.read_peers(gate, &peer_set(ip), ip)?));
    }
    let path = directory.join(FILE_NAME);
    let stored: Stored = state_dir::load_json(&path, FORMAT).unwrap_or_else(|| {
        let aside = path.with_extension("unreadable");
        if fs::rename(&path, &aside).is_ok() {
            let consequence = "a former member may be able to answer a UDP service";
            warn!("{FILE_NAME} is damaged or of a later release, and is now {}; {consequence}", aside.display());
        }
        Stored::default()
    });
    let merged = stored.clone().with(sets.iter().flat_map(|(_, _, peers)| peers).copied(), clock::now());
    *known = merged.peers.len();
    let saved = if merged == stored { Ok(()) } else { state_dir::save_json(&path, FORMAT, &merged) };
    add_missing(netlink, sets, &merged)?;
    saved.with_context(|| format!("cannot write {}", path.display()))
}

/// Whether the file takes more than a moment to read.
pub fn are_many(directory: &Path) -> bool {
    fs::metadata(directory.join(FILE_NAME)).is_ok_and(|file| file.len() > MOST_BYTES_BEFORE_RULES)
}

/// Gives these sets of one gate what they lack of the file.
pub fn restore(netlink: &mut Netlink, gate: &Table, sets: &[IpVersion], directory: &Path) -> Result<(), Error> {
    let stored: Stored = state_dir::load_json(&directory.join(FILE_NAME), FORMAT).unwrap_or_default();
    let read = |ip: &IpVersion| Ok((gate, *ip, netlink.read_peers(gate, &peer_set(*ip), *ip)?));
    let sets = sets.iter().map(read).collect::<Result<_, Error>>()?;
    add_missing(netlink, sets, &stored.with(std::iter::empty(), clock::now()))
}

/// Before `leaving` is deleted, gives the gate and each copy of it what the others have noted.
pub fn share(netlink: &mut Netlink, leaving: &Table) -> Result<(), Error> {
    let gates: Vec<_> = netlink.gate_handles()?.into_iter().map(|(gate, _)| gate).collect();
    if gates.len() < 2 || !gates.contains(leaving) {
        return Ok(());
    }
    let mut sets = Vec::new();
    for (gate, ip) in gates.iter().flat_map(|gate| IpVersion::BOTH.map(|ip| (gate, ip))) {
        // One that guards no UDP port, or is half made, has no such set.
        sets.extend(netlink.read_peers(gate, &peer_set(ip), ip).map(|peers| (gate, ip, peers)));
    }
    let merged = Stored::default().with(sets.iter().flat_map(|(_, _, peers)| peers).copied(), clock::now());
    add_missing(netlink, sets, &merged)
}

fn add_missing(netlink: &mut Netlink, sets: Vec<(&Table, IpVersion, Vec<Peer>)>, merged: &Stored) -> Result<(), Error> {
    for (gate, ip, held) in sets {
        let held: BTreeSet<IpAddr> = held.into_iter().map(|(address, _)| address).collect();
        let missing = merged.of_version(ip).filter(|(address, _)| !held.contains(address));
        let missing: Vec<_> = missing.take((MAX_PEERS as usize).saturating_sub(held.len())).collect();
        for batch in missing.chunks(BATCH) {
            netlink.commit(&[(gate.clone(), Change::AddPeers(peer_set(ip), batch.into()))], clock::now_ms())?;
        }
    }
    Ok(())
}

impl Stored {
    fn of_version(&self, ip: IpVersion) -> impl Iterator<Item = Peer> {
        self.peers.iter().map(|(address, end)| (*address, *end)).filter(move |peer| IpVersion::of(peer.0) == ip)
    }

    /// Beyond the limit, the peers that were seen longest ago are forgotten.
    fn with(mut self, noted: impl Iterator<Item = Peer>, now: u64) -> Self {
        self.peers.retain(|_, end| *end > now);
        for (address, end) in noted.filter(|(_, end)| *end > now) {
            let known = self.peers.entry(address).or_insert(end);
            if end > known.saturating_add(END_STEP_SECONDS) {
                *known = end;
            }
        }
        let latest = |ip| {
            let mut peers: Vec<_> = self.of_version(ip).collect();
            peers.sort_by_key(|(_, end)| Reverse(*end));
            peers.into_iter().take(MAX_PEERS as usize)
        };
        Self { peers: IpVersion::BOTH.into_iter().flat_map(latest).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u32) -> IpAddr {
        IpAddr::V4(number.into())
    }

    #[test]
    fn a_format_1_file_gives_its_peers() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/udp-peers-1").join(FILE_NAME);
        let peers = [("192.0.2.7", 1_800_000_000), ("2001:db8::7", 1_800_086_400)];
        let peers = peers.map(|(address, end)| (address.parse().unwrap(), end)).into();
        assert_eq!(state_dir::load_json(&path, FORMAT), Some(Stored { peers }));
    }

    #[test]
    fn ends_move_by_days_and_the_ended_and_the_oldest_go() {
        let stored = Stored { peers: [(host(1), 100), (host(2), 200), (host(3), 300)].into() };
        let merged = stored.with([(host(2), 50_000), (host(3), 90_000)].into_iter(), 100);
        assert_eq!(merged.peers, [(host(2), 200), (host(3), 90_000)].into());
        let full = merged.with((1..MAX_PEERS).map(|n| (host(100 + n), 1000)), 100).peers;
        assert_eq!((full.len(), full.get(&host(2)), full.get(&host(3))), (65_535, None, Some(&90_000)));
    }
}
