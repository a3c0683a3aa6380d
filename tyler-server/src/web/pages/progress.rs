//! The result of authorizing, as the agents report it.

use std::net::IpAddr;
use std::time::Duration;

use axum::extract::Query;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::render::{Notice, fragment, page};
use super::second_address::{family, other_family};
use crate::access::Authorized;
use crate::access::SESSION_LIFETIME;
use crate::access::time::{HOUR, date_and_time, duration_in_words};
use crate::access::wording::counted;
use crate::clock::now;
use crate::service::Service;
use crate::web::visitor::Visitor;

/// Agents usually report within this, which spares a browser without scripts a second look.
const FIRST_LOOK: Duration = Duration::from_millis(400);

/// How far a change has got among the agents that read its list.
#[derive(TemplateSimple)]
#[template(path = "progress.stpl")]
pub struct Progress {
    open: usize,
    offline: usize,
    failing: usize,
    total: usize,
    url: String,
}

impl Progress {
    /// Of everything changed so far. Its address works for an hour, without a session, and names no server.
    pub fn so_far(service: &Service, list: &ListName) -> Self {
        let version = service.snapshots().stamp_of_list(list).version;
        let ticket = service.tokens.ticket("progress", &format!("{version}_{list}"), now() + HOUR);
        Self::of(service, list.as_str(), version, &ticket)
    }

    fn of(service: &Service, list: &str, version: u64, ticket: &str) -> Self {
        let mut progress =
            Self { open: 0, offline: 0, failing: 0, total: 0, url: format!("/progress?ticket={ticket}") };
        for agent in service.state().agents.values().filter(|agent| agent.lists.contains(list) && !agent.is_waiting()) {
            let health = service.presence.health(agent.id);
            progress.total += 1;
            if health.applied_version.is_some_and(|applied| applied >= version) {
                progress.open += 1;
            } else if !health.online {
                progress.offline += 1;
            } else if health.error.is_some() {
                progress.failing += 1;
            }
        }
        progress
    }

    fn is_settled(&self) -> bool {
        self.open + self.offline + self.failing == self.total
    }

    pub fn html(self) -> String {
        self.render_once().unwrap_or_default()
    }
}

#[derive(TemplateSimple)]
#[template(path = "authorized.stpl")]
pub struct Outcome {
    address: IpAddr,
    second: Option<IpAddr>,
    second_is_shared: bool,
    done: Authorized,
    progress: String,
    signed_in: bool,
    /// Whether the sign-in lasts while it is used.
    pub is_invited: bool,
    has_mail: bool,
    /// How many recovery codes are left, if one was used for this.
    pub codes_left: Option<usize>,
    /// The page that they asked for before they were signed in, or that a proxy turned them away from.
    pub destination: Option<String>,
}

impl Outcome {
    pub async fn new(
        visitor: &Visitor,
        address: IpAddr,
        second: Option<IpAddr>,
        done: Authorized,
        signed_in: bool,
    ) -> Self {
        let service = &visitor.app.service;
        let deadline = tokio::time::Instant::now() + FIRST_LOOK;
        while visitor.is_browser
            && !Progress::so_far(service, &done.grant.list).is_settled()
            && tokio::time::Instant::now() < deadline
        {
            tokio::time::sleep(Duration::from_millis(15)).await;
        }
        let second_is_shared = second.is_some_and(|second| service.settings.shared_ranges.contain(second));
        Self {
            address,
            second,
            second_is_shared,
            progress: Progress::so_far(service, &done.grant.list).html(),
            destination: done.grant.member.as_ref().and_then(|member| super::way_back::destination(visitor, member)),
            done,
            signed_in,
            is_invited: visitor.is_invited,
            has_mail: visitor.has_mail(),
            codes_left: None,
        }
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
    progress: String,
}

pub async fn show(
    visitor: Visitor,
    headers: HeaderMap,
    Query(ProgressQuery { ticket }): Query<ProgressQuery>,
) -> Result<Response, Notice> {
    let service = &visitor.app.service;
    let claim = service.tokens.redeem("progress", &ticket, now()).and_then(|claim| claim.split_once('_'));
    let progress = claim.and_then(|(version, list)| Some(Progress::of(service, list, version.parse().ok()?, &ticket)));
    match (progress, headers.contains_key("hx-request")) {
        (Some(progress), true) => Ok(fragment(progress)),
        (Some(progress), false) => Ok(page("Your access", ProgressPage { progress: progress.html() })),
        (None, _) => Err(Notice::new(StatusCode::GONE, "This page has expired", "Sign in to see your networks.")),
    }
}
