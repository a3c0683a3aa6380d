//! Sends reports from a task of their own, so that none can delay enforcement.

pub mod metrics;
pub mod outgoing;
pub mod status;
pub mod usage;

use std::time::Duration;

use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::debug;
use tyler_spec::FullReport;

use crate::fetch::backoff::Backoff;
use crate::fetch::client::{Failure, Server, successful};
use crate::fetch::connection::Connection;

/// What every release of the server takes.
const MAX_BODY_BYTES: usize = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);
/// The server closes an idle connection a little later.
const LONGEST_IDLE: Duration = Duration::from_secs(60);
const PATIENCE_WITH_KEPT_CONNECTION: Duration = Duration::from_secs(2);
/// Reports made within this time of the last one go as one, unless they tell of a newly applied snapshot.
const SPACING: Duration = Duration::from_millis(200);

/// Only the newest report is sent, and it is repeated until the server has it.
pub fn start(server: Server) -> watch::Sender<FullReport> {
    let (sender, mut reports) = watch::channel(FullReport::default());
    tokio::spawn(async move {
        let mut connection = Connection::new(server, LONGEST_IDLE, PATIENCE_WITH_KEPT_CONNECTION);
        while reports.changed().await.is_ok() {
            deliver(&mut connection, &mut reports).await;
        }
    });
    sender
}

async fn deliver(connection: &mut Connection, reports: &mut watch::Receiver<FullReport>) {
    let mut backoff = Backoff::default();
    loop {
        let full = reports.borrow_and_update().clone();
        let Err(failure) = connection.request(|server| send(server, &full)).await else {
            // A clone, so that what arrives meanwhile still counts as unsent.
            let mut later = reports.clone();
            _ = timeout(SPACING, later.wait_for(|next| next.report.applied_version != full.report.applied_version))
                .await;
            return;
        };
        debug!("the report did not reach the server: {failure}");
        if let Some(asked) = failure.retry_after() {
            sleep(asked).await;
        }
        if let Ok(Err(_stopping)) = timeout(backoff.next_wait(), reports.changed()).await {
            return;
        }
    }
}

async fn send(server: Server, report: &FullReport) -> Result<(), Failure> {
    let Ok(body) = serde_json::to_vec(report) else { return Ok(()) };
    let request = server.request(Method::POST, "/v1/status").header(CONTENT_TYPE, "application/json");
    successful(request.body(body).timeout(TIMEOUT).send().await?).map(drop)
}
