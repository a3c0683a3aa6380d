//! `/metrics`, for Prometheus. It is served only on `METRICS_ADDR`, and names no member, agent or address.

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use tyler_settings::metrics::Exposition;

use crate::clock::now;
use crate::service::views::{AgentView, Status};
use crate::web::app::App;

pub fn routes(app: &App) -> Router {
    Router::new().route("/metrics", get(metrics)).with_state(app.clone())
}

async fn metrics(State(app): State<App>) -> impl IntoResponse {
    let status = Status::of(&app.service);
    let agents = |counted: fn(&AgentView) -> bool| status.agents.iter().filter(|agent| counted(agent)).count();
    let mut page = Exposition::default();
    page.gauge("tyler_members", "Members.", status.members);
    page.gauge("tyler_grants", "Grants that admit someone now.", status.grants);
    page.gauge("tyler_agents", "Agents with a key that works.", status.agents.len());
    page.gauge("tyler_agents_connected", "Agents that are online.", agents(|agent| agent.health.online));
    page.gauge(
        "tyler_agents_behind",
        "Agents that have not reported the newest snapshot.",
        agents(|agent| !agent.up_to_date),
    );
    page.gauge("tyler_agents_failing", "Agents that report an error.", agents(|agent| agent.health.error.is_some()));
    let is_failing = usize::from(status.storage_error.is_some());
    page.gauge("tyler_storage_failing", "Whether changes cannot be stored, as on a full disk.", is_failing);
    if let Some(certificate) = &status.certificate {
        let (is_failing, expires_at) = (usize::from(certificate.error.is_some()), certificate.expires_at.unwrap_or(0));
        page.gauge("tyler_certificate_failing", "Whether the certificate could not be ordered or stored.", is_failing);
        page.gauge("tyler_certificate_expiry_timestamp_seconds", "When the certificate ends; 0 with none.", expires_at);
    }
    page.gauge("tyler_snapshot_version", "The newest snapshot's version.", status.version);
    page.gauge(
        "tyler_snapshot_age_seconds",
        "Time since the newest snapshot was issued.",
        now().saturating_sub(status.issued_at),
    );
    page.counter("tyler_mail_failures_total", "Attempts to send mail that failed.", app.outbox.failures());
    ([(CONTENT_TYPE, Exposition::CONTENT_TYPE)], page.finish())
}
