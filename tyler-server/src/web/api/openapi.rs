//! The API's description, as kept in `openapi/`.

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

pub async fn document() -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], include_str!("../../../../openapi/tyler.json"))
}
