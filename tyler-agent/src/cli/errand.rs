//! Sends the sandboxed fetcher on an errand, so that nothing from the network is parsed as root.

use anyhow::bail;

use crate::fetch::client::Route;
use crate::fetch::errand::{Errand, Outcome};
use crate::fetch::{Transport, probe};
use crate::privsep::{FetcherHandle, Incoming, Isolation, Job, Setup};

pub async fn run(route: Route, errand: Errand) -> anyhow::Result<Outcome> {
    let setup = Setup { route, transport: Transport::Poll, metrics_address: None, job: Job::Errand(errand) };
    // The fetcher answers no ping meanwhile, and a second one would repeat the request.
    let limit = 3 * probe::TIMEOUT;
    let mut fetcher = FetcherHandle::start(setup, Isolation::Process, limit).await?;
    match fetcher.receive_within(limit).await {
        Ok(Incoming::Done(Outcome::Failed(problem))) | Err(problem) => bail!(problem),
        Ok(Incoming::Done(outcome)) => Ok(outcome),
        Ok(_) => bail!("the fetcher sent a message out of turn"),
    }
}
