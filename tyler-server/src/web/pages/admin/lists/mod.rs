//! Lists and their policies.

mod grid;

use std::collections::BTreeSet;

use axum::Router;
use axum::extract::Query;
use axum::response::Response;
use axum::routing::{get, post};
use sailfish::TemplateSimple;
use sha2::{Digest, Sha256};
use tyler_spec::ListName;

use super::{Admin, Answer, again, field};
use crate::access::import::{self, Context};
use crate::access::time::{duration_in_words, parse_duration};
use crate::access::wording::counted;
use crate::access::{Edit, Email, List, MAX_DESCRIPTION, MAX_LABEL, MAX_URL, PolicyChange, Refusal};
use crate::clock::now;
use crate::crypto::token::hex;
use crate::web::app::App;

const PATH: &str = "/admin/lists";
const STALE: &str = "the list has changed since that page was shown; here it is as it now stands";

pub fn routes() -> Router<App> {
    Router::new()
        .route(PATH, get(async |who: Admin, Query(view)| page(&who, &view, None)).post(save))
        .route("/admin/lists/members", post(grid::save))
        .route("/admin/lists/remove", post(remove))
}

/// One list's form, as text.
#[derive(Default)]
struct Entry {
    name: String,
    /// None for the form that makes a list.
    terms: Option<String>,
    is_default: bool,
    is_standing: bool,
    title: String,
    url: String,
    description: String,
    members: String,
    approvers: String,
    longest: String,
    needs_reason: bool,
    was_refused: bool,
    /// Of the policy that the form was filled from.
    digest: String,
}

impl Entry {
    fn of(list: &List) -> Self {
        let lines = |emails: &Option<BTreeSet<Email>>| match emails {
            Some(emails) if emails.is_empty() => NOBODY.into(),
            emails => emails.iter().flatten().map(Email::as_str).collect::<Vec<_>>().join("\n"),
        };
        let in_words = duration_in_words(list.max_seconds);
        Self {
            name: list.name.to_string(),
            terms: Some(list.terms()),
            is_default: list.is_default(),
            is_standing: list.is_standing(),
            title: list.title.clone(),
            url: list.url.clone().unwrap_or_default(),
            description: list.description.clone(),
            members: lines(&list.members),
            approvers: lines(&list.approvers),
            longest: if parse_duration(&in_words) == Ok(list.max_seconds) {
                in_words
            } else {
                format!("{}s", list.max_seconds)
            },
            needs_reason: list.needs_reason,
            was_refused: false,
            digest: digest(list),
        }
    }
}

fn digest(list: &List) -> String {
    hex(&Sha256::digest(format!("{list:?}"))[..8])
}

/// Stands in a field that names no one: left blank, saving the form would open the list to all.
const NOBODY: &str = "nobody";

#[derive(TemplateSimple)]
#[template(path = "admin/lists.stpl")]
struct Lists {
    csrf: String,
    problem: Option<String>,
    entries: Vec<Entry>,
    /// Empty while there is only one list.
    grid: String,
}

fn page(who: &Admin, view: &grid::View, problem: Option<String>) -> Response {
    let mut entries: Vec<Entry> = who.app.service.state().lists.values().map(Entry::of).collect();
    entries.push(Entry { is_standing: true, ..Entry::default() });
    entries.push(Entry { longest: "8 hours".into(), ..Entry::default() });
    let (is_new, is_standing) = (field(who, "existing").is_empty(), !field(who, "standing").is_empty());
    let was_sent = |entry: &&mut Entry| match entry.terms {
        None => is_new && entry.is_standing == is_standing && who.values("name").next().is_some(),
        Some(_) => !is_new && entry.name == field(who, "name"),
    };
    let sent = entries.iter_mut().find(was_sent);
    if let Some(entry) = sent.filter(|entry| problem.is_some() && entry.digest == field(who, "existing")) {
        [entry.name, entry.title, entry.url, entry.description, entry.members, entry.approvers, entry.longest] =
            ["name", "title", "url", "description", "members", "approvers", "max"].map(|name| who.value(name));
        (entry.needs_reason, entry.was_refused) = (!field(who, "needs_reason").is_empty(), true);
    }
    who.page("Lists", Lists { csrf: who.csrf_field(), problem, entries, grid: grid::render(who, view) })
}

fn named(who: &Admin) -> Result<ListName, Refusal> {
    field(who, "name").parse().map_err(|invalid| Refusal::Invalid(format!("{invalid}")))
}

