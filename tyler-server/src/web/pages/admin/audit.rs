//! The audit log: filter and export.

use axum::Json;
use axum::extract::Query;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use jiff::civil::Date;
use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::quoted;

use super::paging::{Page, Pager, link};
use super::{Admin, Answer, cells, list_choices, with_problem};
use crate::access::time::{DAY, Seconds, duration_in_words};
use crate::access::{AuditEntry, Refusal, State};
use crate::service::Failure;
use crate::store::{AuditSearch, Found, Window};
use crate::web::pages::render::sentence;

const MAX_EXPORTED: usize = 100_000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    q: String,
    action: String,
    from: String,
    to: String,
    page: String,
}

impl Filter {
    fn parameters(&self) -> [(&str, &str); 4] {
        [("q", &self.q), ("action", &self.action), ("from", &self.from), ("to", &self.to)]
    }

    /// Both days are included.
    fn search(&self) -> Result<AuditSearch, Refusal> {
        Ok(AuditSearch {
            text: self.q.trim().into(),
            action: Some(self.action.clone()).filter(|action| !action.is_empty()),
            from: start_of(&self.from)?,
            before: start_of(&self.to)?.map(|start| start + DAY),
        })
    }
}

fn start_of(day: &str) -> Result<Option<Seconds>, Refusal> {
    let day = day.trim();
    if day.is_empty() {
        return Ok(None);
    }
    let date: Date = day
        .parse()
        .map_err(|_| Refusal::Invalid(format!("{} is not a date; write it like 2026-12-21", quoted(day))))?;
    Ok(Some(date.duration_since(Date::constant(1970, 1, 1)).as_secs().try_into().unwrap_or(0)))
}

#[derive(TemplateSimple)]
#[template(path = "admin/audit.stpl")]
struct Audit<'a> {
    who: &'a Admin,
    filter: &'a Filter,
    problem: Option<String>,
    actions: Vec<String>,
    entries: Vec<AuditEntry>,
    pager: Option<Pager>,
    retention: Seconds,
}

pub async fn show(who: Admin, Query(filter): Query<Filter>) -> Answer {
    let (service, page) = (&who.app.service, Page::numbered(&filter.page));
    let (mut found, problem) = match filter.search() {
        Ok(search) => (service.query(move |store| store.find_audit(&search, page.window())).await?, None),
        Err(refusal) => (Found { items: Vec::new(), total: 0 }, Some(sentence(&refusal.to_string()))),
    };
    hide_lone_list(&service.state(), &mut found.items);
    let body = Audit {
        actions: service.audit_actions().await?,
        pager: page.pager(found.total, "/admin/audit", &filter.parameters()),
        entries: found.items,
        retention: service.settings.audit_retention,
        who: &who,
        filter: &filter,
        problem,
    };
    Ok(with_problem(body.problem.is_some(), who.page("Audit log", body)))
}

/// A household with only `default` never meets its name.
pub fn hide_lone_list(state: &State, entries: &mut [AuditEntry]) {
    if !list_choices(state).is_empty() {
        return;
    }
    for entry in entries.iter_mut().filter(|entry| entry.action.starts_with("grant.") || entry.action == "agent.added")
    {
        let detail = entry.detail.as_str();
        entry.detail =
            if detail == "default" { "" } else { detail.strip_prefix("on default ").unwrap_or(detail) }.into();
    }
}

/// Every entry that matches, or a refusal: an export that was cut short would pass for a whole one.
async fn exported(who: &Admin, filter: &Filter) -> Result<Vec<AuditEntry>, Failure> {
    let search = filter.search()?;
    let found =
        who.app.service.query(move |store| store.find_audit(&search, Window { skip: 0, take: MAX_EXPORTED })).await?;
    if found.total > MAX_EXPORTED {
        return Err(Refusal::Invalid(format!(
            "an export holds at most {MAX_EXPORTED} entries, and {} match; narrow the filter",
            found.total
        ))
        .into());
    }
    Ok(found.items)
}

pub async fn export_json(who: Admin, Query(filter): Query<Filter>) -> Answer {
    let entries = exported(&who, &filter).await?;
    Ok(([(CONTENT_DISPOSITION, "attachment; filename=audit.json")], Json(entries)).into_response())
}

pub async fn export_csv(who: Admin, Query(filter): Query<Filter>) -> Answer {
    let sheet = sheet(exported(&who, &filter).await?).map_err(|error| Failure::Unavailable(error.to_string()))?;
    Ok(([(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment; filename=audit.csv")], sheet)
        .into_response())
}

fn sheet(entries: Vec<AuditEntry>) -> anyhow::Result<Vec<u8>> {
    // Without the byte order mark Excel reads the file in a local code page.
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::from("\u{feff}"));
    writer.write_record(["at", "actor", "address", "action", "subject", "detail", "country"])?;
    for AuditEntry { at, actor, address, action, subject, detail, country } in entries {
        let at = jiff::Timestamp::from_second(at.try_into()?)?.to_string();
        let address = address.map(|address| address.to_string()).unwrap_or_default();
        writer.write_record(
            [at, actor, address, action, subject, detail, country.unwrap_or_default()].map(|cell| inert(&cell)),
        )?;
    }
    Ok(writer.into_inner()?)
}

/// Puts an apostrophe before what a spreadsheet would run as a formula. In some locales a semicolon starts a cell too.
fn inert(text: &str) -> String {
    let cell = |part: &str| {
        let is_formula =
            part.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(['=', '+', '-', '@']);
        format!("{}{part}", if is_formula { "'" } else { "" })
    };
    text.split_inclusive([';', '\t', '\r', '\n']).map(cell).collect()
}
