//! Recognising an agent by its key.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;

use crate::service::{Caller, Connection, Transport};
use crate::web::app::App;
use crate::web::http::{Peer, Problem};

pub fn bad_key() -> Problem {
    let detail =
        "the API key is missing, wrong or revoked; send `Authorization: Bearer <key>` with a key from `agent add`";
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

impl FromRequestParts<App> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let peer = parts.extensions.get::<Arc<Peer>>().ok_or_else(bad_key)?;
        app.authenticate(peer, &parts.headers).await?.ok_or_else(bad_key)
    }
}

pub fn connect(app: &App, caller: &Caller, transport: Transport) -> Result<Connection, Problem> {
    app.service.presence.connect(caller.agent.id, transport).ok_or_else(|| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "this key has too many open connections; give each agent its own key",
        )
    })
}
