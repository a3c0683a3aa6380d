//! `POST /v1/device`: a device token keeps one address current.

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::access::Refusal;
use crate::service::Failure;
use crate::web::http::{Problem, presented_key};
use crate::web::visitor::Visitor;

pub async fn keep_current(visitor: Visitor, headers: HeaderMap) -> Result<Json<Value>, Problem> {
    let (app, service) = (&visitor.app, &visitor.app.service);
    let unknown = || {
        Problem::new(
            StatusCode::UNAUTHORIZED,
            "the device token is missing, wrong or revoked; make one on your networks page",
        )
    };
    let hash = presented_key(&headers).and_then(|text| service.tokens.check(&text)).ok_or_else(unknown)?.hash();
    let device = service.state().device_with(&hash).ok_or_else(unknown)?.id;
    let too_fast = |_| {
        Problem::new(StatusCode::TOO_MANY_REQUESTS, "this token is used too often; once every few minutes is enough")
    };
    app.limits.device_moves.allow(device).map_err(too_fast)?;
    let address = visitor.address.clone().map_err(|fault| Problem::new(StatusCode::FORBIDDEN, fault.to_string()))?;
    match service.change(visitor.actor(), move |edit| edit.move_device(&hash, address)).await {
        Ok(grant) => Ok(Json(json!({ "cidr": grant.cidr, "ends_at": grant.ends_at }))),
        Err(Failure::Refused(Refusal::NotFound(_))) => Err(unknown()),
        Err(failure) => Err(failure.into()),
    }
}