/// `understood` gets a line for each address of a field in which something was passed over, and for what that was.
fn typed_policy(who: &Admin, understood: &mut Vec<String>) -> Result<PolicyChange, Refusal> {
    let is_nobody = |name| field(who, name).trim().eq_ignore_ascii_case(NOBODY);
    let mut people = |name| -> Result<_, Refusal> {
        match field(who, name).trim() {
            "" => Ok(Some(BTreeSet::new())),
            _ if is_nobody(name) => Ok(None),
            text => {
                let found = import::members(text, Context::at(now()));
                let found = found.map_err(|problem| Refusal::Invalid(format!("{name}: {problem}")))?;
                if text.matches('@').count() != found.items.len() || !found.notes.is_empty() {
                    let lines = found.items.iter().map(Email::to_string).chain(found.notes);
                    understood.extend(lines.map(|line| format!("In {name}: {line}")));
                }
                Ok(Some(found.items.into_iter().collect()))
            }
        }
    };
    let is_new = field(who, "existing").is_empty();
    let standing = is_new && !field(who, "standing").is_empty();
    let stored = named(who).ok().and_then(|name| who.app.service.state().lists.get(&name).cloned());
    let stored = stored.filter(|list| list.is_standing() && !list.is_default());
    // An empty field never opens a standing list to all; the grid does that.
    let is_left_empty = field(who, "members").trim().is_empty() && (standing || stored.is_some());
    let was_emptied =
        is_left_empty && who.values("members").next().is_some() && stored.is_some_and(|it| it.members.is_some());
    let given = |name| who.values(name).next().map(str::to_owned);
    Ok(PolicyChange {
        standing,
        title: given("title"),
        url: given("url"),
        description: Some(who.value("description")),
        members: people("members")?.filter(|_| !is_left_empty),
        no_members: is_nobody("members") || was_emptied,
        approvers: people("approvers")?,
        no_deciders: is_nobody("approvers"),
        max_seconds: who.values("max").next().map(parse_duration).transpose().map_err(Refusal::Invalid)?,
        needs_reason: Some(!field(who, "needs_reason").is_empty()),
        // The page asks first.
        force: true,
        ..PolicyChange::default()
    })
}

async fn save(who: Admin) -> Answer {
    let mut understood = Vec::new();
    let (name, policy, is_new) = (named(&who), typed_policy(&who, &mut understood), field(&who, "existing").is_empty());
    understood.retain(|_| name.is_ok() && policy.is_ok());
    let seen = who.value("existing");
    let operation = move |edit: &mut Edit| match name? {
        name if is_new && edit.state.lists.contains_key(&name) => {
            Err(Refusal::Conflict(format!("there is a list {name} already")))
        }
        // An old form would bring back a removed approver, or undo what another admin has tightened.
        name if !is_new && edit.state.lists.get(&name).map(digest) != Some(seen) => {
            Err(Refusal::Conflict(STALE.into()))
        }
        name => edit.set_list(name, policy?),
    };
    let effects = who.effects_of(operation.clone());
    let changes_access = effects.lost.grants + effects.gained.grants > 0 || effects.is_risky();
    let text = if changes_access { "This changes who has access, at once." } else { "These addresses were found." };
    let question = || who.ask_about_items(["Save this list?", text, "Save", PATH], &understood, &effects);
    if let Some(question) = (changes_access || !understood.is_empty()).then(question).flatten() {
        return Ok(question);
    }
    match who.app.service.change_with_effects(who.actor(), false, operation).await {
        Ok((list, effects)) => {
            let lost = match (effects.lost.grants, list.is_standing()) {
                (0, _) => String::new(),
                (lost, true) if who.app.service.state().has_other_standing_lists() => {
                    format!(" Took {} off it.", counted(lost, "grant"))
                }
                (lost, _) => format!(" Revoked {}.", counted(lost, "grant")),
            };
            Ok(who.redirect(PATH, &format!("Saved {}: {}.{lost}", list.name, list.terms())))
        }
        Err(failure) => again(failure, |problem| Ok(page(&who, &grid::View::default(), Some(problem)))),
    }
}

async fn remove(who: Admin) -> Answer {
    let name = named(&who)?;
    let (text, effects) = ("Whatever it admits is shut out at once.", who.effects_of(|edit| edit.remove_list(&name)));
    if let Some(question) = who.ask_about(&format!("Remove {name}?"), text, "Remove", PATH, &effects) {
        return Ok(question);
    }
    let removed = name.clone();
    let revoked = who.change(move |edit| edit.remove_list(&removed)).await?;
    Ok(who.redirect(PATH, &format!("Removed {name} and revoked {}.", counted(revoked, "grant"))))
}
