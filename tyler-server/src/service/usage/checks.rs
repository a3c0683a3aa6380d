//! The addresses that forward auth has lately admitted. A proxy asks for every request, so threads share no lock here.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;
use tyler_spec::ListName;

use crate::access::usage::{Moment, Sightings};

const SHARDS: usize = 16;
/// For each list in each shard.
const MAX_ADDRESSES: usize = 50_000;

/// On a cache line of its own. A list keeps its place once it has been asked about.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<HashMap<ListName, HashMap<IpAddr, Moment>>>);

#[derive(Default)]
pub struct Checks {
    shards: [Shard; SHARDS],
    has_lost_use: AtomicBool,
}

impl Checks {
    /// Returns whether it is time to [drain](Self::drain).
    pub fn note(&self, list: &ListName, admitted: Option<(IpAddr, Moment)>) -> bool {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS);
        let mut lists = self.shards[SHARD.with(|shard| *shard)].0.lock();
        let addresses = match lists.get_mut(list) {
            Some(addresses) => addresses,
            None => lists.entry(list.clone()).or_default(),
        };
        let Some((address, at)) = admitted else { return false };
        if addresses.len() >= MAX_ADDRESSES && !addresses.contains_key(&address) {
            self.has_lost_use.store(true, Ordering::Relaxed);
            return true;
        }
        addresses.insert(address, at).is_none() && addresses.len() == MAX_ADDRESSES / 2
    }

    /// Returns the lists that have been asked about, of those that `exist`.
    pub fn drain(&self, sightings: &mut Sightings, exists: impl Fn(&ListName) -> bool) -> Vec<ListName> {
        let mut asked = Vec::new();
        for Shard(lists) in &self.shards {
            let mut lists = lists.lock();
            lists.retain(|list, _| exists(list));
            let taken: Vec<_> = lists.iter_mut().map(|(list, seen)| (list.clone(), std::mem::take(seen))).collect();
            drop(lists);
            for (list, seen) in taken {
                sightings.add(&list, None, seen.into_iter().map(|(address, at)| (address.into(), at)));
                asked.push(list);
            }
        }
        asked
    }

    pub fn was_asked_about(&self, list: &ListName) -> bool {
        self.shards.iter().any(|Shard(lists)| lists.lock().contains_key(list))
    }

    /// Whether an address found no room since the last call.
    pub fn take_loss(&self) -> bool {
        self.has_lost_use.swap(false, Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    #[test]
    fn a_flood_of_addresses_is_bounded_asks_for_a_drain_and_owns_up_to_what_it_lost() {
        let (checks, list, at) = (Checks::default(), ListName::default(), Moment { steady: 1, wall: 1 });
        let note = |number: usize| checks.note(&list, Some((Ipv6Addr::from(number as u128).into(), at)));
        assert_eq!((1..=MAX_ADDRESSES).filter(|&number| note(number)).collect::<Vec<_>>(), [MAX_ADDRESSES / 2]);
        assert!(!note(1) && !checks.take_loss());
        assert!(note(0) && checks.take_loss());
        let mut sightings = Sightings::default();
        assert_eq!(checks.drain(&mut sightings, |_| true), [ListName::default()]);
        assert_eq!(sightings.count(), MAX_ADDRESSES);
    }
}
