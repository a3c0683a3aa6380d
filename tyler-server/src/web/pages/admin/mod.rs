//! The admin panel. Every handler takes [`Admin`], and changes things by the operations that the commands use.

mod agent_row;
mod agents;
mod audit;
mod blocks;
mod cells;
mod charts;
mod concerns;
mod devices;
mod grants;
mod invitations;
mod lists;
mod mail;
mod member;
mod members;
mod names;
mod overview;
mod paging;
mod passkeys;
mod phones;
mod setup;
mod why;

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};

pub(super) use self::member::path as member_path;
use super::render::{Notice, sentence};
use super::signed_in::{Admin, field};
use crate::access::State;
use crate::service::Failure;
use crate::web::app::App;
use crate::web::http::Problem;

type Answer = Result<Response, Notice>;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/admin", get(setup::checklist_or_overview))
        .route("/admin/members", get(members::show).post(members::add))
        .route(member::PATH, get(member::show))
        .route("/admin/members/invite", post(members::invite))
        .route("/admin/members/remove", post(members::remove))
        .route("/admin/grants", get(grants::show).post(grants::add))
        .route("/admin/grants/revoke", post(grants::revoke))
        .route("/admin/agents", get(agents::show).post(setup::begin_and_add_agent))
        .route("/admin/agents/live", get(agents::live))
        .route("/admin/agents/revoke", post(agents::revoke))
        .route("/admin/mail/test", post(mail::send_test))
        .merge(devices::routes())
        .route(passkeys::REMOVE, post(passkeys::remove))
        .merge(phones::routes())
        .merge(invitations::routes())
        .merge(lists::routes())
        .merge(blocks::routes())
        .merge(setup::routes())
        .route("/admin/why", get(why::show))
        .route("/admin/audit", get(audit::show))
        .route("/admin/audit.json", get(audit::export_json))
        .route("/admin/audit.csv", get(audit::export_csv))
}

/// Shows a refused form again, with the reason.
fn again(failure: Failure, page: impl FnOnce(String) -> Answer) -> Answer {
    if let Failure::Unavailable(_) = failure {
        return Err(failure.into());
    }
    let Problem { status, detail } = failure.into();
    Ok((status, page(format!("{} Nothing was changed.", sentence(&detail)))?).into_response())
}

/// A page whose query made no sense says so in its status too.
fn with_problem(has_problem: bool, page: Response) -> Response {
    if has_problem { (StatusCode::UNPROCESSABLE_ENTITY, page).into_response() } else { page }
}

/// The lists to choose from: none while `default` is the only one, so that a household never meets them.
fn list_choices(state: &State) -> Vec<String> {
    if state.lists.len() > 1 { state.lists.keys().map(ToString::to_string).collect() } else { Vec::new() }
}
