//! Invitations by link: make, list and withdraw.

use axum::Router;
use axum::extract::Query;
use axum::response::Response;
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::paging::{Page, Pager, Position};
use super::{Admin, Answer, again, cells, field, member};
use crate::access::wording::counted;
use crate::access::{Email, Refusal};
use crate::service::Failure;
use crate::service::invitations::{InvitationView, NewInvitation};
use crate::web::app::App;
use crate::web::pages::assets;
use crate::web::pages::when::{relative, until};
use crate::web::qr_code::QrCode;

const PATH: &str = "/admin/invitations";

pub fn routes() -> Router<App> {
    Router::new().route(PATH, get(show).post(invite)).route("/admin/invitations/withdraw", post(withdraw))
}

#[derive(TemplateSimple)]
#[template(path = "admin/invitations.stpl")]
struct Invitations<'a> {
    csrf: String,
    typed: &'a str,
    problem: Option<String>,
    unused: Vec<InvitationView>,
    pager: Option<Pager>,
}

#[derive(TemplateSimple)]
#[template(path = "admin/invited.stpl")]
struct Invited {
    member: Email,
    invitation: NewInvitation,
    qr_code: Option<QrCode>,
    back: String,
}

async fn show(who: Admin, Query(position): Query<Position>) -> Response {
    list(&who, Page::numbered(&position.page), None)
}

fn list(who: &Admin, page: Page, problem: Option<String>) -> Response {
    let found = page.of(who.app.service.unused_invitations().into_iter());
    let (typed, pager) = (field(who, "email"), page.pager(found.total, PATH, &[]));
    who.page("Invitations", Invitations { csrf: who.csrf_field(), typed, problem, unused: found.items, pager })
}

async fn invite(who: Admin) -> Answer {
    let outcome = async { hand_over(&who, named(&who)?).await };
    outcome.await.or_else(|failure| again(failure, |problem| Ok(list(&who, Page::numbered("1"), Some(problem)))))
}

/// Makes an invitation, and the one page that shows its link.
pub async fn hand_over(who: &Admin, member: Email) -> Result<Response, Failure> {
    let invitation = who.app.service.invite(who.actor(), member.clone()).await?;
    let (qr_code, back) = (QrCode::of(&invitation.link), member::back_or(who, PATH));
    Ok(who.page("Invitation", Invited { member, qr_code, invitation, back }))
}

async fn withdraw(who: Admin) -> Answer {
    let member = named(&who)?;
    let text = "Every link of theirs that is still unused stops working. They stay a member.";
    if let Some(question) = who.ask_first(&format!("Withdraw the invitations of {member}?"), text, "Withdraw", PATH) {
        return Ok(question);
    }
    let invited = member.clone();
    let count = who.change(move |edit| edit.withdraw_invitations(&invited)).await?;
    Ok(who.redirect(PATH, &format!("Withdrew {} of {member}.", counted(count, "invitation"))))
}

fn named(who: &Admin) -> Result<Email, Refusal> {
    field(who, "email").parse().map_err(Refusal::Invalid)
}
