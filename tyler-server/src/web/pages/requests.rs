//! Asking for time-boxed access, following the request, and deciding on other people's.

use axum::Router;
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::progress::Progress;
use super::render::{Notice, fragment};
use super::signed_in::SignedIn;
use super::when::{relative, until};
use super::words::{Markup, duration, markup, text};
use super::{member, refusals};
use crate::access::oidc::provider_wanted_by;
use crate::access::refusal::refusal;
use crate::access::time::{DAY, HOUR, MINUTE, Seconds, typed_duration};
use crate::access::{Email, Grant, GrantState, Id, List, MAX_REASON, Refusal, RequestTerms};
use crate::clock::now;
use crate::service::Failure;
use crate::web::app::App;

pub const REQUESTS: &str = "/me/requests";
pub const APPROVALS: &str = "/me/approvals";

pub fn routes() -> Router<App> {
    Router::new()
        .route(REQUESTS, get(async |who: SignedIn| overview(&who, None)).post(ask))
        .route("/me/requests/{id}", get(follow))
        .route("/me/requests/{id}/extend", post(extend))
        .route("/me/requests/{id}/end", post(end))
        .route(APPROVALS, get(approvals))
        .route("/me/approvals/{id}", post(decide))
}

/// The usual lengths that fit, and the longest.
fn durations(longest: Seconds) -> Vec<Seconds> {
    let usual = [15 * MINUTE, HOUR, 4 * HOUR, 8 * HOUR, DAY, 7 * DAY, 30 * DAY];
    usual.into_iter().filter(|&seconds| seconds < longest).chain([longest]).filter(|&seconds| seconds > 0).collect()
}

/// The list that a request is for, if the reader may still use it or decides on it.
fn list_of(who: &SignedIn, request: &Grant) -> Option<List> {
    let is_known = |list: &&List| list.is_open_to(&who.member) || list.is_approved_by(&who.member);
    who.app.service.state().lists.get(&request.list).filter(is_known).cloned()
}

/// None for a list that is gone or closed since, whose own name the member may never have seen.
fn name_of(list: &Option<List>) -> Option<&str> {
    list.as_ref()?.shown_name()
}

#[derive(TemplateSimple)]
#[template(path = "requests.stpl")]
struct Requests<'a> {
    who: &'a SignedIn,
    problem: Option<String>,
    lists: Vec<List>,
    held: Vec<(Option<List>, Grant)>,
    now: Seconds,
    ways_in: String,
}

fn overview(who: &SignedIn, problem: Option<String>) -> Response {
    let (state, now) = (who.app.service.state(), now());
    let lists = state.requestable_by(&who.member).cloned().collect();
    let held: Vec<Grant> = state.grants_of(&who.member).filter(|grant| grant.was_requested()).cloned().collect();
    drop(state);
    let held = held.into_iter().map(|grant| (list_of(who, &grant), grant)).collect();
    super::language_switch::come_back_to(REQUESTS);
    let ways_in = if member::only_asks(who) { member::ways_in(who) } else { String::new() };
    who.page(&text!("requests-title"), Requests { who, problem, lists, held, now, ways_in })
}

fn terms(who: &SignedIn) -> Result<RequestTerms, Refusal> {
    Ok(RequestTerms { seconds: typed_duration(&who.value("for"))?, reason: who.value("reason") })
}

fn answer(who: &SignedIn, outcome: Result<Grant, Failure>) -> Result<Response, Notice> {
    match outcome {
        Ok(request) => Ok(Redirect::to(&format!("{REQUESTS}/{}", request.id)).into_response()),
        Err(Failure::Refused(refusal)) if provider_wanted_by(&refusal).is_none() => {
            Ok((StatusCode::UNPROCESSABLE_ENTITY, overview(who, Some(refusals::of_change(&refusal)))).into_response())
        }
        Err(failure) => Err(failure.into()),
    }
}

async fn ask(who: SignedIn) -> Result<Response, Notice> {
    let (service, address, member) = (&who.app.service, who.address.clone()?, who.member.clone());
    let outcome = async {
        if who.values("address").any(|shown| service.settings.policy.has_moved(shown, address)) {
            return Err(refusal!(Conflict, "refusal-moved").into());
        }
        let list = who.value("list").parse().map_err(|_| refusal!(Invalid, "refusal-not-open"))?;
        let terms = terms(&who)?;
        service.change(who.actor(), move |edit| edit.request(&member, &list, address, terms)).await
    };
    answer(&who, outcome.await)
}

