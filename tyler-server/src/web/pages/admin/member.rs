//! One member's page: all that they hold, and what they did lately. Its buttons post to the other pages' routes.

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::audit::hide_lone_list;
use super::paging::link;
use super::{Admin, Answer, cells, field, list_choices, sentence};
use crate::access::time::{Seconds, duration_in_words};
use crate::access::usage::ShownUse;
use crate::access::{AuditEntry, Email, Grant, GrantState, List, Phone, State};
use crate::clock::now;
use crate::service::views::DeviceView;
use crate::store::MemberHistory;
use crate::web::pages::when::relative;

pub const PATH: &str = "/admin/members/show";
const MOST_ENTRIES: usize = 20;

/// The email is in the query, since proxies rewrite a `/` or `%` in a path.
pub fn path(email: &Email) -> String {
    link(PATH, &[("email", email.as_str())])
}

/// Where a form leads back to: the member's page if it was sent from one.
pub fn back_or(who: &Admin, otherwise: &str) -> String {
    field(who, "member").parse().map_or_else(|_| otherwise.into(), |email| path(&email))
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Chosen {
    email: String,
}

/// A network, or access that was asked for.
struct Held {
    grant: Grant,
    shown: ShownUse,
    /// The label of the device that keeps it current.
    kept_by: Option<String>,
}

#[derive(TemplateSimple)]
#[template(path = "admin/member.stpl")]
struct MemberPage<'a> {
    who: &'a Admin,
    /// The hidden inputs of every form.
    hidden: String,
    email: &'a Email,
    is_admin: bool,
    is_from_file: bool,
    added_at: Seconds,
    last_used: Option<Seconds>,
    signed_in_at: Option<Seconds>,
    invited_until: Option<Seconds>,
    failed_invitation: Option<String>,
    networks: Vec<Held>,
    requests: Vec<Held>,
    devices: Vec<DeviceView>,
    phones: Vec<(Phone, Option<Grant>)>,
    passkeys: String,
    /// Those that they may use, the standing ones first. None in a household with only `default`, if they may use it.
    lists: Option<Vec<List>>,
    entries: Vec<AuditEntry>,
    is_log_cut: bool,
    provider: String,
}

#[derive(TemplateSimple)]
#[template(path = "admin/no_member.stpl")]
struct NoMember<'a> {
    typed: &'a str,
}

pub async fn show(who: Admin, Query(chosen): Query<Chosen>) -> Answer {
    let unknown = || (StatusCode::NOT_FOUND, who.page("No such member", NoMember { typed: &chosen.email }));
    let Ok(email) = chosen.email.parse::<Email>() else { return Ok(unknown().into_response()) };
    let wanted = email.clone();
    let history = who.app.service.query(move |store| store.history_of(&wanted, MOST_ENTRIES)).await?;
    Ok(page(&who, &email, history).unwrap_or_else(|| unknown().into_response()))
}

/// None if they are not a member.
fn page(who: &Admin, email: &Email, mut history: MemberHistory) -> Option<Response> {
    let (service, now) = (&who.app.service, now());
    let failed_invitation = who.app.outbox.failed_invitations().remove(email);
    let state = service.state();
    let member = state.members.get(email)?;
    let grants: Vec<&Grant> = state.grants_of(email).collect();
    let usage = service.shown_use(&state, grants.iter().copied());
    let held =
        grants.iter().zip(usage).filter(|(grant, _)| !grant.follows_a_phone() && !grant.state_at(now).is_final());
    let held = held.map(|(&grant, shown)| Held {
        kept_by: grant.device.and_then(|id| state.devices.get(&id)).map(|device| device.label.clone()),
        grant: grant.clone(),
        shown,
    });
    let (requests, networks) = held.partition(|held| held.grant.was_requested());
    let sessions = state.sessions.values().filter(|session| session.member == *email);
    let invitations = state.unused_invitations(now).filter(|link| link.member == *email);
    hide_lone_list(&state, &mut history.entries);
    let body = MemberPage {
        is_admin: service.settings.policy.admins.contains(email),
        is_from_file: member.from_file,
        added_at: member.created_at,
        last_used: grants.iter().filter_map(|grant| service.last_used(grant.id)).max(),
        signed_in_at: sessions.map(|session| session.created_at).chain(history.signed_in_at).max(),
        invited_until: invitations.map(|link| link.expires_at).max(),
        devices: DeviceView::all(&state).into_iter().filter(|device| device.member == *email).collect(),
        phones: state.phones_of(email).map(|it| (it.clone(), state.grant_of_phone(it, now).cloned())).collect(),
        passkeys: super::passkeys::section(who, &state, email, &hidden_fields(who, email)),
        lists: lists(&state, email),
        entries: history.entries,
        is_log_cut: history.is_cut,
        provider: crate::web::pages::oidc::admin::section(who, &state, email)
            + &crate::web::pages::oidc::group::section(who, &state, email),
        hidden: hidden_fields(who, email),
        who,
        email,
        failed_invitation,
        networks,
        requests,
    };
    drop(state);
    Some(who.page(email.as_str(), body))
}

fn lists(state: &State, email: &Email) -> Option<Vec<List>> {
    let lists: Vec<List> = state.standing_lists_of(email).chain(state.requestable_by(email)).cloned().collect();
    (lists.is_empty() || !list_choices(state).is_empty()).then_some(lists)
}

fn hidden_fields(who: &Admin, email: &Email) -> String {
    let mut fields = who.csrf_field() + r#"<input type="hidden" name="member" value=""#;
    sailfish::runtime::escape::escape_to_string(email.as_str(), &mut fields);
    fields + r#"">"#
}
