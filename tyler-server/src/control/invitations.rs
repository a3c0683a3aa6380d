//! Invitations and recovery codes.

use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};

use super::{Answer, change};
use crate::access::{Actor, Email};
use crate::service::invitations::{InvitationView, NewInvitation};
use crate::web::app::App;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/admin/v1/invitations", get(unused))
        .route("/admin/v1/members/{email}/invitations", post(invite).delete(withdraw))
        .route("/admin/v1/members/{email}/recovery-codes", post(recovery_codes))
}

#[derive(Serialize, Deserialize)]
pub struct Withdrawn {
    pub invitations: usize,
}

async fn unused(State(app): State<App>) -> Json<Vec<InvitationView>> {
    Json(app.service.unused_invitations())
}

async fn invite(State(app): State<App>, Path(email): Path<Email>) -> Answer<NewInvitation> {
    Ok(Json(app.service.invite(Actor::command_line(), email).await?))
}

async fn withdraw(State(app): State<App>, Path(email): Path<Email>) -> Answer<Withdrawn> {
    change(&app, move |edit| edit.withdraw_invitations(&email)).await.map(|invitations| Json(Withdrawn { invitations }))
}

async fn recovery_codes(State(app): State<App>, Path(email): Path<Email>) -> Answer<Vec<String>> {
    Ok(Json(app.service.recovery_codes(Actor::command_line(), email).await?))
}
