//! Whether someone is in, on a part of a page that keeps itself up to date.

use std::net::IpAddr;

use axum::extract::Query;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::HOME;
use super::names::{named, reach};
use super::phone::Followed;
use super::render::{Notice, fragment, named_page, page};
use super::tally::{Tally, Verdict};
use super::when::until;
use super::words::{Markup, markup, text};
use super::{tiles, way_back};
use crate::access::time::HOUR;
use crate::access::{Email, Grant, Id, List, State};
use crate::clock::now;
use crate::service::Service;
use crate::web::visitor::Visitor;

const PURPOSE: &str = "progress";
/// The status by which htmx knows to ask no more.
const STOP_POLLING: u16 = 286;

#[derive(Clone, Copy, PartialEq)]
pub enum View {
    /// One line, which counts the servers.
    Line,
    /// The headline of the result.
    Result,
    /// The same, at the top of the member's page.
    Home,
    /// The same, for a followed phone.
    Phone,
}

/// What a ticket says: which changes to look for, and how to show them. It names no list and no server.
struct Claim {
    view: View,
    version: u64,
    /// The lists' names, sealed.
    mark: String,
    /// With its own mark, since a restore gives ids out again. None for all of one list.
    grant: Option<(Id, String)>,
}

impl Claim {
    fn mark(service: &Service, lists: &[&ListName]) -> String {
        service.tokens.seal("lists", &lists.iter().map(|list| list.as_str()).collect::<Vec<_>>().join(" "))
    }

    fn mark_of_grant(service: &Service, grant: &Grant) -> String {
        service.tokens.seal("grant", &format!("{} {:?}", grant.cidr, grant.member.as_ref().map(Email::as_str)))
    }

    /// It works for an hour, without a session.
    fn ticket(service: &Service, view: View, lists: &[&ListName], grant: Option<&Grant>) -> (u64, String) {
        let grant = grant.map(|it| format!("{}_{}", it.id, Self::mark_of_grant(service, it))).unwrap_or_default();
        let version = service.snapshots().version;
        let claim = format!("{}_{version}_{}_{grant}", view as usize, Self::mark(service, lists));
        (version, service.tokens.ticket(PURPOSE, &claim, now() + HOUR))
    }

    fn redeem(service: &Service, ticket: &str) -> Option<Self> {
        let mut parts = service.tokens.redeem(PURPOSE, ticket, now())?.split('_');
        Some(Self {
            view: *[View::Line, View::Result, View::Home, View::Phone].get(parts.next()?.parse::<usize>().ok()?)?,
            version: parts.next()?.parse().ok()?,
            mark: parts.next()?.into(),
            grant: parts.next()?.parse().ok().zip(parts.next().map(str::to_owned)),
        })
    }
}

#[derive(TemplateSimple)]
#[template(path = "progress.stpl")]
pub struct Progress {
    view: View,
    tally: Tally,
    pub url: String,
    /// Stands for what is shown, so that an update with no news changes nothing and no screen reader repeats it.
    shown: String,
    /// What the network can reach, and until when.
    sentence: Option<Markup>,
    /// What it may reach too, though nothing confirms that.
    unconfirmed: Option<Markup>,
    /// The count under the result's details, which an update replaces from afar.
    new_count: Option<Markup>,
    /// Whether the reader is on another network than the one that all this is about.
    is_elsewhere: bool,
}

impl Progress {
    /// Of everything changed so far on one list.
    pub fn so_far(service: &Service, list: &ListName) -> Self {
        let (version, ticket) = Claim::ticket(service, View::Line, &[list], None);
        Self::new(service, View::Line, Tally::of(service, &service.state(), &[list], version, None), &ticket)
    }

    /// Likewise, on every list that the grant is on.
    pub fn of_grant(service: &Service, grant: &Grant, view: View) -> Self {
        let state = service.state();
        let lists: Vec<&ListName> = state.lists_of(grant).collect();
        let (version, ticket) = Claim::ticket(service, view, &lists, Some(grant));
        Self::new(service, view, Tally::of(service, &state, &lists, version, Some(grant)), &ticket)
            .about(service, &state, grant, true)
    }

