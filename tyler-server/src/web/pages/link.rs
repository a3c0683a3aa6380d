//! From the email form to an authorized address.

use std::net::IpAddr;

use axum::extract::rejection::{FormRejection, QueryRejection};
use axum::extract::{Form, Query};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::offer::{self, Consent, ConsentForm};
use super::progress::Outcome;
use super::render::{Notice, page};
use crate::access::time::duration_in_words;
use crate::access::{Edit, Email, LinkFault, TokenHash};
use crate::clock::now;
use crate::crypto::token::Token;
use crate::service::StorageFault;
use crate::web::cookie::{self, Cookie};
use crate::web::visitor::Visitor;

#[derive(TemplateSimple)]
#[template(path = "front.stpl")]
struct Front {
    signed_in: bool,
    typed: String,
    mistyped: bool,
    storage_fault: Option<StorageFault>,
}

pub fn front_page(visitor: &Visitor) -> Response {
    let storage_fault = visitor.app.service.storage_fault();
    page(
        "Sign in",
        Front { signed_in: visitor.session.is_some(), typed: String::new(), mistyped: false, storage_fault },
    )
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

pub async fn submit(
    visitor: Visitor,
    headers: HeaderMap,
    form: Result<Form<Submission>, FormRejection>,
) -> Result<Response, Notice> {
    let (app, service) = (&visitor.app, &visitor.app.service);
    app.limits.link_request_from(visitor.seen_at).map_err(Notice::too_fast)?;
    let storage_fault = service.storage_fault();
    let typed = form.map(|form| form.0.email).unwrap_or_default();
    let Ok(email) = typed.parse() else {
        let front = Front { signed_in: false, typed: typed.chars().take(254).collect(), mistyped: true, storage_fault };
        return Ok((StatusCode::BAD_REQUEST, page("Sign in", front)).into_response());
    };
    // Asking twice must leave the first link able to sign this browser in.
    let browser = visitor.browser.unwrap_or_else(|| service.tokens.mint());
    let is_known = cookie::has_signed_in_before(app, &email, &headers);
    app.outbox.request_link(email, browser.hash(), visitor.seen_at, is_known);
    let sent = Sent { lifetime: duration_in_words(service.settings.policy.link_lifetime) };
    let answer = if let Some(storage_fault) = storage_fault {
        let unless = if storage_fault == StorageFault::DiskFull { ", unless that address is an admin's" } else { "" };
        let text = format!(
            "No link was sent{unless}. Networks that are authorized still work. Tell the admin, and try again later."
        );
        Notice::new(StatusCode::SERVICE_UNAVAILABLE, "The server cannot store changes just now", text).into_response()
    } else {
        page("Check your email", sent)
    };
    Ok(([Cookie::Browser.holding(app, browser.reveal())], answer).into_response())
}

/// Who the visitor has shown themselves to be, by a link or through single sign-on.
pub struct Login {
    pub member: Email,
    /// What the confirmation form sends back as proof.
    pub token: String,
    pub signs_in: bool,
    pub by_proxy: bool,
}

/// What the confirmation page can offer.
enum NextStep {
    Offer(String),
    BadAddress(String),
    /// The list `default` is not open to this member.
    ByRequestOnly,
}

impl Login {
    /// A link that is still good, as this visitor presents it.
    fn by_link(visitor: &Visitor, text: &str) -> Result<(Self, TokenHash), LinkFault> {
        let service = &visitor.app.service;
        let hash = service.tokens.check(text).ok_or(LinkFault::Forged)?.hash();
        let link = service.state().usable_link(&hash, now())?.clone();
        let signs_in = link.signs_in(visitor.browser.as_ref().map(Token::hash).as_ref());
        Ok((Self { member: link.member, token: text.into(), signs_in, by_proxy: false }, hash))
    }

    /// An address that cannot be granted still leaves the way in to the admin who must mend that.
    pub fn confirmation(&self, visitor: &Visitor, alert: Option<&'static str>) -> Response {
        let status = if alert.is_some() { StatusCode::CONFLICT } else { StatusCode::OK };
        let (status, title, next_step) = match &visitor.address {
            _ if !self.may_authorize(visitor) => (status, "Sign in", NextStep::ByRequestOnly),
            Ok(address) => {
                (status, TITLE, NextStep::Offer(offer::render(visitor, &self.member, *address, self.signs_in)))
            }
            Err(fault) => (StatusCode::FORBIDDEN, TITLE, NextStep::BadAddress(fault.to_string())),
        };
        let (action, way_out) = match self.by_proxy {
            // The start would only show this page again.
            true => (super::sso::AUTHORIZE, visitor.session.is_some().then_some("/me")),
            false => ("/authorize", Some("/")),
        };
        (status, page(title, Confirm { login: self, next_step, alert, action, way_out })).into_response()
    }

    /// What the form agrees to. The error is the alert with which to show the confirmation again.
    pub fn agreement(&self, visitor: &Visitor, form: &Confirmation) -> Result<(IpAddr, Consent), Option<&'static str>> {
        if !self.may_authorize(visitor) {
            return Err(Some("Nothing was authorized."));
        }
        let Ok(address) = visitor.address else { return Err(None) };
        Ok((address, form.consent_form.check(visitor, &self.member, address, self.signs_in).map_err(Some)?))
    }

    /// The list itself is asked, since someone about to be enrolled is no member yet.
    fn may_authorize(&self, visitor: &Visitor) -> bool {
        visitor.app.service.state().list(&Default::default()).is_ok_and(|list| list.is_open_to(&self.member))
    }

    /// Where signing in alone leads.
    pub fn home(&self, visitor: &Visitor) -> Redirect {
        Redirect::to(if visitor.app.service.settings.policy.admins.contains(&self.member) { "/admin" } else { "/me" })
    }
}

