//! Whether someone is in, on a part of a page that keeps itself up to date.

use axum::extract::Query;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::HOME;
use super::names::{joined, reach};
use super::render::{Notice, fragment, named_page, page};
use super::tally::{Tally, Verdict};
use super::when::until;
use super::words::{Markup, markup, text};
use super::{tiles, way_back};
use crate::access::time::HOUR;
use crate::access::{Grant, Id, List, State};
use crate::clock::now;
use crate::service::Service;
use crate::web::visitor::Visitor;

const PURPOSE: &str = "progress";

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
    /// None for all of one list.
    grant: Option<Id>,
}

impl Claim {
    fn mark(service: &Service, lists: &[&ListName]) -> String {
        service.tokens.seal("lists", &lists.iter().map(|list| list.as_str()).collect::<Vec<_>>().join(" "))
    }

    /// It works for an hour, without a session.
    fn ticket(service: &Service, view: View, lists: &[&ListName], grant: Option<&Grant>) -> (u64, String) {
        let (version, grant) = (service.snapshots().version, grant.map(|it| it.id.to_string()).unwrap_or_default());
        let claim = format!("{}_{version}_{}_{grant}", view as usize, Self::mark(service, lists));
        (version, service.tokens.ticket(PURPOSE, &claim, now() + HOUR))
    }

    fn redeem(service: &Service, ticket: &str) -> Option<Self> {
        let mut parts = service.tokens.redeem(PURPOSE, ticket, now())?.split('_');
        Some(Self {
            view: *[View::Line, View::Result, View::Home, View::Phone].get(parts.next()?.parse::<usize>().ok()?)?,
            version: parts.next()?.parse().ok()?,
            mark: parts.next()?.into(),
            grant: parts.next()?.parse().ok(),
        })
    }
}

#[derive(TemplateSimple)]
#[template(path = "progress.stpl")]
pub struct Progress {
    view: View,
    tally: Tally,
    url: String,
    /// What the network can reach, and until when.
    sentence: Option<Markup>,
    /// What it may reach too, though nothing confirms that.
    unconfirmed: Option<String>,
    /// The count under the result's details, which an update replaces from afar.
    new_count: Option<Markup>,
}

impl Progress {
    /// Of everything changed so far on one list.
    pub fn so_far(service: &Service, list: &ListName) -> Self {
        let (version, ticket) = Claim::ticket(service, View::Line, &[list], None);
        Self::new(View::Line, Tally::of(service, &service.state(), &[list], version), &ticket)
    }

    /// Likewise, on every list that the grant is on.
    pub fn of_grant(service: &Service, grant: &Grant, view: View) -> Self {
        let state = service.state();
        let lists: Vec<&ListName> = state.lists_of(grant).collect();
        let (version, ticket) = Claim::ticket(service, view, &lists, Some(grant));
        Self::new(view, Tally::of(service, &state, &lists, version), &ticket).about(service, &state, grant, true)
    }

    fn new(view: View, tally: Tally, ticket: &str) -> Self {
        let url = format!("/progress?ticket={ticket}");
        Self { view, tally, url, sentence: None, unconfirmed: None, new_count: None }
    }

    /// Adds the sentence. Once it says "can now reach", it leaves out the lists that nothing vouches for.
    fn about(self, service: &Service, state: &State, grant: &Grant, may_name: bool) -> Self {
        let verdict = self.tally.verdict();
        let Some(end) = grant.ends_at.filter(|_| verdict != Verdict::Ended) else { return self };
        let is_open = verdict == Verdict::Open;
        let lists = state.lists_of(grant).filter_map(|name| state.lists.get(name));
        let (unwatched, named): (Vec<&List>, _) =
            lists.partition(|list| is_open && self.tally.unwatched.contains(&list.name));
        let sentence = match (reach(service, named).filter(|_| may_name), is_open) {
            _ if self.view == View::Phone => markup!("phone-in-until", until = until(end)),
            (Some(names), true) => markup!("result-can-reach", names = names, until = until(end)),
            (Some(names), false) => markup!("result-may-reach", names = names, until = until(end)),
            (None, true) => markup!("result-has-access", until = until(end)),
            (None, false) => markup!("result-is-allowed", until = until(end)),
        };
        let unconfirmed = joined(unwatched.into_iter().filter_map(List::shown_name)).filter(|_| may_name);
        Self { sentence: Some(sentence), unconfirmed, ..self }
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

#[derive(Deserialize)]
pub struct ProgressQuery {
    #[serde(default)]
    ticket: String,
}

#[derive(TemplateSimple)]
#[template(path = "progress_page.stpl")]
struct ProgressPage {
    view: View,
    progress: String,
    way_back: Markup,
    tiles: String,
    signed_in: bool,
    count: Markup,
}

pub async fn show(
    visitor: Visitor,
    headers: HeaderMap,
    Query(ProgressQuery { ticket }): Query<ProgressQuery>,
) -> Result<Response, Notice> {
    let service = &visitor.app.service;
    let expired = || Notice::new(StatusCode::GONE, text!("progress-expired"), text!("progress-expired-text"));
    let Claim { view, version, mark, grant: id } = Claim::redeem(service, &ticket).ok_or_else(expired)?;
    let state = service.state();
    let is_blocked = |grant: &Grant| grant.cidr.is_one_address() && service.snapshots().blocks(grant.cidr.first());
    let grant = id.and_then(|id| state.grants.get(&id)).filter(|grant| grant.admits(now()) && !is_blocked(grant));
    let lists: Vec<&ListName> = match id {
        Some(_) => grant.into_iter().flat_map(|grant| state.lists_of(grant)).collect(),
        None => state.lists.keys().filter(|list| Claim::mark(service, &[list]) == mark).collect(),
    };
    // A list that the member has been given since then needs a later version.
    let version = if Claim::mark(service, &lists) == mark { version } else { u64::MAX };
    // A URL gets passed on, so it tells names only to the member and to the network that was let in.
    let own = grant.filter(|grant| {
        visitor.address.as_ref().is_ok_and(|address| grant.cidr.contains(*address))
            || visitor.session.as_ref().is_some_and(|(_, member)| grant.member.as_ref() == Some(member))
    });
    let mut progress = Progress::new(view, Tally::of(service, &state, &lists, version), &ticket);
    if let Some(grant) = grant {
        progress = progress.about(service, &state, grant, own.is_some());
    }
    let count = progress.count();
    if headers.contains_key("hx-request") {
        return Ok(fragment(Progress { new_count: (view == View::Result).then_some(count), ..progress }));
    }
    let (is_own, holder) = (own.is_some(), own.and_then(Grant::holder).cloned());
    let tiles = holder.as_ref().map(|member| tiles::render(&state, member)).unwrap_or_default();
    drop(state);
    let way_back = holder.map(|member| way_back::button(&visitor, &member)).unwrap_or_default();
    let (title, signed_in) = (text!("progress-title"), visitor.session.is_some());
    let body = ProgressPage { view, progress: progress.html(), way_back, tiles, signed_in, count };
    Ok(if is_own { named_page(&visitor, &title, body) } else { page(&title, body) })
}
