//! A device token keeps one address current: by `POST /v1/device`, and what dyndns2 shares with that.

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::access::refusal::Kind;
use crate::access::{Edit, Grant};
use crate::config::address::AddressFault;
use crate::service::Failure;
use crate::web::http::{Problem, presented_key};
use crate::web::visitor::Visitor;

pub struct Kept {
    pub grant: Grant,
    /// Whether the device had another address, or none.
    pub has_moved: bool,
}

pub async fn keep_current(visitor: Visitor, headers: HeaderMap) -> Result<Json<Value>, Problem> {
    let Kept { grant, .. } = take_call(&visitor, &headers, false).await?;
    Ok(Json(json!({ "cidr": grant.cidr, "ends_at": grant.ends_at })))
}

/// Moves the device's grant to the caller's address. Only a token that will never work again gets 401.
pub async fn take_call(visitor: &Visitor, headers: &HeaderMap, is_router: bool) -> Result<Kept, Problem> {
    let (app, service) = (&visitor.app, &visitor.app.service);
    let unknown = || {
        Problem::new(
            StatusCode::UNAUTHORIZED,
            "the device token is missing, wrong or revoked; make one on your networks page",
        )
    };
    let hash = presented_key(headers).and_then(|text| service.tokens.check(&text)).ok_or_else(unknown)?.hash();
    let device = service.state().device_with(&hash).ok_or_else(unknown)?.id;
    let too_fast = |_| {
        Problem::new(StatusCode::TOO_MANY_REQUESTS, "this token is used too often; once every few minutes is enough")
    };
    app.limits.device_moves.allow(device).map_err(too_fast)?;
    let outcome = match visitor.address.clone() {
        Ok(address) => {
            let keep = move |edit: &mut Edit| {
                let before = edit.state.grant_of_device(device).filter(|held| held.admits(edit.now));
                let grant = edit.move_device(&hash, address, is_router)?;
                Ok(Kept { has_moved: before.is_none_or(|held| held.id != grant.id), grant })
            };
            match service.change(visitor.actor(), keep).await {
                Err(Failure::Refused(refusal)) if refusal.kind() == Kind::NotFound => return Err(unknown()),
                Err(failure @ Failure::Unavailable(_)) => return Err(failure.into()),
                outcome => outcome.map_err(Problem::from),
            }
        }
        Err(fault) => {
            // After any other fault it is not known where the router is.
            if let (AddressFault::Blocked(address), true) = (&fault, is_router) {
                let address = *address;
                _ = service.note(move |edit| edit.leave_for(device, address)).await;
            }
            Err(Problem::new(StatusCode::FORBIDDEN, fault.to_string()))
        }
    };
    // A router shows no reasons, so the pages do. The answer does not depend on storing this.
    if service.storage_fault().is_none() {
        let refusal = outcome.as_ref().err().map(|problem| problem.detail.trim_end_matches('.').to_owned());
        _ = service.note(move |edit| edit.note_call(device, is_router, refusal)).await;
    }
    outcome
}