    fn new(service: &Service, view: View, tally: Tally, ticket: &str) -> Self {
        let url = format!("/progress?ticket={ticket}");
        let shown = service.tokens.seal("shown", &format!("{tally:?}"));
        Self { view, tally, url, shown, sentence: None, unconfirmed: None, new_count: None, is_elsewhere: false }
    }

    /// Adds the sentence. Once it says "can now reach", it leaves out the lists that nothing vouches for.
    fn about(self, service: &Service, state: &State, grant: &Grant, may_name: bool) -> Self {
        let verdict = self.tally.verdict();
        let Some(end) = grant.ends_at.filter(|_| verdict != Verdict::Ended) else { return self };
        let is_open = verdict == Verdict::Open;
        let lists = state.lists_of(grant).filter_map(|name| state.lists.get(name));
        let (unwatched, watched): (Vec<&List>, _) =
            lists.partition(|list| is_open && self.tally.unwatched.contains(&list.name));
        let names = reach(service, watched).filter(|_| may_name);
        let shown = service.tokens.seal("shown", &format!("{} {names:?} {end}", self.shown));
        let sentence = match (names, is_open) {
            _ if self.view == View::Phone => markup!("phone-in-until", until = until(end)),
            (Some(names), true) => markup!("result-can-reach", names = names, until = until(end)),
            (Some(names), false) => markup!("result-may-reach", names = names, until = until(end)),
            (None, true) => markup!("result-has-access", until = until(end)),
            (None, false) => markup!("result-is-allowed", until = until(end)),
        };
        let unconfirmed = (may_name && !unwatched.is_empty()).then(|| match named(&unwatched) {
            Some(names) => markup!("progress-unconfirmed", names = names),
            None => markup!("progress-rest-unconfirmed"),
        });
        Self { sentence: Some(sentence), unconfirmed, shown, ..self }
    }

    fn read_elsewhere(self) -> Self {
        Self { is_elsewhere: self.view != View::Line, shown: format!("{}-elsewhere", self.shown), ..self }
    }

    /// Whether no agent is about to report.
    pub fn is_settled(&self) -> bool {
        self.tally.waiting == 0
    }

    pub fn count(&self) -> Markup {
        count(&self.tally)
    }

    pub fn html(self) -> String {
        self.render_once().unwrap_or_default()
    }
}

/// How often the page asks again, in seconds. A headline goes on asking, since access can end.
fn pause(tally: &Tally, view: View) -> Option<u8> {
    match view {
        _ if tally.waiting > 0 => Some(1),
        _ if tally.open < tally.total => Some(5),
        View::Result | View::Home if tally.verdict() != Verdict::Ended => Some(30),
        _ => None,
    }
}

fn count(tally: &Tally) -> Markup {
    match tally.verdict() {
        Verdict::Ended => markup!("progress-ended"),
        Verdict::Unknown => markup!("progress-unknown"),
        _ if tally.total == 0 => markup!("progress-checked"),
        _ => markup!("progress-count", open = tally.open, total = tally.total),
    }
}

