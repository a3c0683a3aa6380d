//! From the email form to an authorized address.

use std::net::IpAddr;

use axum::extract::rejection::{FormRejection, QueryRejection};
use axum::extract::{Form, Query};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::offer::{self, Acceptance, Agreed};
use super::progress::Outcome;
use super::render::{Notice, page};
use crate::access::time::duration_in_words;
use crate::access::{Edit, Email, LinkFault, TokenHash};
use crate::clock::now;
use crate::crypto::token::Token;
use crate::service::Trouble;
use crate::web::cookie::{self, Cookie};
use crate::web::visit::Visit;

#[derive(TemplateSimple)]
#[template(path = "front.stpl")]
struct Front {
    signed_in: bool,
    typed: String,
    mistyped: bool,
    trouble: Option<Trouble>,
}

pub fn front_page(visit: &Visit) -> Response {
    let trouble = visit.app.service.storage_trouble();
    page("Sign in", Front { signed_in: visit.session.is_some(), typed: String::new(), mistyped: false, trouble })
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
    visit: Visit,
    headers: HeaderMap,
    form: Result<Form<Submission>, FormRejection>,
) -> Result<Response, Notice> {
    let (app, service) = (&visit.app, &visit.app.service);
    app.limits.link_request_from(visit.seen_at).map_err(Notice::too_fast)?;
    let trouble = service.storage_trouble();
    let typed = form.map(|form| form.0.email).unwrap_or_default();
    let Ok(email) = typed.parse() else {
        let front = Front { signed_in: false, typed: typed.chars().take(254).collect(), mistyped: true, trouble };
        return Ok((StatusCode::BAD_REQUEST, page("Sign in", front)).into_response());
    };
    // Asking twice must leave the first link able to sign this browser in.
    let browser = visit.browser.unwrap_or_else(|| service.tokens.mint());
    let is_known = cookie::has_signed_in_before(app, &email, &headers);
    app.outbox.request_link(email, browser.hash(), visit.seen_at, is_known);
    let sent = Sent { lifetime: duration_in_words(service.settings.policy.link_lifetime) };
    let answer = if let Some(trouble) = trouble {
        let unless = if trouble == Trouble::DiskFull { ", unless that address is an admin's" } else { "" };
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
pub struct Claim {
    pub member: Email,
    /// What the confirmation form sends back as proof.
    pub token: String,
    pub signs_in: bool,
    pub by_proxy: bool,
}

/// What the confirmation page can offer.
enum Prospect {
    Offer(String),
    BadAddress(String),
    /// The list `default` is not open to this member.
    ByRequestOnly,
}

impl Claim {
    /// A link that is still good, as this visitor presents it.
    fn by_link(visit: &Visit, text: &str) -> Result<(Self, TokenHash), LinkFault> {
        let service = &visit.app.service;
        let hash = service.tokens.check(text).ok_or(LinkFault::Forged)?.hash();
        let link = service.state().usable_link(&hash, now())?.clone();
        let signs_in = link.signs_in(visit.browser.as_ref().map(Token::hash).as_ref());
        Ok((Self { member: link.member, token: text.into(), signs_in, by_proxy: false }, hash))
    }

    /// An address that cannot be granted still leaves the way in to the admin who must mend that.
    pub fn confirmation(&self, visit: &Visit, alert: Option<&'static str>) -> Response {
        let status = if alert.is_some() { StatusCode::CONFLICT } else { StatusCode::OK };
        let (status, title, prospect) = match &visit.address {
            _ if !self.may_authorize(visit) => (status, "Sign in", Prospect::ByRequestOnly),
            Ok(address) => {
                (status, TITLE, Prospect::Offer(offer::render(visit, &self.member, *address, self.signs_in)))
            }
            Err(fault) => (StatusCode::FORBIDDEN, TITLE, Prospect::BadAddress(fault.to_string())),
        };
        let (action, way_out) = match self.by_proxy {
            // The start would only show this page again.
            true => (super::sso::AUTHORIZE, visit.session.is_some().then_some("/me")),
            false => ("/authorize", Some("/")),
        };
        (status, page(title, Confirm { claim: self, prospect, alert, action, way_out })).into_response()
    }

    /// What the form agrees to. The error is the alert with which to show the confirmation again.
    pub fn agreement(&self, visit: &Visit, form: &Confirmation) -> Result<(IpAddr, Agreed), Option<&'static str>> {
        if !self.may_authorize(visit) {
            return Err(Some("Nothing was authorized."));
        }
        let Ok(address) = visit.address else { return Err(None) };
        Ok((address, form.acceptance.check(visit, &self.member, address, self.signs_in).map_err(Some)?))
    }

    /// The list itself is asked, since someone about to be enrolled is no member yet.
    fn may_authorize(&self, visit: &Visit) -> bool {
        visit.app.service.state().list(&Default::default()).is_ok_and(|list| list.is_open_to(&self.member))
    }

    /// Where signing in alone leads.
    pub fn home(&self, visit: &Visit) -> Redirect {
        Redirect::to(if visit.app.service.settings.policy.admins.contains(&self.member) { "/admin" } else { "/me" })
    }
}

const TITLE: &str = "Authorize this network";

#[derive(TemplateSimple)]
#[template(path = "confirm.stpl")]
struct Confirm<'a> {
    claim: &'a Claim,
    prospect: Prospect,
    alert: Option<&'static str>,
    action: &'static str,
    way_out: Option<&'static str>,
}

#[derive(Deserialize)]
pub struct Opened {
    token: String,
}

pub async fn confirm(visit: Visit, query: Result<Query<Opened>, QueryRejection>) -> Result<Response, Notice> {
    let (claim, _) = Claim::by_link(&visit, &query.map_err(|_| LinkFault::Forged)?.token)?;
    Ok(claim.confirmation(&visit, None))
}

#[derive(Deserialize)]
pub struct Confirmation {
    pub token: String,
    pub sign_in_only: Option<String>,
    #[serde(flatten)]
    acceptance: Acceptance,
}

pub async fn authorize(visit: Visit, form: Result<Form<Confirmation>, FormRejection>) -> Result<Response, Notice> {
    let (app, service) = (&visit.app, &visit.app.service);
    let Form(form) = form.map_err(|_| LinkFault::Forged)?;
    let (claim, hash) = Claim::by_link(&visit, &form.token)?;
    let session = claim.signs_in.then(|| service.tokens.mint());
    let cookies = session.iter().flat_map(|session| cookie::signing_in(app, &claim.member, session));
    let cookie = AppendHeaders(cookies.collect::<Vec<_>>());
    let session_hash = session.as_ref().map(Token::hash);

    if form.sign_in_only.is_some() {
        if !claim.signs_in {
            return Ok(claim.confirmation(&visit, Some("This link cannot sign in this browser.")));
        }
        service.change(visit.actor(), move |edit| edit.spend_link(&hash, session_hash)).await?;
        return Ok((cookie, claim.home(&visit)).into_response());
    }
    let (address, agreed) = match claim.agreement(&visit, &form) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(claim.confirmation(&visit, alert)),
    };
    let second = agreed.second();
    let spend = move |edit: &mut Edit| {
        let link = edit.spend_link(&hash, session_hash)?;
        agreed.carry_out(edit, &link.member)
    };
    let done = service.change(visit.actor(), spend).await?;
    let outcome = Outcome::new(&visit, address, second, done, claim.signs_in).await;
    Ok((cookie, page("Authorized", outcome)).into_response())
}
