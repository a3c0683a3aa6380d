//! Passkeys on the pages. Their forms are hidden until `passkeys.js` finds that the browser can use them.

pub mod own;
pub mod sign_in;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get, post};

use super::render::Notice;
use super::words::text;
use crate::crypto::passkey::{Fault, Verifier};
use crate::web::app::App;

pub fn routes(app: &App) -> Router<App> {
    if app.passkeys.is_none() {
        return Router::new();
    }
    // A phone that brings an old tab back asks for its address again.
    let back_to = |path| get(async move || axum::response::Redirect::to(path));
    Router::new()
        .route("/passkey/challenge", post(sign_in::challenge))
        .route("/passkey", back_to("/").post(sign_in::answer))
        .route("/me/passkeys/challenge", post(own::challenge))
        .route("/me/passkeys", back_to(super::HOME).post(own::add))
        .route("/me/passkeys/offered", post(own::note_offer))
        .route("/me/passkeys/{id}/remove", post(own::remove))
}

fn verifier(app: &App) -> Result<&Verifier, Notice> {
    app.passkeys.as_deref().ok_or_else(Notice::not_found)
}

fn too_late() -> Notice {
    Notice::new(StatusCode::FORBIDDEN, text!("passkey-too-late"), text!("passkey-too-late-text"))
}

fn not_added(fault: Fault) -> Notice {
    match fault {
        Fault::Stale => too_late(),
        fault => Notice::new(StatusCode::BAD_REQUEST, text!("passkey-not-added"), text!("passkey-not-added-text"))
            .for_admin(super::render::sentence(&fault.to_string())),
    }
}