fn headline(verdict: Verdict, view: View) -> Markup {
    match verdict {
        Verdict::Open if view == View::Phone => markup!("phone-in"),
        Verdict::Open => markup!("result-open"),
        Verdict::PartlyOpen => markup!("result-partly-open"),
        Verdict::Waiting => markup!("result-waiting"),
        Verdict::Stuck => markup!("result-stuck"),
        Verdict::Unknown => markup!("result-unknown"),
        Verdict::Ended => markup!("result-ended"),
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ProgressQuery {
    ticket: String,
    shown: String,
}

#[derive(TemplateSimple)]
#[template(path = "progress_page.stpl")]
struct ProgressPage {
    view: View,
    progress: String,
    onward: String,
    tiles: String,
    signed_in: bool,
    /// The visitor's, if it is the one that was authorized.
    address: Option<IpAddr>,
    lacks_ipv4: bool,
    count: Markup,
}

/// An open page stays as it is, and stops asking.
fn expired(visitor: &Visitor, is_update: bool) -> Response {
    if is_update {
        (StatusCode::from_u16(STOP_POLLING).unwrap_or(StatusCode::GONE), [("hx-reswap", "none")]).into_response()
    } else if visitor.session.is_some() || Followed::of(visitor).is_some() {
        Redirect::to(HOME).into_response()
    } else {
        Notice::new(StatusCode::GONE, text!("progress-expired"), text!("progress-expired-text")).into_response()
    }
}

pub async fn show(
    visitor: Visitor,
    headers: HeaderMap,
    Query(ProgressQuery { ticket, shown }): Query<ProgressQuery>,
) -> Response {
    let (service, is_update) = (&visitor.app.service, headers.contains_key("hx-request"));
    let Some(Claim { view, version, mark, grant: id }) = Claim::redeem(service, &ticket) else {
        return expired(&visitor, is_update);
    };
    let state = service.state();
    let here = visitor.seen_at.to_canonical();
    let is_live = |grant: &&Grant| {
        let place = if grant.cidr.contains(here) { here } else { grant.cidr.first() };
        grant.admits(now()) && !service.snapshots().blocks(place)
    };
    let claimed =
        |(id, mark): &(Id, String)| state.grants.get(id).filter(|it| Claim::mark_of_grant(service, it) == *mark);
    let grant = id.as_ref().and_then(claimed).filter(is_live);
    let lists: Vec<&ListName> = match id {
        Some(_) => grant.into_iter().flat_map(|grant| state.lists_of(grant)).collect(),
        None => state.lists.keys().filter(|list| Claim::mark(service, &[list]) == mark).collect(),
    };
    // A list that the member has been given since then needs a later version.
    let version = if Claim::mark(service, &lists) == mark { version } else { u64::MAX };
    // One confirmation may have let in both families.
    let member = grant.and_then(|grant| grant.member.as_ref());
    let held: Vec<&Grant> = member.into_iter().flat_map(|it| state.grants_of(it)).filter(is_live).collect();
    let is_in = grant.is_some_and(|grant| held.iter().any(|it| it.list == grant.list && it.cidr.contains(here)));
    let address = grant.filter(|grant| visitor.address.is_ok() && grant.cidr.contains(here)).map(|_| here);
    // A URL gets passed on, so it tells names only to the member, or to nobody in particular on that network.
    let is_own = match &visitor.session {
        Some((_, reader)) => member == Some(reader),
        None => address.is_some(),
    };
    let mut progress = Progress::new(service, view, Tally::of(service, &state, &lists, version, grant), &ticket);
    match grant {
        Some(grant) if is_in => progress = progress.about(service, &state, grant, is_own),
        Some(_) if !lists.is_empty() => progress = progress.read_elsewhere(),
        _ => {}
    }
    let count = progress.count();
    if is_update && progress.shown == shown {
        return StatusCode::NO_CONTENT.into_response();
    } else if is_update {
        return fragment(Progress { new_count: (view == View::Result).then_some(count), ..progress });
    }
    let holder = grant.and_then(Grant::holder).filter(|_| is_own && is_in).cloned();
    let has_twin = grant.is_some_and(|grant| held.iter().any(|it| it.cidr.is_ipv4() && it.ends_at == grant.ends_at));
    let lacks_ipv4 = view == View::Result && address.is_some_and(|address| address.is_ipv6()) && !has_twin;
    let tiles = holder.as_ref().map(|member| tiles::render(&state, member)).unwrap_or_default();
    drop(state);
    let onward = holder.map(|member| way_back::onward(&visitor, &member)).unwrap_or_default();
    let (title, signed_in) = (text!("progress-title"), visitor.session.is_some());
    let body = ProgressPage { view, progress: progress.html(), onward, tiles, signed_in, address, lacks_ipv4, count };
    if is_own { named_page(&visitor, &title, body) } else { page(&title, body) }
}
