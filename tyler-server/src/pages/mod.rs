//! The pages. Every action is a plain form; GET changes nothing.

mod admin;
mod assets;
mod cookie;
mod guard;
mod link;
mod render;
mod signed_in;
mod visit;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};

use self::render::Notice;
use crate::app::App;

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route("/", get(link::front_page))
        .route("/submit", post(link::submit))
        .route("/verify", get(link::confirm))
        .route("/authorize", post(link::authorize))
        .merge(admin::routes())
        .merge(assets::routes())
        .fallback(async || Notice::not_found())
        .method_not_allowed_fallback(async || Notice::not_found().with_status(StatusCode::METHOD_NOT_ALLOWED))
        .layer(from_fn_with_state(app.clone(), guard::protect))
}
