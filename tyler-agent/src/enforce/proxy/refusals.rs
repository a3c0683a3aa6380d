//! Why connections were reset: counted for `status`, and logged at a bounded rate.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::{Value, json};
use tracing::{debug, info};

/// For each reason, so that a flood of one kind hides no other.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    #[error("the address is blocked")]
    Blocked,
    #[error("max_connections is reached")]
    Full,
    #[error("max_connections_per_source is reached")]
    SourceFull,
    #[error("no valid ClientHello of at most 16 KiB came")]
    BadHello,
    #[error("no ClientHello came in time")]
    SlowHello,
    #[error("the ClientHello names no host")]
    NoName,
    #[error("the listener has no route for that name")]
    NoRoute,
    #[error("the address is not on the route's list")]
    NotOnList,
    #[error("the backend cannot be reached; check that it runs")]
    BackendDown,
    #[error("it is no longer admitted, or gave way to a newer connection")]
    Dismissed,
}

#[derive(Default)]
pub struct Refusals(Mutex<BTreeMap<Refusal, Count>>);

#[derive(Default)]
struct Count {
    total: u64,
    logged_at: Option<Instant>,
}

impl Refusals {
    pub fn note(&self, refusal: Refusal, connection: impl Display) {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let count = counts.entry(refusal).or_default();
        count.total += 1;
        let (total, is_due) = (count.total, count.logged_at.is_none_or(|then| then.elapsed() >= LOG_INTERVAL));
        if is_due {
            count.logged_at = Some(Instant::now());
        }
        drop(counts);
        if is_due {
            info!("reset {connection}: {refusal} ({total} so far)");
        } else {
            debug!("reset {connection}: {refusal}");
        }
    }

    /// Those refused for their address or the name that they asked for, and not for a fault or a limit.
    pub fn turned_away(&self) -> u64 {
        let counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let by_rule = [Refusal::Blocked, Refusal::NoName, Refusal::NoRoute, Refusal::NotOnList];
        by_rule.iter().filter_map(|refusal| counts.get(refusal)).map(|count| count.total).sum()
    }

    pub fn totals(&self) -> Value {
        let counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        json!(counts.iter().map(|(refusal, count)| (refusal, count.total)).collect::<BTreeMap<_, _>>())
    }
}
