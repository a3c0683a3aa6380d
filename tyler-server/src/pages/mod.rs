//! The pages. Every action is a plain form; GET changes nothing.

mod guard;
mod link;
mod render;
mod visit;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::middleware::from_fn_with_state;
use axum::routing::{MethodRouter, get, post};

use self::render::Notice;
use crate::app::App;

pub fn routes(app: &App) -> Router<App> {
    Router::new()
        .route("/", get(link::front_page))
        .route("/submit", post(link::submit))
        .route("/verify", get(link::confirm))
        .route("/authorize", post(link::authorize))
        .route("/assets/style.css", asset("text/css", include_str!("../../assets/style.css")))
        .route("/robots.txt", asset("text/plain", "User-agent: *\nDisallow: /\n"))
        .fallback(async || Notice::not_found())
        .method_not_allowed_fallback(async || Notice::not_found().with_status(StatusCode::METHOD_NOT_ALLOWED))
        .layer(from_fn_with_state(app.clone(), guard::protect))
}

fn asset(content_type: &'static str, body: &'static str) -> MethodRouter<App> {
    get(([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "public, max-age=3600")], body))
}
