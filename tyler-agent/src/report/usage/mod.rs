//! Reports which grants saw traffic. The enforcer keeps the [`Ledger`], and the fetcher sends what that hands it.

mod ledger;
mod saved;

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tracing::debug;
use tyler_spec::Usage;

pub use self::ledger::Ledger;
pub use self::saved::SavedUsage;
use super::{MAX_BODY_BYTES, TIMEOUT};
use crate::fetch::client::{Failure, Server, successful};
use crate::system::clock;

/// More than a body takes beside its lists.
const ENVELOPE_BYTES: usize = 128;

/// One report, on its way from the enforcer to the fetcher.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    /// What [`Ledger::forget`] takes once the server has accepted it.
    pub receipt: u64,
    /// By the wall clock, which both processes share.
    made_at_ms: u64,
    usage: Usage,
}

/// Makes one attempt, since the next batch repeats what this one fails to deliver. Returns the receipt if it succeeds.
pub async fn deliver(server: &Server, batch: Batch) -> Option<u64> {
    let Err(failure) = send(server, &batch).await else { return Some(batch.receipt) };
    debug!("the report of usage was not accepted: {failure}");
    if let Some(asked) = failure.retry_after() {
        sleep(asked).await;
    }
    None
}

async fn send(server: &Server, batch: &Batch) -> Result<(), Failure> {
    let mut parts = split(&batch.usage).into_iter().peekable();
    while let Some(mut part) = parts.next() {
        if parts.peek().is_none() {
            part.watched_seconds = batch.watched_at(clock::now_ms());
        }
        let request = server.request(Method::POST, "/v1/usage").header(CONTENT_TYPE, "application/json");
        let body = serde_json::to_vec(&part).unwrap_or_default();
        // Any other success is a middlebox's.
        match successful(request.body(body).timeout(TIMEOUT).send().await?)?.status() {
            StatusCode::NO_CONTENT => {}
            status => return Err(Failure::Status(status, None)),
        }
    }
    Ok(())
}

impl Batch {
    /// The server takes the stretch to end when it hears of it, so a batch that was held up vouches for less, or nothing.
    fn watched_at(&self, now_ms: u64) -> u64 {
        let delay = Duration::from_millis(now_ms.abs_diff(self.made_at_ms));
        if delay > TIMEOUT { 0 } else { self.usage.watched_seconds.saturating_sub(delay.as_secs()) }
    }
}

/// At least one part. Each fits in a body, and vouches for no time.
fn split(usage: &Usage) -> Vec<Usage> {
    let empty = || Usage { interval_seconds: usage.interval_seconds, ..Usage::default() };
    let (mut parts, mut part, mut bytes) = (Vec::new(), empty(), ENVELOPE_BYTES);
    for (list, entries) in &usage.lists {
        let heading = format!(r#""{list}":{{}},"#).len();
        bytes += heading;
        for (range, age) in entries {
            let length = format!(r#""{range}":{age},"#).len();
            if bytes + length > MAX_BODY_BYTES {
                parts.push(std::mem::replace(&mut part, empty()));
                bytes = ENVELOPE_BYTES + heading;
            }
            part.lists.entry(list.clone()).or_default().insert(*range, *age);
            bytes += length;
        }
    }
    parts.push(part);
    parts
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    #[test]
    fn a_long_report_is_split_into_full_bodies_and_loses_nothing() {
        let entries = |list: u64| (0..40 * list).map(|n| (IpAddr::V6((u128::MAX - u128::from(n)).into()).into(), n));
        let lists = (1..20).map(|list| (format!("list-{list}").parse().unwrap(), entries(list).collect())).collect();
        let usage = Usage { watched_seconds: 0, interval_seconds: 86_400, lists };
        let (parts, mut joined) = (split(&usage), Usage { interval_seconds: 86_400, ..Usage::default() });
        assert_eq!(parts.len(), 6);
        for part in parts {
            assert!(serde_json::to_vec(&Usage { watched_seconds: u64::MAX, ..part.clone() }).unwrap().len() <= 65_536);
            for (list, entries) in part.lists {
                joined.lists.entry(list).or_default().extend(entries);
            }
        }
        assert_eq!(joined, usage);
        assert_eq!(split(&Usage::default()), [Usage::default()]);
    }

    #[test]
    fn a_batch_that_was_held_up_vouches_for_less() {
        let batch = Batch { receipt: 1, made_at_ms: 50_000, usage: Usage { watched_seconds: 300, ..Usage::default() } };
        assert_eq!([50_900, 53_000, 61_000, 0].map(|now_ms| batch.watched_at(now_ms)), [300, 297, 0, 0]);
    }
}
