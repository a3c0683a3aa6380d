//! The addresses from which a page's tickets were presented, by which a visitor's second address is learned.

use std::collections::HashMap;
use std::net::IpAddr;

use parking_lot::Mutex;

use crate::access::time::{MINUTE, Seconds};

pub const TICKET_LIFETIME: Seconds = 10 * MINUTE;
const MAX_SIGHTINGS: usize = 4096;

/// The address seen under each ticket, and when.
#[derive(Default)]
pub struct Sightings(Mutex<HashMap<String, (IpAddr, Seconds)>>);

impl Sightings {
    /// The first request wins: a copy of the image's address, fetched later from elsewhere, changes nothing.
    pub fn note(&self, ticket: String, address: IpAddr, now: Seconds) {
        let mut sightings = self.0.lock();
        if sightings.len() >= MAX_SIGHTINGS
            && let Some(oldest) = sightings.values().map(|&(_, at)| at).min()
        {
            sightings.retain(|_, (_, at)| *at > oldest && *at + TICKET_LIFETIME > now);
        }
        sightings.entry(ticket).or_insert((address, now));
    }

    pub fn address(&self, ticket: &str) -> Option<IpAddr> {
        self.0.lock().get(ticket).map(|&(address, _)| address)
    }
}
