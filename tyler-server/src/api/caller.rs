//! Recognising an agent by its key.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};

use crate::app::App;
use crate::http::{Peer, Problem};
use crate::service::{Caller, Connection, Transport};

pub fn bad_key() -> Problem {
    let detail =
        "the API key is missing, wrong or revoked; send `Authorization: Bearer <key>` with a key from `agent add`";
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

pub fn presented_key(headers: &HeaderMap) -> Option<String> {
    let (scheme, key) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim().to_owned())
}

impl FromRequestParts<App> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let caller =
            presented_key(&parts.headers).and_then(|key| app.service.authenticate(&key)).ok_or_else(bad_key)?;
        parts.extensions.get::<Arc<Peer>>().inspect(|peer| peer.recognise_as_agent());
        Ok(caller)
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
