//! Reading an import's body into one buffer.

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::StatusCode;
use futures_util::StreamExt;

use crate::web::http::Problem;

/// Room for the largest import.
pub const MAX_BODY_BYTES: usize = 64 << 20;
const LARGE_BODY_BYTES: usize = 1 << 20;

/// An extractor holds every piece until the last has come, and the allocator keeps that memory for good.
pub async fn gather_if_large(request: Request) -> Result<Request, Problem> {
    let length = request.body().size_hint().exact().and_then(|length| usize::try_from(length).ok());
    let Some(length @ LARGE_BODY_BYTES..=MAX_BODY_BYTES) = length else { return Ok(request) };
    let ((head, body), mut whole) = (request.into_parts(), Vec::with_capacity(length));
    let mut pieces = body.into_data_stream();
    while let Some(piece) = pieces.next().await {
        let cut_short =
            |error| Problem::new(StatusCode::BAD_REQUEST, format!("Failed to buffer the request body: {error}"));
        whole.extend_from_slice(&piece.map_err(cut_short)?);
    }
    Ok(Request::from_parts(head, Body::from(whole)))
}
