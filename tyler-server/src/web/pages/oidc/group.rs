//! Showing, freeing and removing group members. They outlast the settings, so this needs no provider.

use axum::Router;
use axum::response::Response;
use axum::routing::post;
use sailfish::TemplateSimple;

use crate::access::oidc::{Account, Cause, Provider, Word};
use crate::access::time::{Seconds, date_and_time};
use crate::access::{Edit, Email, Refusal, State};
use crate::clock::now;
use crate::service::Failure;
use crate::web::app::App;
use crate::web::pages::admin::member_path;
use crate::web::pages::render::Notice;
use crate::web::pages::signed_in::{Admin, field};
use crate::web::pages::when::relative;
use crate::web::visitor::Visitor;

const FREE: &str = "/admin/members/free";

pub fn routes() -> Router<App> {
    Router::new().route(FREE, post(free))
}

#[derive(TemplateSimple)]
#[template(path = "oidc/group.stpl")]
struct Section<'a> {
    csrf: String,
    email: &'a Email,
    word: Word<'a>,
    setting: Option<&'a str>,
    has_lapsed: bool,
    /// When all that they hold or can get is over. None if it is already.
    end: Option<Seconds>,
    is_tied: bool,
}

/// For a member's page in the panel.
pub fn section(who: &Admin, state: &State, email: &Email) -> String {
    let (policy, now) = (&who.app.service.settings.policy, now());
    let Some(word) = state.word_on(policy, email) else { return String::new() };
    let section = Section {
        csrf: who.csrf_field(),
        email,
        word,
        setting: policy.member_group(),
        has_lapsed: state.has_lapsed(policy, email, now),
        end: state.latest_end(policy, email).max(state.held_until(email, now)).filter(|end| *end > now),
        is_tied: state.tie_of(policy, email).is_some(),
    };
    section.render_once().unwrap_or_default()
}

/// About members whose group is not the one in the settings.
pub fn warning(app: &App) -> Option<String> {
    app.service.state().stranded_members(&app.service.settings.policy).map(|stranded| stranded.to_string())
}

async fn free(who: Admin) -> Result<Response, Notice> {
    let email: Email = field(&who, "email").parse().map_err(Refusal::Invalid)?;
    if who.app.service.state().member(&email)?.in_group.is_none() {
        return Ok(who.redirect(&member_path(&email), &format!("{email} is an ordinary member already.")));
    }
    let (heading, back) = (format!("Make {email} an ordinary member?"), member_path(&email));
    let effect =
        "This is for good. They can then renew without the provider, and leaving the group no longer removes them.";
    if let Some(question) = who.ask_first(&heading, effect, "Make an ordinary member", &back) {
        return Ok(question);
    }
    Ok(who.redirect(&back, &who.change(move |edit| edit.keep_members(&[email])).await?))
}

pub(super) async fn remove_leaver(visitor: &Visitor, provider: Provider, account: Account) -> Result<(), Failure> {
    let why = Cause::Left.reason(&provider);
    let remove = move |edit: &mut Edit| Ok(edit.remove_leaver(&provider, &account));
    if let Some(member) = visitor.app.service.change(visitor.actor(), remove).await? {
        tracing::warn!("removed the member {member} with all that they held, since {why}");
    }
    Ok(())
}
