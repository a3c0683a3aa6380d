//! The pages. Every action is a plain form; GET changes nothing but the end of an invited session, and what the
//! OpenID provider's callback brings.

mod admin;
mod arrival;
mod assets;
mod devices;
mod front;
mod guard;
mod language_switch;
mod link;
mod member;
mod names;
mod navigation;
mod offer;
mod oidc;
mod outcome;
mod passkey;
mod phone;
mod progress;
mod recovery;
mod refusals;
mod render;
mod renewal;
mod requests;
mod second_address;
mod signed_in;
mod sso;
mod tally;
mod tiles;
mod way_back;
mod when;
mod words;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};

use self::render::Notice;
use crate::web::app::App;

/// A member's own page.
const HOME: &str = "/me";

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route("/", get(sso::front_page))
        .route("/submit", post(front::submit))
        .route("/verify", get(link::confirm))
        .route("/authorize", post(link::authorize))
        .route(sso::AUTHORIZE, post(sso::authorize))
        .route(crate::web::way_back::PATH, get(way_back::arrive))
        .route(language_switch::PATH, post(language_switch::switch))
        .merge(admin::routes())
        .route("/progress", get(progress::show))
        .route("/second-address", get(second_address::record_probe))
        .route("/second-address/seen", get(second_address::seen))
        .merge(arrival::routes())
        .merge(devices::routes())
        .merge(member::routes())
        .merge(passkey::routes(app))
        .merge(phone::routes())
        .merge(requests::routes())
        .merge(oidc::routes(app))
        .merge(oidc::group::routes())
        .merge(recovery::routes())
        // Not around the assets, which shared caches may keep.
        .layer(from_fn_with_state(app.clone(), renewal::keep_session_alive))
        .merge(assets::routes())
        .fallback(async || Notice::not_found())
        .method_not_allowed_fallback(async || Notice::not_found().with_status(StatusCode::METHOD_NOT_ALLOWED))
        .layer(from_fn_with_state(app.clone(), sso::identify))
        .layer(from_fn_with_state(app.clone(), guard::protect))
        .layer(from_fn_with_state(app.clone(), language_switch::choose_language))
}
