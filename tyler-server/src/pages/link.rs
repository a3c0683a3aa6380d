//! From the email form to an authorized address.

use std::net::IpAddr;

use axum::extract::rejection::{FormRejection, QueryRejection};
use axum::extract::{Form, Query};
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::cookie::Cookie;
use super::render::{Notice, page};
use super::visit::Visit;
use crate::access::time::{date_and_time, duration_in_words};
use crate::access::{Email, Grant, LinkFault};
use crate::service::now;
use crate::token::Token;

#[derive(TemplateSimple)]
#[template(path = "front.stpl")]
struct Front {
    member: Option<Email>,
    typed: String,
    mistyped: bool,
}

pub async fn front_page(visit: Visit) -> Response {
    page("Sign in", Front { member: visit.session.map(|s| s.1), typed: String::new(), mistyped: false })
}

#[derive(Deserialize)]
pub struct Submission {
    email: String,
}

#[derive(TemplateSimple)]
#[template(path = "sent.stpl")]
struct Sent {
    lifetime: String,
}

pub async fn submit(visit: Visit, form: Result<Form<Submission>, FormRejection>) -> Response {
    let typed = form.map(|form| form.0.email).unwrap_or_default();
    let Ok(email) = typed.parse() else {
        let typed = typed.chars().take(254).collect();
        return (StatusCode::BAD_REQUEST, page("Sign in", Front { member: None, typed, mistyped: true }))
            .into_response();
    };
    let (app, service) = (&visit.app, &visit.app.service);
    // Asking twice must leave the first link able to sign this browser in.
    let browser = visit.browser.unwrap_or_else(|| service.tokens.mint());
    app.outbox.request_link(email, browser.hash(), Some(visit.seen_at));
    let sent = Sent { lifetime: duration_in_words(service.settings.policy.link_lifetime) };
    ([Cookie::Browser.holding(app, browser.reveal())], page("Check your email", sent)).into_response()
}

#[derive(Deserialize)]
pub struct Confirmation {
    token: String,
    /// The address that the page showed. It is compared, never granted.
    address: Option<IpAddr>,
}

#[derive(TemplateSimple)]
#[template(path = "confirm.stpl")]
struct Confirm<'a> {
    token: &'a str,
    address: IpAddr,
    network: Option<String>,
    lifetime: String,
    signs_in: bool,
    moved: bool,
}

pub async fn confirm(visit: Visit, query: Result<Query<Confirmation>, QueryRejection>) -> Result<Response, Notice> {
    let token = query.ok().and_then(|query| visit.app.service.tokens.check(&query.token)).ok_or(LinkFault::Forged)?;
    confirmation_page(&visit, &token, false)
}

fn confirmation_page(visit: &Visit, token: &Token, moved: bool) -> Result<Response, Notice> {
    let service = &visit.app.service;
    let browser = visit.browser.as_ref().map(Token::hash);
    let signs_in = service.state().usable_link(&token.hash(), now())?.signs_in(browser.as_ref());
    let (address, policy) = (visit.address.clone()?, &service.settings.policy);
    let network =
        Some(policy.network_of(address)).filter(|network| !network.is_one_address()).map(|network| network.to_string());
    let lifetime = duration_in_words(policy.standing_lifetime);
    Ok(page("Authorize this network", Confirm { token: token.reveal(), address, network, lifetime, signs_in, moved }))
}

#[derive(TemplateSimple)]
#[template(path = "authorized.stpl")]
struct Authorized {
    address: IpAddr,
    grant: Grant,
}

pub async fn authorize(visit: Visit, form: Result<Form<Confirmation>, FormRejection>) -> Result<Response, Notice> {
    let (app, service) = (&visit.app, &visit.app.service);
    let Form(form) = form.map_err(|_| LinkFault::Forged)?;
    let token = service.tokens.check(&form.token).ok_or(LinkFault::Forged)?;
    let address = visit.address.clone()?;
    if form.address.is_some_and(|shown| !service.settings.policy.network_of(address).contains(shown)) {
        return Ok((StatusCode::CONFLICT, confirmation_page(&visit, &token, true)?).into_response());
    }

    let (browser, session) = (visit.browser.as_ref().map(Token::hash), service.tokens.mint());
    let session_hash = session.hash();
    let (grant, signed_in) = service
        .change(visit.actor(), move |edit| {
            let link = edit.spend_link(&token.hash())?;
            let signs_in = link.signs_in(browser.as_ref());
            if signs_in {
                edit.sign_in(&link.member, session_hash);
            }
            Ok((edit.authorize_both(&link.member, address, None, false)?.grant, signs_in))
        })
        .await?;
    let cookie = signed_in.then(|| Cookie::Session.holding(app, session.reveal()));
    Ok((AppendHeaders(cookie), page("Authorized", Authorized { address, grant })).into_response())
}
