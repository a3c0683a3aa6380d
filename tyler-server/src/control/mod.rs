//! The admin API. It is served only on the Unix socket in the data folder, whose file mode is its authentication.

mod blocks;
mod body;
pub mod changes;
mod grant_list;
pub mod invitations;
pub mod names;
mod object;
mod socket;

use std::collections::BTreeSet;

use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::StatusCode;
use axum::middleware::{map_request, map_response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tyler_spec::ListName;

pub use self::blocks::NewBlock;
use self::body::{MAX_BODY_BYTES, gather_if_large};
use self::changes::GrantedRange;
pub use self::object::{Many, Object};
pub use self::socket::Socket;
use crate::access::{Actor, Edit, Email, List, NewRange, Refusal};
use crate::service::backup;
use crate::service::join::JoinCommand;
use crate::service::legacy;
use crate::service::views::{AgentView, DeviceView, GrantView, MemberView, Status};
use crate::service::{Enrolment, KeyStatus};
use crate::web::app::App;
use crate::web::http::{Problem, errors_as_problems};

type Answer<T> = Result<Json<T>, Problem>;

/// The outcome of removing something.
#[derive(Serialize)]
struct Ended {
    grants: usize,
}

pub fn routes(app: App) -> Router {
    Router::new()
        .route("/admin/v1/status", get(status))
        .route("/admin/v1/members", get(members).post(add_members))
        .route("/admin/v1/members/{email}", delete(remove_member))
        .route("/admin/v1/members/{email}/links", post(login_link))
        .route("/admin/v1/agents", get(agents).post(add_agent))
        .route("/admin/v1/agents/{name}", delete(revoke_agent))
        .route("/admin/v1/join-codes", post(issue_join_code))
        .route("/admin/v1/grants", get(grant_list::send).post(add_grants).delete(revoke_grants))
        .route("/admin/v1/names", get(names::list))
        .route("/admin/v1/devices", get(devices))
        .route("/admin/v1/changes", post(changes::make))
        .route("/admin/v1/lists", get(lists))
        .route("/admin/v1/lists/{name}", delete(remove_list).put(set_list))
        .route("/admin/v1/keys", get(keys))
        .route("/admin/v1/keys/rotate", post(rotate_key))
        .route("/admin/v1/keys/rotate/dry-run", post(dry_run_rotation))
        .route("/admin/v1/keys/retire", post(retire_keys))
        .route("/admin/v1/keys/retire/dry-run", post(dry_run_retirement))
        .route("/admin/v1/test-mail", post(test_mail))
        .route("/admin/v1/backup", post(write_backup))
        .route("/admin/v1/legacy", post(import_legacy))
        .merge(blocks::routes())
        .merge(invitations::routes())
        .fallback(StatusCode::NOT_FOUND)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(map_request(gather_if_large))
        .layer(map_response(errors_as_problems))
        .with_state(app)
}

async fn change<T: Send + 'static>(
    app: &App,
    operation: impl FnOnce(&mut Edit) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Problem> {
    Ok(app.service.change(Actor::command_line(), operation).await?)
}

async fn status(State(app): State<App>) -> Json<Status> {
    Json(Status::of(&app.service))
}

async fn members(State(app): State<App>) -> Json<Vec<MemberView>> {
    Json(MemberView::all(&app.service))
}

async fn add_members(State(app): State<App>, Json(Many(emails)): Json<Many<Email>>) -> Answer<Vec<Email>> {
    change(&app, |edit| edit.add_members(emails)).await.map(Json)
}

async fn remove_member(State(app): State<App>, Path(email): Path<Email>) -> Answer<Ended> {
    change(&app, move |edit| edit.remove_member(&email)).await.map(|grants| Json(Ended { grants }))
}

async fn login_link(State(app): State<App>, Path(email): Path<Email>) -> Answer<String> {
    Ok(Json(app.service.login_link(Actor::command_line(), email).await?))
}

async fn agents(State(app): State<App>) -> Json<Vec<AgentView>> {
    Json(AgentView::all(&app.service))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewAgent {
    pub name: String,
    #[serde(default)]
    pub lists: BTreeSet<ListName>,
}

async fn add_agent(State(app): State<App>, Json(Object(agent)): Json<Object<NewAgent>>) -> Answer<Enrolment> {
    Ok(Json(app.service.add_agent(Actor::command_line(), agent.name, agent.lists).await?))
}

async fn issue_join_code(State(app): State<App>, Json(Object(agent)): Json<Object<NewAgent>>) -> Answer<JoinCommand> {
    Ok(Json(app.service.issue_join_code(Actor::command_line(), agent.name, agent.lists).await?))
}

async fn revoke_agent(State(app): State<App>, Path(name): Path<String>) -> Answer<Ended> {
    change(&app, move |edit| edit.revoke_agent(&name)).await.map(|grants| Json(Ended { grants }))
}

async fn devices(State(app): State<App>) -> Json<Vec<DeviceView>> {
    Json(DeviceView::all(&app.service.state()))
}

async fn add_grants(
    State(app): State<App>,
    Json(Many(ranges)): Json<Many<Object<NewRange>>>,
) -> Answer<Vec<GrantView>> {
    let ranges = ranges.into_iter().map(|Object(range)| range).collect();
    let grants = change(&app, |edit| edit.add_ranges(ranges)).await?;
    let state = app.service.state();
    Ok(Json(grants.iter().map(|grant| GrantView::of(grant, &state)).collect()))
}

async fn revoke_grants(State(app): State<App>, Query(range): Query<GrantedRange>) -> Answer<Ended> {
    change(&app, move |edit| edit.revoke_range(range.cidr, range.list.as_ref()))
        .await
        .map(|grants| Json(Ended { grants }))
}

async fn lists(State(app): State<App>) -> Json<Vec<List>> {
    Json(app.service.state().lists.values().cloned().collect())
}

/// With no body it only makes sure that the list exists.
async fn set_list(State(app): State<App>, Path(name): Path<ListName>, body: Bytes) -> Answer<List> {
    let malformed = |error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, format!("the policy is malformed: {error}"));
    let fields: serde_json::Map<_, _> =
        if body.is_empty() { Default::default() } else { serde_json::from_slice(&body).map_err(malformed)? };
    let policy = serde_json::from_value(fields.into()).map_err(malformed)?;
    change(&app, |edit| edit.set_list(name, policy)).await.map(Json)
}

async fn remove_list(State(app): State<App>, Path(name): Path<ListName>) -> Answer<Ended> {
    change(&app, move |edit| edit.remove_list(&name)).await.map(|grants| Json(Ended { grants }))
}

async fn keys(State(app): State<App>) -> Json<KeyStatus> {
    Json(app.service.key_status())
}

async fn rotate_key(State(app): State<App>) -> Answer<KeyStatus> {
    Ok(Json(app.service.rotate_key(Actor::command_line()).await?))
}

async fn retire_keys(State(app): State<App>) -> Answer<KeyStatus> {
    Ok(Json(app.service.retire_keys(Actor::command_line()).await?))
}

async fn dry_run_rotation(State(app): State<App>) -> Answer<String> {
    Ok(Json(app.service.dry_run_rotation()?))
}

async fn dry_run_retirement(State(app): State<App>) -> Answer<String> {
    Ok(Json(app.service.dry_run_retirement()?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Recipient {
    to: Email,
}

async fn test_mail(State(app): State<App>, Json(Object(Recipient { to })): Json<Object<Recipient>>) -> Answer<String> {
    app.outbox
        .send_test(Actor::command_line(), to)
        .await
        .map(Json)
        .map_err(|error| Problem::new(StatusCode::FAILED_DEPENDENCY, error.to_string()))
}

async fn write_backup(State(app): State<App>, Json(Object(to)): Json<Object<backup::Destination>>) -> Answer<String> {
    Ok(Json(backup::write(&app.service, to).await?))
}

async fn import_legacy(
    State(app): State<App>,
    Json(Object(contents)): Json<Object<legacy::Contents>>,
) -> Answer<legacy::Summary> {
    Ok(Json(legacy::import(&app.service, contents, false).await?.0))
}
