//! From the email form to an authorized address.

use axum::extract::rejection::{FormRejection, QueryRejection};
use axum::extract::{Form, Query};
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::offer::{self, Acceptance};
use super::progress::Outcome;
use super::render::{Notice, page};
use crate::access::time::duration_in_words;
use crate::access::{Edit, Link, LinkFault};
use crate::cookie::Cookie;
use crate::service::now;
use crate::token::Token;
use crate::visit::Visit;

#[derive(TemplateSimple)]
#[template(path = "front.stpl")]
struct Front {
    signed_in: bool,
    typed: String,
    mistyped: bool,
}

pub async fn front_page(visit: Visit) -> Response {
    page("Sign in", Front { signed_in: visit.session.is_some(), typed: String::new(), mistyped: false })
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

pub async fn submit(visit: Visit, form: Result<Form<Submission>, FormRejection>) -> Result<Response, Notice> {
    let (app, service) = (&visit.app, &visit.app.service);
    app.limits.link_request_from(visit.seen_at).map_err(Notice::too_fast)?;
    let typed = form.map(|form| form.0.email).unwrap_or_default();
    let Ok(email) = typed.parse() else {
        let front = Front { signed_in: false, typed: typed.chars().take(254).collect(), mistyped: true };
        return Ok((StatusCode::BAD_REQUEST, page("Sign in", front)).into_response());
    };
    // Asking twice must leave the first link able to sign this browser in.
    let browser = visit.browser.unwrap_or_else(|| service.tokens.mint());
    app.outbox.request_link(email, browser.hash(), Some(visit.seen_at));
    let sent = Sent { lifetime: duration_in_words(service.settings.policy.link_lifetime) };
    Ok(([Cookie::Browser.holding(app, browser.reveal())], page("Check your email", sent)).into_response())
}

/// A link that is still good, as this visitor presents it.
struct Presented {
    token: Token,
    link: Link,
    signs_in: bool,
}

impl Presented {
    fn by(visit: &Visit, text: &str) -> Result<Self, LinkFault> {
        let service = &visit.app.service;
        let token = service.tokens.check(text).ok_or(LinkFault::Forged)?;
        let link = service.state().usable_link(&token.hash(), now())?.clone();
        Ok(Self { signs_in: link.signs_in(visit.browser.as_ref().map(Token::hash).as_ref()), token, link })
    }

    /// An address that cannot be granted still leaves the way in to the admin who must mend that.
    fn confirmation(&self, visit: &Visit, alert: Option<&'static str>) -> Response {
        let offer = visit
            .address
            .as_ref()
            .map(|address| offer::render(visit, &self.link.member, *address))
            .map_err(ToString::to_string);
        let status = match (&offer, alert) {
            (Err(_), _) => StatusCode::FORBIDDEN,
            (_, Some(_)) => StatusCode::CONFLICT,
            _ => StatusCode::OK,
        };
        (
            status,
            page(
                "Authorize this network",
                Confirm { token: self.token.reveal(), offer, signs_in: self.signs_in, alert },
            ),
        )
            .into_response()
    }
}

#[derive(TemplateSimple)]
#[template(path = "confirm.stpl")]
struct Confirm<'a> {
    token: &'a str,
    offer: Result<String, String>,
    signs_in: bool,
    alert: Option<&'static str>,
}

#[derive(Deserialize)]
pub struct Opened {
    token: String,
}

pub async fn confirm(visit: Visit, query: Result<Query<Opened>, QueryRejection>) -> Result<Response, Notice> {
    Ok(Presented::by(&visit, &query.map_err(|_| LinkFault::Forged)?.token)?.confirmation(&visit, None))
}

#[derive(Deserialize)]
pub struct Confirmation {
    token: String,
    sign_in_only: Option<String>,
    #[serde(flatten)]
    acceptance: Acceptance,
}

pub async fn authorize(visit: Visit, form: Result<Form<Confirmation>, FormRejection>) -> Result<Response, Notice> {
    let (app, service) = (&visit.app, &visit.app.service);
    let Form(form) = form.map_err(|_| LinkFault::Forged)?;
    let presented = Presented::by(&visit, &form.token)?;
    let session = presented.signs_in.then(|| service.tokens.mint());
    let cookie = AppendHeaders(session.as_ref().map(|session| Cookie::Session.holding(app, session.reveal())));
    let (hash, session_hash) = (presented.token.hash(), session.as_ref().map(Token::hash));

    if form.sign_in_only.is_some() {
        if !presented.signs_in {
            return Ok(presented.confirmation(&visit, Some("This link cannot sign in this browser.")));
        }
        let link = service.change(visit.actor(), move |edit| edit.spend_link(&hash, session_hash)).await?;
        let is_admin = service.settings.policy.admins.contains(&link.member);
        return Ok((cookie, Redirect::to(if is_admin { "/admin" } else { "/me" })).into_response());
    }
    let Ok(address) = visit.address else { return Ok(presented.confirmation(&visit, None)) };
    let agreed = match form.acceptance.check(&visit, &presented.link.member, address) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(presented.confirmation(&visit, Some(alert))),
    };
    let second = agreed.second();
    let spend = move |edit: &mut Edit| {
        let link = edit.spend_link(&hash, session_hash)?;
        agreed.carry_out(edit, &link.member)
    };
    let done = service.change(visit.actor(), spend).await?;
    Ok((cookie, page("Authorized", Outcome::new(&visit, address, second, done, presented.signs_in).await))
        .into_response())
}
