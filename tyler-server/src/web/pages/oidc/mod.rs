//! Signing in at the OpenID provider, and what other pages show of it. With no provider there is none of this.

pub mod admin;
mod answer;
mod attempt;
mod callback;
mod connect;
pub mod group;
pub mod member;
pub mod parts;
mod start;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Extension, Router};

use crate::config::oidc::CALLBACK_PATH;
use crate::web::app::App;

const START: &str = "/oidc/start";
const START_AS_ANOTHER: &str = "/oidc/start?account=another";
const CONNECT: &str = "/me/oidc/connect";
const CONFIRM_CONNECT: &str = "/me/oidc/confirm";
const DISCONNECT: &str = "/me/oidc/disconnect";
const DISCONNECT_MEMBER: &str = "/admin/members/disconnect";

type WithOidc = Extension<Arc<crate::web::oidc::Oidc>>;

pub fn routes(app: &App) -> Router<App> {
    let Some(oidc) = &app.oidc else { return Router::new() };
    // HEAD would otherwise be answered as GET is, and could spend a code.
    Router::new()
        .route(START, get(start::sign_in).head(async || ()))
        .route(CALLBACK_PATH, get(callback::arrive).head(async || ()))
        .route(CONNECT, post(start::connect))
        .route(CONFIRM_CONNECT, post(connect::confirm))
        .route(DISCONNECT, post(member::disconnect))
        .route(DISCONNECT_MEMBER, post(admin::disconnect))
        .layer(Extension(oidc.clone()))
}