async fn extend(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let (member, terms) = (who.member.clone(), terms(&who));
    answer(&who, who.app.service.change(who.actor(), move |edit| edit.extend(&member, id, terms?)).await)
}

async fn end(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let (heading, effect) = (text!("requests-end-question"), text!("requests-end-effect"));
    if let Some(question) = who.ask_first(&heading, &effect, &text!("requests-end-confirm"), REQUESTS) {
        return Ok(question);
    }
    let member = who.member.clone();
    let grant = who.change(move |edit| edit.give_up(&member, id)).await?;
    let done = match name_of(&list_of(&who, &grant)) {
        Some(name) => text!("requests-ended", list = name),
        None => text!("requests-ended-unnamed"),
    };
    Ok(who.redirect(REQUESTS, &done))
}

#[derive(TemplateSimple)]
#[template(path = "request_state.stpl")]
struct RequestState<'a> {
    request: &'a Grant,
    name: &'a str,
    url: Option<&'a str>,
    progress: String,
    has_mail: bool,
}

#[derive(TemplateSimple)]
#[template(path = "request.stpl")]
struct Request<'a> {
    title: &'a str,
    request: &'a Grant,
    standing: String,
}

async fn follow(who: SignedIn, headers: HeaderMap, Path(id): Path<Id>) -> Result<Response, Notice> {
    let service = &who.app.service;
    let live = service.state().grants.get(&id).cloned();
    let request = if live.is_some() { live } else { service.query(move |store| store.grant(id)).await? };
    let request = request
        .filter(|grant| grant.was_requested() && grant.member.as_ref() == Some(&who.member))
        .ok_or_else(Notice::not_found)?;
    let list = list_of(&who, &request);
    let name = name_of(&list);
    let standing = RequestState {
        request: &request,
        name: name.unwrap_or_default(),
        url: list.as_ref().and_then(|list| list.url.as_deref()),
        progress: Progress::so_far(service, &request.list).html(),
        has_mail: who.has_mail(),
    };
    Ok(match (headers.contains_key("hx-request"), request.state) {
        // Nothing is swapped while nothing has changed, so a screen reader is told only of news.
        (true, GrantState::Pending) => StatusCode::NO_CONTENT.into_response(),
        (true, _) => fragment(standing),
        (false, _) => {
            let title = &name.map_or_else(|| text!("request-unnamed"), |name| text!("request-title", list = name));
            let standing = standing.render_once().unwrap_or_default();
            who.page(title, Request { title, request: &request, standing })
        }
    })
}

#[derive(TemplateSimple)]
#[template(path = "approvals.stpl")]
struct Approvals {
    csrf: String,
    /// Each after its list and the country that it came from.
    waiting: Vec<(Option<List>, Option<String>, Grant)>,
}

async fn approvals(who: SignedIn) -> Result<Response, Notice> {
    who.check_rights()?;
    let (service, policy) = (&who.app.service, &who.app.service.settings.policy);
    service.state().check_still_in_group(policy, &who.member, now())?;
    let waiting: Vec<Grant> = service.state().awaiting(policy, &who.member, now()).cloned().collect();
    let placed =
        |request: Grant| (list_of(&who, &request), service.settings.geo.country(request.cidr.first()), request);
    let waiting = waiting.into_iter().map(placed).collect();
    Ok(who.page(&text!("approvals-title"), Approvals { csrf: who.csrf_field(), waiting }))
}

async fn decide(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    who.check_rights()?;
    let approve = match who.value("decision").as_str() {
        "approve" => true,
        "deny" => false,
        _ => return Err(refusal!(Invalid, "refusal-no-decision").into()),
    };
    let approver = who.member.clone();
    let request = who.change(move |edit| edit.decide(&approver, id, approve)).await?;
    let list = list_of(&who, &request);
    let (name, member) =
        (name_of(&list).unwrap_or(request.list.as_str()), request.member.as_ref().map_or("", Email::as_str));
    let done = if approve {
        text!("approvals-approved", list = name, member = member)
    } else {
        text!("approvals-denied", list = name, member = member)
    };
    Ok(who.redirect(APPROVALS, &done))
}
