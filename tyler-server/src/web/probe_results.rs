//! The addresses from which a page's tickets were presented, by which a visitor's second address is learned.

use std::collections::HashMap;
use std::net::IpAddr;

use parking_lot::Mutex;

use crate::access::time::{MINUTE, Seconds};

pub const TICKET_LIFETIME: Seconds = 10 * MINUTE;
const MAX_RESULTS: usize = 4096;

/// The address seen under each ticket, and when.
#[derive(Default)]
pub struct ProbeResults(Mutex<HashMap<String, (IpAddr, Seconds)>>);

impl ProbeResults {
    /// The first request wins: a copy of the image's address, fetched later from elsewhere, changes nothing.
    pub fn note(&self, ticket: String, address: IpAddr, now: Seconds) {
        let mut probe_results = self.0.lock();
        if probe_results.len() >= MAX_RESULTS
            && let Some(oldest) = probe_results.values().map(|&(_, at)| at).min()
        {
            probe_results.retain(|_, (_, at)| *at > oldest && *at + TICKET_LIFETIME > now);
        }
        probe_results.entry(ticket).or_insert((address, now));
    }

    pub fn address(&self, ticket: &str) -> Option<IpAddr> {
        self.0.lock().get(ticket).map(|&(address, _)| address)
    }
}
