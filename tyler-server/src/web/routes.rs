//! The routes of the main port.

use axum::Router;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::from_fn_with_state;

use crate::clock::now;
use crate::web::api;
use crate::web::app::App;
use crate::web::cookie::Cookie;
use crate::web::grpc;
use crate::web::http;
use crate::web::pages;

pub fn all(app: &App) -> Router {
    let routes = pages::routes(app).merge(api::routes());
    let bound = async |State(app): State<App>, request: Request, next| {
        let is_admin = request.uri().path().starts_with("/admin/") && has_admin_session(&app, request.headers());
        http::bound_body(request, next, is_admin).await
    };
    let routes = routes.layer(from_fn_with_state(app.clone(), bound)).with_state(app.clone());
    routes.merge(api::check_route(app)).merge(grpc::routes(app))
}

fn has_admin_session(app: &App, headers: &HeaderMap) -> bool {
    let (session, state) = (Cookie::Session.token(app, headers), app.service.state());
    let session = session.and_then(|session| state.session(&session.hash(), now()));
    session.is_some_and(|session| session.opens_panel(&app.service.settings.policy))
}
