//! Keeping an invited session alive while it is used.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{AppendHeaders, IntoResponse, Response};

use crate::access::Actor;
use crate::clock::now;
use crate::web::app::App;
use crate::web::cookie::{self, Cookie};

/// Moves the end of the session and of its cookie together. If that cannot be stored, a later page tries again.
pub async fn keep_session_alive(State(app): State<App>, request: Request, next: Next) -> Response {
    let (service, session) = (&app.service, Cookie::Session.token(&app, request.headers()));
    let response = next.run(request).await;
    // A page that signs this browser in or out has the last word.
    let Some(session) = session.filter(|_| !Cookie::Session.is_set_by(&app, response.headers())) else {
        return response;
    };
    let hash = session.hash();
    let is_due = service.state().session_to_renew(&hash, now()).is_some();
    if is_due
        && service.storage_fault().is_none()
        && let Ok(true) = service.change(Actor::server(), move |edit| Ok(edit.renew_session(&hash))).await
    {
        return (AppendHeaders([cookie::staying_signed_in(&app, &session)]), response).into_response();
    }
    response
}
