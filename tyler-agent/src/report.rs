//! Sends reports from a task of their own, so that none can delay enforcement.

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, Response};
use tokio::sync::watch;
use tracing::debug;
use tyler_spec::Report;

use crate::server::Server;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Reports made within this time of the last one go as one.
const SPACING: Duration = Duration::from_millis(200);

/// Only the newest report is sent. One that fails is not repeated: the next snapshot or connection brings another.
pub fn start(server: Server) -> watch::Sender<Report> {
    let (sender, mut reports) = watch::channel(Report::default());
    tokio::spawn(async move {
        while reports.changed().await.is_ok() {
            let Ok(body) = serde_json::to_vec(&*reports.borrow_and_update()) else { continue };
            let request = server.request(Method::POST, "/v1/status").header(CONTENT_TYPE, "application/json");
            if let Err(error) = request.body(body).timeout(TIMEOUT).send().await.and_then(Response::error_for_status) {
                debug!("the report did not reach the server: {:#}", anyhow::Error::from(error.without_url()));
            }
            tokio::time::sleep(SPACING).await;
        }
    });
    sender
}
