//! Agents: create, revoke, and a table of their health that keeps itself current.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::agent_row::Row;
use super::paging::{Page, Pager, link};
use super::{Admin, Answer, again, field, list_choices};
use crate::access::wording::counted;
use crate::access::{Agent, Refusal};
use crate::service::join::JoinCommand;
use crate::service::views::AgentView;
use crate::service::{Enrolment, Failure};
use crate::web::pages::render::fragment;

const PATH: &str = "/admin/agents";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    q: String,
    page: String,
    /// The digest of the table that the browser shows.
    seen: String,
}

struct Table {
    csrf: String,
    rows: Vec<Row>,
    shows_lists: bool,
    pager: Option<Pager>,
    digest: String,
    refresh: String,
}

#[derive(TemplateSimple)]
#[template(path = "admin/agent_table.stpl")]
struct LiveTable {
    table: Table,
}

#[derive(TemplateSimple)]
#[template(path = "admin/agents.stpl")]
struct Agents<'a> {
    who: &'a Admin,
    search: &'a str,
    problem: Option<String>,
    lists: Vec<String>,
    table: Table,
}

#[derive(TemplateSimple)]
#[template(path = "admin/enrolled.stpl")]
struct Enrolled {
    new_agent: NewAgent,
}

pub enum NewAgent {
    Waiting(JoinCommand),
    Enrolled(Enrolment),
}

impl NewAgent {
    /// As the form asks.
    pub async fn make(who: &Admin) -> Result<Self, Failure> {
        let lists: Result<BTreeSet<ListName>, _> = who.values("list").map(str::parse).collect();
        let lists = lists.map_err(|invalid| Refusal::Invalid(invalid.to_string()))?;
        let (service, name) = (&who.app.service, field(who, "name").into());
        match field(who, "with") {
            "join" => service.issue_join_code(who.actor(), name, lists).await.map(Self::Waiting),
            _ => service.add_agent(who.actor(), name, lists).await.map(Self::Enrolled),
        }
    }

    fn name(&self) -> &str {
        let (Self::Waiting(JoinCommand { name, .. }) | Self::Enrolled(Enrolment { name, .. })) = self;
        name
    }
}

fn table(who: &Admin, filter: &Filter) -> Table {
    let service = &who.app.service;
    let (page, wanted) = (Page::numbered(&filter.page), filter.q.trim().to_lowercase());
    let (snapshots, state) = (service.snapshots(), service.state());
    let found = page.of(state.agents.values().filter(|agent| agent.name.to_lowercase().contains(&wanted)));
    let owners: Vec<_> = state.grants.values().filter_map(|grant| grant.agent).collect();
    let row = |agent: &Agent| {
        let own_ranges = owners.iter().filter(|id| **id == agent.id).count();
        Row::of(agent, AgentView::of(agent, service, &snapshots), own_ranges)
    };
    let rows: Vec<Row> = found.items.into_iter().map(row).collect();
    let shows_lists = !list_choices(&state).is_empty();
    let mut hasher = DefaultHasher::new();
    (&rows, found.total, shows_lists).hash(&mut hasher);
    let digest = format!("{:x}", hasher.finish());
    Table {
        csrf: who.csrf_field(),
        rows,
        shows_lists,
        pager: page.pager(found.total, PATH, &[("q", &filter.q)]),
        refresh: link("/admin/agents/live", &[("q", &filter.q), ("page", &filter.page), ("seen", &digest)]),
        digest,
    }
}

pub async fn show(who: Admin, Query(filter): Query<Filter>) -> Response {
    page(&who, &filter, None)
}

fn page(who: &Admin, filter: &Filter, problem: Option<String>) -> Response {
    let lists = list_choices(&who.app.service.state());
    who.page("Agents", Agents { who, search: &filter.q, problem, lists, table: table(who, filter) })
}

/// An unchanged table is not sent, so that a selection or a screen reader's place in it stays.
pub async fn live(who: Admin, Query(filter): Query<Filter>) -> Response {
    let table = table(&who, &filter);
    if table.digest == filter.seen { StatusCode::NO_CONTENT.into_response() } else { fragment(LiveTable { table }) }
}

/// The key is in this answer alone, never in a redirect or a cookie.
pub async fn add(who: Admin) -> Answer {
    match NewAgent::make(&who).await {
        Ok(new_agent) => Ok(who.page("New agent", Enrolled { new_agent })),
        Err(failure) => again(failure, |problem| Ok(page(&who, &Filter::default(), Some(problem)))),
    }
}

pub async fn revoke(who: Admin) -> Answer {
    let name = who.app.service.state().agent_named(field(&who, "name"))?.name.clone();
    let text = "Its key stops working and its own ranges end. Its firewall keeps the last snapshot it had, and hears of no later grant or revocation.";
    let effects = who.effects_of(|edit| edit.revoke_agent(&name));
    if let Some(question) = who.ask_about(&format!("Revoke {name}?"), text, "Revoke", PATH, &effects) {
        return Ok(question);
    }
    let revoked = name.clone();
    let ranges = who.change(move |edit| edit.revoke_agent(&revoked)).await?;
    Ok(who.redirect(PATH, &format!("Revoked the key of {name} and {} of its own.", counted(ranges, "range"))))
}
