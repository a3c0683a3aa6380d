//! A member's own passkeys: the offer of one, the list, and adding and removing.

use axum::Json;
use axum::extract::Path;
use axum::http::header::USER_AGENT;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use sailfish::TemplateSimple;

use super::{not_added, sign_in, verifier};
use crate::access::passkey::{Passkey, checked_label};
use crate::access::time::date_and_time;
use crate::access::{Id, MAX_LABEL};
use crate::clock::now;
use crate::crypto::passkey::Challenge;
use crate::crypto::token::Token;
use crate::web::app::App;
use crate::web::cookie::Destination;
use crate::web::pages::HOME;
use crate::web::pages::render::Notice;
use crate::web::pages::signed_in::{SignedIn, csrf_field, field};
use crate::web::pages::when::relative;
use crate::web::pages::words::{Markup, markup, text};

/// Words in a browser's `User-Agent`, each with the name for a passkey that its member does not name.
const DEVICES: [(&str, &str); 7] = [
    ("iPhone", "iPhone"),
    ("iPad", "iPad"),
    ("Android", "Android"),
    ("CrOS", "Chromebook"),
    ("Macintosh", "Mac"),
    ("Windows", "Windows"),
    ("Linux", "Linux"),
];

#[derive(TemplateSimple)]
#[template(path = "passkey/add.stpl")]
struct AddForm<'a> {
    origin: &'a str,
    csrf: String,
    /// What to say, if the form is an offer and not part of the list.
    offer: Option<String>,
}

fn add_form(app: &App, session: &Token, offer: Option<String>) -> String {
    let form = app.passkeys.as_ref().map(|it| AddForm { origin: &it.origin, csrf: csrf_field(app, session), offer });
    form.and_then(|form| form.render_once().ok()).unwrap_or_default()
}

/// For the browser with this session. Empty unless an offer is due.
pub fn offer(app: &App, session: &Token) -> String {
    let (state, policy) = (app.service.state(), &app.service.settings.policy);
    let Some((verifier, record)) = app.passkeys.as_ref().zip(state.session(&session.hash(), now())) else {
        return String::new();
    };
    if !state.is_passkey_to_be_offered(policy, record, &verifier.host, now()) {
        return String::new();
    }
    let is_needed = state.needs_passkey(policy, &record.member);
    add_form(app, session, Some(if is_needed { text!("passkey-offer-needed") } else { text!("passkey-offer") }))
}

#[derive(TemplateSimple)]
#[template(path = "passkey/needed.stpl")]
struct Needed<'a> {
    origin: &'a str,
    has_one: bool,
    may_add: bool,
    command: Markup,
    form: String,
}

/// In place of the panel or the approvals. After the sign-in, the page that they asked for follows.
pub fn ask_for_passkey(who: &SignedIn) -> Notice {
    if !who.app.service.state().needs_passkey(&who.app.service.settings.policy, &who.member) {
        return Notice::new(StatusCode::FORBIDDEN, text!("frame-for-admins"), text!("frame-only-a-member"));
    }
    let destination = who.page_asked.as_ref().and_then(|page| Destination::header(&who.app, page));
    let notice = Notice::new(StatusCode::FORBIDDEN, text!("passkey-needed"), text!("passkey-needed-text"));
    notice.with_remedy(way_to_rights(who, true), destination)
}

/// How an admin or approver gets from this sign-in to one by a passkey that counts.
fn way_to_rights(who: &SignedIn, shows_add_form: bool) -> String {
    let (app, policy) = (&who.app, &who.app.service.settings.policy);
    let Some(verifier) = &app.passkeys else { return String::new() };
    let state = app.service.state();
    let has_one = state.has_passkey_that_counts(&who.member, &verifier.host);
    let may_add = state.may_change_passkeys(policy, &who.record, now());
    drop(state);
    let mut form = if has_one { sign_in::button(app, true) } else { String::new() };
    if may_add && shows_add_form {
        form += &add_form(app, &who.session, None);
    }
    let command = Markup::element("code", &[], format!("tyler-server login-link {}", who.member));
    Needed { origin: &verifier.origin, has_one, may_add, command, form }.render_once().unwrap_or_default()
}

#[derive(TemplateSimple)]
#[template(path = "passkey/list.stpl")]
struct List<'a> {
    csrf: String,
    host: &'a str,
    /// Each with whether this session may remove it.
    passkeys: Vec<(Passkey, bool)>,
    is_needed: bool,
    has_a_role: bool,
    way_to_rights: String,
    add_form: String,
}

/// The part of `/me`.
pub fn section(who: &SignedIn) -> String {
    let (app, policy, now) = (&who.app, &who.app.service.settings.policy, now());
    let Some(verifier) = &app.passkeys else { return String::new() };
    let state = app.service.state();
    let held = state.passkeys_of(&who.member).into_iter();
    let passkeys = held.map(|it| (it.clone(), state.may_remove_passkey(policy, &who.record, it, now))).collect();
    let (is_needed, may_add) =
        (state.needs_passkey(policy, &who.member), state.may_change_passkeys(policy, &who.record, now));
    let has_a_role = state.is_admin_or_approver(policy, &who.member);
    drop(state);
    let offer = if is_needed { String::new() } else { offer(app, &who.session) };
    let list = List {
        csrf: who.csrf_field(),
        host: &verifier.host,
        passkeys,
        is_needed,
        has_a_role,
        way_to_rights: if is_needed && who.shortfall().is_some() { way_to_rights(who, false) } else { String::new() },
        add_form: if may_add { add_form(app, &who.session, None) } else { String::new() },
    };
    // An offer is due only to a member without a passkey, so it can stand in for the list.
    if offer.is_empty() || !list.passkeys.is_empty() { list.render_once().unwrap_or_default() } else { offer }
}

