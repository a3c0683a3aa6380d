//! Members: add, invite, search and remove.

use std::collections::{BTreeMap, BTreeSet};

use axum::extract::Query;
use axum::response::Response;
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::paging::{Page, Pager, link};
use super::{Admin, Answer, again, cells, field, invitations, member, sentence};
use crate::access::import::{self, Context};
use crate::access::wording::counted;
use crate::access::{Edit, Effects, Email, Refusal};
use crate::clock::now;
use crate::service::Failure;
use crate::service::views::MemberView;
use crate::web::pages::when::relative;

const PATH: &str = "/admin/members";
const MAX_INVITATIONS: usize = 500;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    q: String,
    page: String,
}

#[derive(TemplateSimple)]
#[template(path = "admin/members.stpl")]
struct Members<'a> {
    csrf: String,
    typed: &'a str,
    has_mail: bool,
    invite: bool,
    problem: Option<String>,
    search: &'a str,
    members: Vec<MemberView>,
    failed_invitations: BTreeMap<Email, String>,
    pager: Option<Pager>,
}

pub async fn show(who: Admin, Query(filter): Query<Filter>) -> Response {
    page(&who, &filter, None)
}

fn page(who: &Admin, filter: &Filter, problem: Option<String>) -> Response {
    let (page, wanted) = (Page::numbered(&filter.page), filter.q.trim().to_lowercase());
    let found =
        page.of(MemberView::all(&who.app.service).into_iter().filter(|member| member.email.as_str().contains(&wanted)));
    let body = Members {
        csrf: who.csrf_field(),
        typed: field(who, "emails"),
        has_mail: who.has_mail(),
        invite: !field(who, "invite").is_empty(),
        problem,
        search: &filter.q,
        pager: page.pager(found.total, PATH, &[("q", &filter.q)]),
        members: found.items,
        failed_invitations: who.app.outbox.failed_invitations(),
    };
    who.page("Members", body)
}

pub async fn add(who: Admin) -> Answer {
    add_typed(&who).await.or_else(|failure| again(failure, |problem| Ok(page(&who, &Filter::default(), Some(problem)))))
}

async fn add_typed(who: &Admin) -> Result<Response, Failure> {
    let typed = field(who, "emails");
    let imported = import::members(typed, Context::at(now())).map_err(Refusal::Invalid)?;
    let emails: BTreeSet<Email> = imported.items.into_iter().collect();
    let (given, invite) = (emails.len(), who.has_mail() && !field(who, "invite").is_empty());
    let understood: Vec<String> = emails.iter().map(Email::to_string).collect();
    let operation = move |edit: &mut Edit| {
        let added = edit.add_members(emails)?;
        if invite {
            record_invitations(edit, &added)?;
        }
        Ok(added)
    };
    let is_one_address = given == 1 && typed.parse::<Email>().is_ok();
    if !is_one_address && !who.has_confirmed() {
        let warnings = who.app.service.dry_run(operation.clone())?.1.warnings;
        let effects =
            Effects { warnings, notes: imported.notes.iter().map(|it| sentence(it)).collect(), ..Effects::default() };
        let (heading, button) =
            (format!("Add {}?", counted(given, "member")), if invite { "Add and invite" } else { "Add" });
        let words = [&heading, "These addresses were found. Each may then authorize a network.", button, PATH];
        if let Some(question) = who.ask_about_items(words, &understood, &effects) {
            return Ok(question);
        }
    }
    let (added, effects) = who.app.service.change_with_effects(who.actor(), false, operation).await?;
    let verb = if invite && !added.is_empty() { "Added and invited" } else { "Added" };
    let mut outcome = match &added[..] {
        [email] => format!("{verb} {email}"),
        _ => format!("{verb} {}", counted(added.len(), "member")),
    };
    if given > added.len() {
        outcome += &format!("; {} known already", given - added.len());
    }
    if !who.has_mail() && !added.is_empty() {
        outcome += ". Press Invite for the link that lets a member in";
    }
    if invite {
        added.into_iter().for_each(|email| who.app.outbox.invite(email));
    }
    Ok(who.redirect(PATH, &[outcome + "."].into_iter().chain(effects.warnings).collect::<Vec<_>>().join(" ")))
}

fn record_invitations(edit: &mut Edit, emails: &[Email]) -> Result<(), Refusal> {
    if emails.len() > MAX_INVITATIONS {
        return Err(Refusal::Invalid(format!(
            "at most {MAX_INVITATIONS} people can be invited at once; paste fewer, or add them uninvited"
        )));
    }
    emails.iter().for_each(|email| edit.audit("member.invited", email, ""));
    Ok(())
}

pub async fn invite(who: Admin) -> Answer {
    let email = chosen(&who)?;
    if !who.has_mail() || field(&who, "by") == "link" {
        // A page that is out of date must not bring back someone who was removed.
        who.app.service.state().member(&email)?;
        return Ok(invitations::hand_over(&who, email).await?);
    }
    let invited = email.clone();
    who.change(move |edit| {
        edit.state.member(&invited)?;
        record_invitations(edit, &[invited])
    })
    .await?;
    who.app.outbox.invite(email.clone());
    Ok(who.redirect(&back(&who), &format!("An invitation to {email} is being sent.")))
}

pub async fn remove(who: Admin) -> Answer {
    let email = chosen(&who)?;
    let held = who.app.service.state().grants_of(&email).count();
    let grants = if held == 0 { String::new() } else { format!("{}, ", counted(held, "grant")) };
    let text = format!("This ends their {grants}links, sign-ins and device tokens at once.");
    let effects = who.effects_of(|edit| edit.remove_member(&email));
    if let Some(question) = who.ask_about(&format!("Remove {email}?"), &text, "Remove", &back(&who), &effects) {
        return Ok(question);
    }
    let removed = email.clone();
    let revoked = who.change(move |edit| edit.remove_member(&removed)).await?;
    Ok(who.redirect(&table(&who), &format!("Removed {email} and revoked {}.", counted(revoked, "grant"))))
}

fn chosen(who: &Admin) -> Result<Email, Refusal> {
    field(who, "email").parse().map_err(Refusal::Invalid)
}

fn back(who: &Admin) -> String {
    member::back_or(who, &table(who))
}

fn table(who: &Admin) -> String {
    link(PATH, &[("q", field(who, "q"))])
}
