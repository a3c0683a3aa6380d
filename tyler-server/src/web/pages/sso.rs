//! The way in for someone whom a single sign-on proxy names.

use std::sync::Arc;

use axum::Extension;
use axum::extract::rejection::FormRejection;
use axum::extract::{Form, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};

use super::front;
use super::link::{Confirmation, Login, Proof};
use super::outcome::Outcome;
use super::render::Notice;
use super::way_back::Onward;
use super::words::text;
use crate::access::{Actor, Edit, Email, Trust};
use crate::clock::now;
use crate::config::sso::Named;
use crate::crypto::token::Token;
use crate::web::app::App;
use crate::web::cookie::{Cookie, Destination};
use crate::web::http::Peer;
use crate::web::visitor::Visitor;

pub const AUTHORIZE: &str = "/sso/authorize";
const PURPOSE: &str = "sso";

/// Tells every page whom the proxy names, and hides the cookies of anyone else who used this browser.
pub async fn identify(State(app): State<App>, mut request: Request, next: Next) -> Response {
    let sso = &app.service.settings.sso;
    let named = match request.extensions().get::<Arc<Peer>>().filter(|_| sso.is_on()) {
        Some(peer) => sso.named(&app.service.state(), peer.address, request.headers()),
        None => Named::Nobody,
    };
    if named != Named::Nobody {
        if let Some(destination) = Destination::read(&app, request.headers()) {
            request.extensions_mut().insert(destination);
        }
        let session = Cookie::Session.token(&app, request.headers());
        let holder = session.and_then(|token| app.service.state().signed_in(&token.hash(), now()).cloned());
        let phone = Cookie::Phone.token(&app, request.headers());
        let holder = holder.or_else(|| Some(app.service.state().phone(&phone?.hash(), now())?.member.clone()));
        if holder.is_some_and(|holder| named != Named::Member(holder)) {
            Cookie::keep_only(&[Cookie::WayBack, Cookie::Oidc], &app, request.headers_mut());
        }
    }
    request.extensions_mut().insert(named);
    next.run(request).await
}

pub async fn front_page(visitor: Visitor, Extension(named): Extension<Named>) -> Result<Response, Notice> {
    if named == Named::Nobody {
        return Ok(front::show(&visitor));
    }
    Ok(login(&visitor, &named)?.confirmation(&visitor, None))
}

/// The proxy adds its header to a form sent from any site, so the page carries a ticket that only its reader has.
fn login(visitor: &Visitor, named: &Named) -> Result<Login, Notice> {
    let refused = |heading: String, text: String| Notice::new(StatusCode::FORBIDDEN, heading, text);
    match named {
        Named::Member(member) | Named::Newcomer(member) => {
            let service = &visitor.app.service;
            let token = service.tokens.ticket(PURPOSE, member.as_str(), now() + service.settings.policy.link_lifetime);
            Ok(Login { member: member.clone(), token, signs_in: true, proof: Proof::Proxy })
        }
        Named::Stranger(name) => Err(refused(text!("sso-stranger"), text!("sso-stranger-text", name = name))),
        Named::Nobody => Err(refused(text!("sso-nobody"), text!("sso-start-again"))),
        Named::Garbled => Err(refused(text!("sso-garbled"), text!("sso-garbled-text"))
            .for_admin("The proxy must replace the header in SSO_EMAIL_HEADER with one name in ASCII.")),
    }
}

pub async fn authorize(
    visitor: Visitor,
    Extension(named): Extension<Named>,
    destination: Option<Extension<Destination>>,
    form: Result<Form<Confirmation>, FormRejection>,
) -> Result<Response, Notice> {
    let (app, service) = (&visitor.app, &visitor.app.service);
    let login = login(&visitor, &named)?;
    let member = login.member.clone();
    let is_theirs =
        |form: &Form<Confirmation>| service.tokens.redeem(PURPOSE, &form.token, now()) == Some(member.as_str());
    let Some(Form(form)) = form.ok().filter(is_theirs) else {
        return Err(Notice::out_of_date().with_text(text!("sso-start-again")));
    };
    if !service.settings.policy.admins.contains(&member) {
        app.limits.member_forms.allow(member.clone()).map_err(Notice::too_fast)?;
    }
    let agreed = match form.sign_in_only.is_none().then(|| login.agreement(&visitor, &form)).transpose() {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(login.confirmation(&visitor, alert)),
    };

    let actor = Actor::member(&member, visitor.seen_at);
    let is_newcomer = matches!(named, Named::Newcomer(_));
    // A weaker session makes way, since it lacks the rights that the proxy vouches for.
    let session =
        visitor.sign_in.as_ref().is_none_or(|held| held.trust < Trust::Ordinary).then(|| service.tokens.mint());
    let destination = destination.map(|Extension(Destination(path))| path);
    let cookie = session.as_ref().map(|session| Cookie::Session.holding(app, session.reveal()));
    let cookies =
        AppendHeaders(cookie.into_iter().chain(destination.is_some().then(|| Cookie::Destination.cleared(app))));
    let token = session.clone().or(visitor.session.clone().map(|(token, _)| token));
    let (session, phone) = (session.as_ref().map(Token::hash), visitor.phone.as_ref().map(Token::hash));
    let preference = super::language_switch::preference();
    let sign_on = move |edit: &mut Edit, member: &Email| {
        if is_newcomer {
            edit.enrol(member)?;
        }
        edit.note_phone_session(phone.as_ref(), member, session.as_ref());
        edit.note_language(member, preference);
        edit.sign_on(member, session)
    };
    let Some((address, agreed)) = agreed else {
        service.change(actor, move |edit| sign_on(edit, &member)).await?;
        let onward = destination.map_or_else(|| login.home(&visitor), |path| Redirect::to(&path));
        return Ok((cookies, onward).into_response());
    };
    let second = agreed.second();
    let grant = move |edit: &mut Edit| {
        sign_on(edit, &member)?;
        agreed.apply(edit, &member)
    };
    let done = service.change(actor, grant).await?;
    let mut outcome = Outcome::new(&visitor, address, second, done, token.as_ref()).await;
    outcome.onward = destination.map_or(outcome.onward, |path| Onward::Page(path).html());
    Ok((cookies, outcome.page(&visitor)).into_response())
}