const TITLE: &str = "Authorize this network";

#[derive(TemplateSimple)]
#[template(path = "confirm.stpl")]
struct Confirm<'a> {
    login: &'a Login,
    next_step: NextStep,
    alert: Option<&'static str>,
    action: &'static str,
    way_out: Option<&'static str>,
}

#[derive(Deserialize)]
pub struct LinkQuery {
    token: String,
}

pub async fn confirm(visitor: Visitor, query: Result<Query<LinkQuery>, QueryRejection>) -> Result<Response, Notice> {
    let (login, _) = Login::by_link(&visitor, &query.map_err(|_| LinkFault::Forged)?.token)?;
    Ok(login.confirmation(&visitor, None))
}

#[derive(Deserialize)]
pub struct Confirmation {
    pub token: String,
    pub sign_in_only: Option<String>,
    #[serde(flatten)]
    consent_form: ConsentForm,
}

pub async fn authorize(visitor: Visitor, form: Result<Form<Confirmation>, FormRejection>) -> Result<Response, Notice> {
    let (app, service) = (&visitor.app, &visitor.app.service);
    let Form(form) = form.map_err(|_| LinkFault::Forged)?;
    let (login, hash) = Login::by_link(&visitor, &form.token)?;
    let session = login.signs_in.then(|| service.tokens.mint());
    let cookies = session.iter().flat_map(|session| cookie::signing_in(app, &login.member, session));
    let cookie = AppendHeaders(cookies.collect::<Vec<_>>());
    let session_hash = session.as_ref().map(Token::hash);

    if form.sign_in_only.is_some() {
        if !login.signs_in {
            return Ok(login.confirmation(&visitor, Some("This link cannot sign in this browser.")));
        }
        service.change(visitor.actor(), move |edit| edit.spend_link(&hash, session_hash)).await?;
        return Ok((cookie, login.home(&visitor)).into_response());
    }
    let (address, agreed) = match login.agreement(&visitor, &form) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(login.confirmation(&visitor, alert)),
    };
    let second = agreed.second();
    let spend = move |edit: &mut Edit| {
        let link = edit.spend_link(&hash, session_hash)?;
        agreed.apply(edit, &link.member)
    };
    let done = service.change(visitor.actor(), spend).await?;
    let outcome = Outcome::new(&visitor, address, second, done, login.signs_in).await;
    Ok((cookie, page("Authorized", outcome)).into_response())
}
