//! Grants: search, history, add a range and revoke. With `agent` given, the ranges of that agent alone.

use axum::extract::Query;
use axum::response::Response;
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::paging::{Page, Pager, link};
use super::{Admin, Answer, again, cells, field, list_choices, member, names};
use crate::access::time::{end_in_words, parse_duration};
use crate::access::usage::ShownUse;
use crate::access::{Agent, Grant, GrantState, GrantTarget, MAX_LABEL, NewName, NewRange, Refusal};
use crate::service::Failure;
use crate::service::names::NameView;
use crate::service::views::GrantView;
use crate::store::{Found, GrantSearch};
use crate::web::pages::render::sentence;
use crate::web::pages::when::relative;

const PATH: &str = "/admin/grants";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    q: String,
    /// `past` for the history.
    show: String,
    agent: String,
    page: String,
}

impl Filter {
    /// The view that a form was sent from.
    fn behind(who: &Admin) -> Self {
        Self { q: field(who, "q").into(), agent: field(who, "agent").into(), ..Self::default() }
    }

    fn parameters(&self) -> [(&str, &str); 3] {
        [("q", &self.q), ("show", &self.show), ("agent", &self.agent)]
    }

    fn is_past(&self) -> bool {
        self.show == "past"
    }

    fn agent(&self, who: &Admin) -> Result<Option<Agent>, Refusal> {
        (!self.agent.is_empty()).then(|| who.app.service.state().agent_named(&self.agent).cloned()).transpose()
    }

    fn search(&self, who: &Admin) -> Result<GrantSearch, Refusal> {
        Ok(GrantSearch::typed(&self.q, self.agent(who)?.map(|agent| agent.id)))
    }
}

#[derive(TemplateSimple)]
#[template(path = "admin/grants.stpl")]
struct Grants<'a> {
    who: &'a Admin,
    filter: &'a Filter,
    problem: Option<String>,
    lists: Vec<String>,
    names: Vec<NameView>,
    grants: Vec<GrantView>,
    /// One for each of `grants`.
    usage: Vec<ShownUse>,
    idle_pause: Option<String>,
    pager: Option<Pager>,
}

pub async fn show(who: Admin, Query(filter): Query<Filter>) -> Answer {
    let found = if filter.is_past() {
        let (search, window) = (filter.search(&who)?, Page::numbered(&filter.page).window());
        who.app.service.query(move |store| store.find_past_grants(&search, window)).await?
    } else {
        active(&who, &filter)?
    };
    Ok(page(&who, &filter, found, None)?)
}

/// The newest first.
fn active(who: &Admin, filter: &Filter) -> Result<Found<Grant>, Refusal> {
    let search = filter.search(who)?;
    let state = who.app.service.state();
    let found = Page::numbered(&filter.page).of(state.grants.values().rev().filter(|grant| search.matches(grant)));
    Ok(Found { items: found.items.into_iter().cloned().collect(), total: found.total })
}

fn page(who: &Admin, filter: &Filter, found: Found<Grant>, problem: Option<String>) -> Result<Response, Refusal> {
    let agent = filter.agent(who)?;
    let state = who.app.service.state();
    let mut lists = list_choices(&state);
    lists.retain(|list| agent.as_ref().is_none_or(|agent| agent.lists.iter().any(|read| read.as_str() == list)));
    let grants = found.items.iter().map(|grant| GrantView::of(grant, &state)).collect();
    let mut names = NameView::all(&state);
    names.retain(|name| agent.as_ref().is_none_or(|agent| name.agent.as_ref() == Some(&agent.name)));
    let (usage, idle_pause) = (who.app.service.shown_use(&state, &found.items), who.app.service.idle_pause(&state));
    drop(state);
    let pager = Page::numbered(&filter.page).pager(found.total, PATH, &filter.parameters());
    Ok(who.page("Grants", Grants { who, filter, problem, lists, names, grants, usage, idle_pause, pager }))
}

pub async fn add(who: Admin) -> Answer {
    let filter = Filter::behind(&who);
    match add_typed(&who).await {
        Ok(outcome) => Ok(who.redirect(&link(PATH, &filter.parameters()), &outcome)),
        Err(failure) => again(failure, |problem| Ok(page(&who, &filter, active(&who, &filter)?, Some(problem))?)),
    }
}

async fn add_typed(who: &Admin) -> Result<String, Failure> {
    let given = |name| Some(field(who, name).trim()).filter(|text| !text.is_empty());
    let invalid = |invalid: tyler_spec::Invalid| Refusal::Invalid(invalid.to_string());
    let target = field(who, "cidr").parse().map_err(Refusal::Invalid)?;
    let list = given("list").map_or(Ok(ListName::default()), str::parse).map_err(invalid)?;
    let seconds = given("for").map(parse_duration).transpose().map_err(Refusal::Invalid)?;
    let (label, agent) = (field(who, "label").into(), given("agent").map(str::to_owned));
    let range = match target {
        GrantTarget::Range(cidr) => NewRange { cidr, list, seconds, label, agent },
        GrantTarget::Name(name) => return names::add(who, NewName { name, list, seconds, label, agent }).await,
    };
    let (service, cidr) = (&who.app.service, range.cidr);
    let granted = service.change(who.actor(), |edit| edit.add_ranges(vec![range])).await?;
    let is_cut = service.state().blocks.keys().any(|block| service.settings.geo.countries().overlaps(block, cidr));
    let remark = if is_cut { " A block keeps all or part of it out." } else { "" };
    Ok(granted.iter().map(|grant| format!("Granted {cidr} until {}.{remark}", end_in_words(grant.ends_at))).collect())
}

pub async fn revoke(who: Admin) -> Answer {
    let back = member::back_or(&who, &link(PATH, &Filter::behind(&who).parameters()));
    let id = field(&who, "id")
        .parse()
        .map_err(|_| Refusal::Invalid("the form names no grant; open the page again".into()))?;
    if let Some(name) = names::behind(&who, id) {
        return names::revoke(&who, name, &back).await;
    }
    let held = who.app.service.state().grants.get(&id).cloned();
    if let Some(grant) = held {
        let owner = grant.member.map(|member| format!("It belongs to {member}. ")).unwrap_or_default();
        let own = if grant.cidr.contains(who.seen_at) { " It covers the address you are using now." } else { "" };
        let text = format!("{owner}Its addresses lose access at once, unless another grant covers them.{own}");
        let effects = who.effects_of(|edit| edit.revoke_grant(id));
        if let Some(question) = who.ask_about(&format!("Revoke {}?", grant.cidr), &text, "Revoke", &back, &effects) {
            return Ok(question);
        }
    }
    let grant = who.change(move |edit| edit.revoke_grant(id)).await?;
    Ok(who.redirect(&back, &format!("Revoked {}.", grant.cidr)))
}
