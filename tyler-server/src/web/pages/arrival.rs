//! What follows a sign-in by passkey or at the OpenID provider: a session, and then the usual confirmation.

use axum::Router;
use axum::extract::Form;
use axum::http::HeaderMap;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use axum::routing::get;

use super::link::{Confirmation, Login, Proof};
use super::outcome::Outcome;
use super::render::Notice;
use super::signed_in::SignedIn;
use super::way_back::Onward;
use crate::access::{Edit, Refusal, Session, TokenHash};
use crate::crypto::token::Token;
use crate::service::Failure;
use crate::web::app::App;
use crate::web::cookie::{self, Cookie, Destination};
use crate::web::visitor::Visitor;

pub const CONFIRM: &str = "/me/confirm";

pub fn routes() -> Router<App> {
    Router::new().route(CONFIRM, get(confirm).post(authorize))
}

/// Signs this browser in with the session that `start` begins, and leads on to the confirmation. Grants nothing.
pub async fn sign_in(
    visitor: &Visitor,
    start: impl FnOnce(&mut Edit, TokenHash) -> Result<Session, Refusal> + Send + 'static,
) -> Result<Response, Failure> {
    let (app, token) = (&visitor.app, visitor.app.service.tokens.mint());
    let (hash, phone) = (token.hash(), visitor.phone.as_ref().map(Token::hash));
    let former = visitor.session_hash();
    let preference = super::language_switch::preference();
    let sign_in = move |edit: &mut Edit| {
        let session = start(edit, hash)?;
        edit.drop_session(former.as_ref());
        edit.note_phone_session(phone.as_ref(), &session.member, Some(&session.token_hash));
        edit.note_language(&session.member, preference);
        Ok(session)
    };
    let session = app.service.change(visitor.actor(), sign_in).await?;
    let cookies = cookie::signing_in(app, &session.member, &token, session.trust);
    Ok((AppendHeaders(cookies), Redirect::to(CONFIRM)).into_response())
}

fn login(who: &SignedIn) -> Login {
    Login { member: who.member.clone(), token: who.csrf(), signs_in: true, proof: Proof::Session }
}

/// To the page that they asked for before they were signed in, or else to their first.
fn go_on(who: &SignedIn, destination: Option<Destination>) -> Response {
    let cleared = AppendHeaders(destination.is_some().then(|| Cookie::Destination.cleared(&who.app)));
    let home = if who.is_admin() { "/admin" } else { super::HOME };
    (cleared, Redirect::to(destination.as_ref().map_or(home, |Destination(path)| path))).into_response()
}

async fn confirm(who: SignedIn, headers: HeaderMap) -> Response {
    let (state, destination) = (who.app.service.state(), Destination::read(&who.app, &headers));
    // Someone who is on their way to a page is not asked about a network that they hold.
    let is_held = state.networks_of(&who.member).any(|grant| grant.cidr.contains(who.seen_at));
    let has_no_question = !state.may_hold_networks(&who.member) || (is_held && destination.is_some());
    drop(state);
    if has_no_question { go_on(&who, destination) } else { login(&who).confirmation(&who, None) }
}

async fn authorize(who: SignedIn, headers: HeaderMap, Form(form): Form<Confirmation>) -> Result<Response, Notice> {
    let (login, destination) = (login(&who), Destination::read(&who.app, &headers));
    if form.sign_in_only.is_some() {
        return Ok(go_on(&who, destination));
    }
    let (address, agreed) = match login.agreement(&who, &form) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(login.confirmation(&who, alert)),
    };
    let second = agreed.second();
    let grant = move |edit: &mut Edit| {
        let done = agreed.apply(edit, &login.member)?;
        // It was counted when the session began.
        edit.is_a_sign_in = false;
        Ok(done)
    };
    let mut outcome = Outcome::new(&who, address, second, who.change(grant).await?, Some(&who.session)).await;
    let cleared = AppendHeaders(destination.is_some().then(|| Cookie::Destination.cleared(&who.app)));
    outcome.onward = destination.map_or(outcome.onward, |Destination(path)| Onward::Page(path).html());
    Ok((cleared, outcome.page(&who)).into_response())
}
