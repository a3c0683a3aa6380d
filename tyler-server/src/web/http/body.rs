//! Limits on request bodies.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Problem;

const MAX_BODY_BYTES: usize = 64 << 10;
/// Admins paste lists.
const MAX_PANEL_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// The whole body, as a request extension.
#[derive(Clone)]
pub struct ReadBody(pub Bytes);

/// Reads the body ahead of the handler, so that no handler waits on a slow or endless one.
pub async fn bound_body(request: Request, next: Next, is_admin: bool) -> Response {
    if request.body().is_end_stream() {
        return next.run(request).await;
    }
    let (mut parts, body) = request.into_parts();
    let limit = if is_admin { MAX_PANEL_BODY_BYTES } else { MAX_BODY_BYTES };
    match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, limit)).await {
        Ok(Ok(bytes)) => {
            parts.extensions.insert(ReadBody(bytes.clone()));
            next.run(Request::from_parts(parts, Body::from(bytes))).await
        }
        Ok(Err(_)) => {
            let detail = format!("the request's body was cut short or is larger than {} KiB", limit >> 10);
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail).into_response()
        }
        Err(_) => {
            Problem::new(StatusCode::REQUEST_TIMEOUT, "the request's body took more than 10 seconds").into_response()
        }
    }
}
