//! Snapshots by plain request, long-poll and event stream.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, IF_NONE_MATCH, VARY};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::Deserialize;
use tokio_stream::StreamExt;

use super::caller::{bad_key, connect};
use super::packing::{self, Frames};
use crate::service::{Caller, Snapshots, Transport};
use crate::web::app::App;
use crate::web::http::Problem;

/// Both are below the 60 seconds of silence after which common proxies cut a request.
const LONGEST_WAIT: u64 = 50;
const HEARTBEAT: Duration = Duration::from_secs(15);

#[derive(Deserialize)]
pub struct PollQuery {
    after: Option<u64>,
    #[serde(default)]
    wait: u64,
    patch: Option<u64>,
}

#[derive(Deserialize)]
pub struct StreamQuery {
    patch: Option<u64>,
}

pub async fn fetch(
    State(app): State<App>,
    caller: Caller,
    Query(PollQuery { after, wait, patch }): Query<PollQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let service = &app.service;
    let _connection = connect(&app, &caller, Transport::Poll)?;
    let version_in = |snapshots: &Snapshots| snapshots.stamp_for(&caller.agent).version;
    if let Some(after) = after {
        let mut updates = service.updates();
        let news = updates.wait_for(|snapshots| version_in(snapshots) > after || service.refresh(&caller).is_none());
        let news = tokio::time::timeout(Duration::from_secs(wait.min(LONGEST_WAIT)), news);
        service.stopping.run_until_cancelled(news).await;
    }
    // In this order, a snapshot issued after a revoke never reaches the revoked key.
    let snapshots = service.snapshots();
    let (version, caller) = (version_in(&snapshots), service.refresh(&caller).ok_or_else(bad_key)?);
    if after.is_some_and(|after| version <= after) {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let etag = format!("\"{version}\"");
    let mut held =
        headers.get_all(IF_NONE_MATCH).iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(','));
    // A proxy that compresses the reply weakens its tag.
    if held.any(|tag| tag.trim() == "*" || tag.trim().trim_start_matches("W/") == etag) {
        return Ok((StatusCode::NOT_MODIFIED, [(ETAG, etag)]).into_response());
    }
    let (document, json) = (snapshots.document(&caller), [(CONTENT_TYPE, "application/json")]);
    if let Some(patch) = patch.filter(|base| *base <= version).and_then(|base| document.patch(base)) {
        return Ok((json, [(ETAG, etag)], patch).into_response());
    }
    let vary = packing::is_worth_compressing(&document).then_some([(VARY, "accept-encoding")]);
    let (form, frames) = if vary.is_some() && packing::accepts_gzip(&headers) {
        ((CONTENT_ENCODING, "gzip".into()), packing::frames(document.gzip()))
    } else {
        ((CONTENT_LENGTH, document.len().to_string()), packing::frames(document.plain()))
    };
    let body = Body::from_stream(futures_util::stream::iter(frames.map(Ok::<_, Infallible>)));
    Ok((json, vary, [form, (ETAG, etag)], body).into_response())
}

pub async fn stream(
    State(app): State<App>,
    caller: Caller,
    Query(StreamQuery { patch: mut base }): Query<StreamQuery>,
) -> Result<Response, Problem> {
    let connection = connect(&app, &caller, Transport::Sse)?;
    let mut heartbeats = tokio::time::interval_at(tokio::time::Instant::now() + HEARTBEAT, HEARTBEAT);
    heartbeats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let stopping = app.service.stopping.clone().cancelled_owned();

    // The document is made only when the connection can take it, so a slow reader holds no queue.
    let (service, listener, mut sent) = (app.service.clone(), caller.clone(), None);
    let news = app.service.throttled_updates().filter(move |snapshots| {
        let version = snapshots.stamp_for(&listener.agent).version;
        sent.replace(version) != Some(version) || service.refresh(&listener).is_none()
    });
    let events = news.timeout_repeating(heartbeats).map_while(move |news| {
        let _held_open = &connection;
        let Ok(snapshots) = news else {
            return Some(Box::new([Bytes::from_static(b": heartbeat\n\n")].into_iter()) as Frames);
        };
        let document = snapshots.document(&app.service.refresh(&caller)?);
        let version = snapshots.stamp_for(&caller.agent).version;
        // A version from the future is none of this server's.
        let held = base
            .as_mut()
            .map(|base| std::mem::replace(base, version))
            .map(|held| if held > version { 0 } else { held });
        Some(packing::event(document, version, held))
    });
    let events = futures_util::StreamExt::take_until(events, stopping);
    let events = futures_util::StreamExt::flat_map(events, futures_util::stream::iter).map(Ok::<_, Infallible>);
    let headers = [(CONTENT_TYPE, "text/event-stream"), (HeaderName::from_static("x-accel-buffering"), "no")];
    Ok((headers, Body::from_stream(events)).into_response())
}
