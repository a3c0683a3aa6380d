//! The HTTP API that agents and monitors use.

mod caller;
mod device;
mod dyndns;
mod join;
mod lists;
mod openapi;
mod packing;
mod snapshot;
mod usage;

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONNECTION};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use axum::{Extension, Json, Router};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tyler_spec::FullReport;

use crate::service::Caller;
use crate::web::app::App;
use crate::web::http::{Peer, Problem, errors_as_problems};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/v1/snapshot", get(snapshot::fetch))
        .route("/v1/snapshot/stream", get(snapshot::stream))
        .route("/v1/usage", post(usage::take))
        .route("/v1/status", post(take_report))
        .route("/v1/device", post(device::keep_current))
        .route("/v1/join", get(join::describe).post(join::spend))
        .route("/v1/keys", get(keys))
        .route("/v1/lists/{list}", get(lists::ranges))
        .route("/v1/openapi.json", get(openapi::document))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/v1/{*unknown}", any(StatusCode::NOT_FOUND))
        .layer(map_response(finish))
        // Its errors are the protocol's own words.
        .route("/nic/update", get(dyndns::update).head(dyndns::refuse_head))
}

/// A proxy asks this for every request that it serves, so it stands behind as few layers as can be. It reads no body.
pub fn check_route(app: &App) -> Router {
    Router::new()
        .route("/v1/check/{list}", get(lists::check))
        .route("/v1/check/{list}/redirect", get(lists::check_or_redirect))
        .route_layer(map_response(finish))
        .with_state(app.service.clone())
}

async fn finish(response: Response) -> Response {
    let mut response = errors_as_problems(response).await;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store, no-transform"));
    response
}

async fn take_report(
    State(app): State<App>,
    Extension(peer): Extension<Arc<Peer>>,
    caller: Caller,
    body: Bytes,
) -> Result<impl IntoResponse, Problem> {
    let FullReport { report, guarding } = read_report("report", &body)?;
    app.service.take_guarding(&caller, guarding);
    app.service.take_report(&caller, report).await;
    Ok((StatusCode::NO_CONTENT, peer.is_crowded().then_some([(CONNECTION, "close")]), ()))
}

/// Only an object will do, although serde would take an array for a struct too.
fn read_report<T: DeserializeOwned>(what: &str, body: &[u8]) -> Result<T, Problem> {
    let malformed = |error| Problem::new(StatusCode::BAD_REQUEST, format!("the {what} is malformed: {error}"));
    let mut fields = Value::Object(serde_json::from_slice(body).map_err(malformed)?);
    drop_zero_fractions(&mut fields);
    serde_json::from_value(fields).map_err(malformed)
}

/// To JSON Schema, and to languages that have only floats, `7.0` is the integer 7. The parser bounds the depth.
fn drop_zero_fractions(value: &mut Value) {
    if let Value::Object(fields) = value {
        return fields.values_mut().for_each(drop_zero_fractions);
    }
    let is_whole = |number: &f64| value.is_f64() && number.fract() == 0.0 && (0.0..u64::MAX as f64).contains(number);
    if let Some(number) = value.as_f64().filter(is_whole) {
        *value = (number as u64).into();
    }
}

async fn keys(State(app): State<App>) -> Json<Value> {
    Json(json!({ "keys": app.service.snapshots().keys.public() }))
}

async fn readiness(State(app): State<App>) -> Result<&'static str, Problem> {
    if app.service.stopping.is_cancelled() || app.service.query(|store| store.meta()).await.is_err() {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the server is stopping or cannot read its database",
        ));
    }
    Ok("ready\n")
}