pub async fn note_offer(who: SignedIn) -> Result<StatusCode, Notice> {
    let member = who.member.clone();
    who.change(move |edit| {
        edit.note_passkey_offer(&member);
        Ok(())
    })
    .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Also before the device makes a passkey, so that it is not left with one that was refused.
fn check_may_add(who: &SignedIn, host: &str) -> Result<(), Notice> {
    let service = &who.app.service;
    service.state().check_may_add_passkey(&service.settings.policy, &who.record, host, now())?;
    checked_label(field(who, "label"))?;
    if service.storage_fault().is_some() && !service.settings.policy.admins.contains(&who.member) {
        return Err(Notice::new(StatusCode::SERVICE_UNAVAILABLE, text!("notice-failed"), text!("notice-failed-text")));
    }
    Ok(())
}

pub async fn challenge(who: SignedIn) -> Result<Json<Challenge>, Notice> {
    let (service, verifier, now) = (&who.app.service, verifier(&who.app)?, now());
    check_may_add(&who, &verifier.host)?;
    let (state, member, trust) = (service.state(), &who.member, who.record.trust_to_pass_on(now));
    let mut held = state.passkeys_of(member);
    held.retain(|passkey| passkey.host == verifier.host);
    // An admin or approver may need a stronger one on the same device. The date tells the two apart there.
    let may_improve = state.is_admin_or_approver(&service.settings.policy, member);
    let (weaker, held): (Vec<_>, Vec<_>) = held.into_iter().partition(|it| may_improve && it.trust < trust);
    let name = if weaker.is_empty() { member.to_string() } else { format!("{member} ({})", date_and_time(now)) };
    // A device replaces what it holds under the same handle: a passkey that was removed here, and never a weaker one.
    let handle = service.tokens.seal("passkey user", &format!("{} {member}", trust as u8));
    verifier.challenge_to_add(&who.record, [&handle, &name], &held, now).map(Json).map_err(not_added)
}

fn unused_label(who: &SignedIn, device: &str) -> String {
    let state = who.app.service.state();
    let held = state.passkeys_of(&who.member);
    let mut labels = [device.to_owned()].into_iter().chain((2..).map(|number| format!("{device} {number}")));
    labels.find(|label| held.iter().all(|passkey| passkey.label != *label)).unwrap_or_default()
}

pub async fn add(who: SignedIn, headers: HeaderMap) -> Result<Response, Notice> {
    let verifier = verifier(&who.app)?;
    check_may_add(&who, &verifier.host)?;
    let new =
        verifier.check_new(&who.record, field(&who, "ticket"), field(&who, "answer"), now()).map_err(not_added)?;
    let browser = headers.get(USER_AGENT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let device = DEVICES.into_iter().find(|(word, _)| browser.contains(word));
    let label = who.value_or("label", unused_label(&who, device.map_or("Passkey", |(_, name)| name)));
    let session = who.session.hash();
    let passkey = who.change(move |edit| edit.add_passkey(&session, new, &label)).await?;
    let opens_panel =
        passkey.counts() && !who.is_admin() && who.app.service.settings.policy.admins.contains(&who.member);
    Ok(who.redirect(if opens_panel { "/admin" } else { HOME }, &text!("passkey-added", name = passkey.label)))
}

pub async fn remove(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let (service, host, session) = (&who.app.service, verifier(&who.app)?.host.clone(), who.session.hash());
    let (passkey, _) = service.dry_run(|edit| edit.remove_own_passkey(&session, id, &host))?;
    let counts = |it: &Passkey| it.counts() && it.host == host;
    let is_needed = service.state().needs_passkey(&service.settings.policy, &who.member);
    let that_count = service.state().passkeys_of(&who.member).into_iter().filter(|it| counts(it)).count();
    let mut effect = if passkey.host == host { text!("passkey-remove-text") } else { text!("passkey-remove-unused") };
    if is_needed && counts(&passkey) && that_count == 1 {
        effect = format!("{effect} {}", text!("passkey-remove-last"));
    } else if is_needed && passkey.counts() && who.record.passkey == Some(id) {
        effect = format!("{effect} {}", text!("passkey-remove-current"));
    }
    let heading = text!("passkey-remove-heading", name = &passkey.label);
    if let Some(question) = who.ask_first(&heading, &effect, &text!("home-remove"), HOME) {
        return Ok(question);
    }
    who.change(move |edit| edit.remove_own_passkey(&session, id, &host)).await?;
    Ok(who.redirect(HOME, &text!("passkey-removed", name = passkey.label)))
}
