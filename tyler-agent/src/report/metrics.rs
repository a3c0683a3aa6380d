//! `/metrics` on `METRICS_ADDR`: the status, in Prometheus's text format.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tyler_settings::metrics::Exposition;

use crate::report::status::Status;

const MAX_SCRAPERS: usize = 8;
const MAX_REQUEST_BYTES: u64 = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// Each scrape asks for the text of a [`page`].
pub struct Scrapes(mpsc::Receiver<oneshot::Sender<String>>);

impl Scrapes {
    /// A port that cannot be opened gives a warning: it must not stop enforcement.
    pub async fn listen(address: Option<SocketAddr>) -> (Self, Option<String>) {
        let (asker, scrapes) = mpsc::channel(MAX_SCRAPERS);
        let Some(address) = address else { return (Self(scrapes), None) };
        let outcome = TcpListener::bind(address).await.map(|listener| tokio::spawn(accept(listener, asker)));
        let warning = |error| format!("there are no metrics: cannot listen on {address}: {error}; change METRICS_ADDR");
        (Self(scrapes), outcome.err().map(warning))
    }

    /// Cancel-safe. None if there is no listener.
    pub async fn next(&mut self) -> Option<oneshot::Sender<String>> {
        self.0.recv().await
    }
}

async fn accept(listener: TcpListener, asker: mpsc::Sender<oneshot::Sender<String>>) {
    let permits = Arc::new(Semaphore::new(MAX_SCRAPERS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let scrape = tokio::time::timeout(TIMEOUT, answer(stream, asker.clone()));
        tokio::spawn(async move { (scrape.await, permit) });
    }
}

/// One route and no bodies need no HTTP server in a process that is meant to stay small.
async fn answer(mut stream: TcpStream, asker: mpsc::Sender<oneshot::Sender<String>>) -> Option<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await.ok()??;
    while !lines.next_line().await.ok()??.is_empty() {}
    let (status, body) = if request.starts_with("GET /metrics ") || request.starts_with("GET /metrics?") {
        let (reply, text) = oneshot::channel();
        asker.send(reply).await.ok()?;
        ("200 OK", text.await.ok()?)
    } else {
        ("404 Not Found", "Only GET /metrics is served here.\n".into())
    };
    let (content_type, length) = (Exposition::CONTENT_TYPE, body.len());
    let head =
        format!("HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\nConnection: close");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.ok()
}

pub fn page(Status { report, counters, details, connected, age_seconds, .. }: &Status) -> String {
    let mut page = Exposition::default();
    page.gauge("tyler_agent_connected", "Whether the server answers.", u8::from(*connected));
    page.gauge(
        "tyler_agent_failing",
        "Whether the newest snapshot was rejected or could not be enforced.",
        u8::from(report.error.is_some()),
    );
    page.gauge("tyler_agent_warnings", "Warnings now standing.", report.warnings.len());
    page.gauge("tyler_agent_snapshot_version", "The version in force, or 0.", report.applied_version.unwrap_or(0));
    if let Some(age) = age_seconds {
        page.gauge("tyler_agent_snapshot_age_seconds", "Time since the server issued it.", age);
    }
    page.gauge(
        "tyler_agent_last_apply_seconds",
        "Time taken to verify and enforce the last snapshot.",
        counters.last_apply_seconds,
    );
    page.counter("tyler_agent_snapshots_applied_total", "Snapshots put in force.", counters.snapshots_applied);
    page.counter("tyler_agent_snapshots_rejected_total", "Documents that failed a check.", counters.snapshots_rejected);
    if let Some(repairs) = details.get("repairs") {
        page.counter("tyler_agent_repairs_total", "Times that what is enforced had to be put right.", repairs);
    }
    if let Some(drops) = details.get("drops").and_then(|drops| drops.as_array()) {
        let by_guard = drops.iter().filter_map(|drops| drops["guard"].as_str().zip(drops["packets"].as_u64()));
        page.counters(
            "tyler_agent_dropped_packets_total",
            "Strangers' packets dropped at the gate.",
            "guard",
            by_guard,
        );
    }
    page.finish()
}
