//! From a link to an authorized address.

use std::net::IpAddr;

use axum::extract::rejection::{FormRejection, QueryRejection};
use axum::extract::{Form, Query};
use axum::http::{HeaderName, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::language_switch::come_back_to;
use super::offer::{self, Consent, ConsentForm};
use super::outcome::Outcome;
use super::render::{Notice, named_page};
use super::words::{markup, text};
use crate::access::{Edit, Email, LinkFault, TokenHash, Trust};
use crate::clock::now;
use crate::config::address::AddressFault;
use crate::crypto::token::Token;
use crate::web::app::App;
use crate::web::cookie;
use crate::web::visitor::Visitor;

/// Who the visitor has shown themselves to be.
pub struct Login {
    pub member: Email,
    /// What the confirmation form sends back as proof.
    pub token: String,
    pub signs_in: bool,
    pub proof: Proof,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Proof {
    Link,
    Invitation,
    Proxy,
    RecoveryCode,
    /// They are signed in already, and the token is the form's CSRF value.
    Session,
}

/// What the confirmation page can offer.
enum NextStep {
    Offer(String),
    BadAddress(AddressFault),
    /// They must go to the OpenID provider first.
    Detour(String),
    /// No standing list is open to this member.
    SignInOnly {
        may_ask: bool,
    },
}

impl Login {
    /// A link that is still good, as this visitor presents it.
    fn by_link(visitor: &Visitor, text: &str) -> Result<(Self, TokenHash), Notice> {
        let service = &visitor.app.service;
        let hash = service.tokens.check(text).ok_or(LinkFault::Forged)?.hash();
        let link = service.state().usable_link(&hash, now()).map_err(|fault| dead_link(visitor, fault))?.clone();
        service.state().check_link_suffices(&service.settings.policy, &link)?;
        let proof = if link.is_invitation() { Proof::Invitation } else { Proof::Link };
        let signs_in = link.signs_in(visitor.browser.as_ref().map(Token::hash).as_ref());
        Ok((Self { member: link.member, token: text.into(), signs_in, proof }, hash))
    }

    /// An address that cannot be granted still leaves the way in to the admin who must mend that.
    pub fn confirmation(&self, visitor: &Visitor, alert: Option<String>) -> Response {
        let status = if alert.is_some() { StatusCode::CONFLICT } else { StatusCode::OK };
        let (status, heading, next_step) = match &visitor.address {
            _ if !self.may_authorize(visitor) => {
                let may_ask = visitor.app.service.state().requestable_by(&self.member).next().is_some();
                let is_code = self.proof == Proof::RecoveryCode;
                let heading = if is_code { text!("confirm-code-opens-nothing") } else { text!("confirm-sign-in") };
                (status, heading, NextStep::SignInOnly { may_ask })
            }
            Ok(address) => match super::oidc::parts::detour(visitor, &self.member) {
                Some(detour) => (status, text!("confirm-sign-in"), NextStep::Detour(detour)),
                None => {
                    let offer = offer::render(visitor, &self.member, *address, self.signs_in);
                    (status, text!("confirm-heading"), NextStep::Offer(offer))
                }
            },
            Err(fault) => (StatusCode::FORBIDDEN, text!("address-refused"), NextStep::BadAddress(fault.clone())),
        };
        let (action, way_out) = match self.proof {
            // The start would only show this page again.
            Proof::Proxy => (super::sso::AUTHORIZE, visitor.session.is_some().then_some("/me")),
            Proof::RecoveryCode => (super::recovery::AUTHORIZE, Some("/")),
            Proof::Session => (super::arrival::CONFIRM, None),
            Proof::Link | Proof::Invitation => ("/authorize", Some("/")),
        };
        match self.proof {
            Proof::Link | Proof::Invitation => come_back_to(&format!("/verify?token={}", self.token)),
            Proof::Proxy => come_back_to("/"),
            Proof::Session => come_back_to(super::arrival::CONFIRM),
            Proof::RecoveryCode => {}
        }
        // An admin who tries out an invitation would lose their own sign-in by it.
        let signs_out = visitor
            .session
            .as_ref()
            .map(|(_, holder)| holder)
            .filter(|&holder| self.proof == Proof::Invitation && (*holder != self.member || !visitor.is_invited()));
        let not_you = super::oidc::parts::not_you(visitor).filter(|_| self.proof == Proof::Session);
        let confirm = Confirm { heading: &heading, login: self, next_step, alert, action, way_out, signs_out, not_you };
        (status, named_page(visitor, &heading, confirm)).into_response()
    }

    /// What the form agrees to. The error is the alert with which to show the confirmation again.
    pub fn agreement(&self, visitor: &Visitor, form: &Confirmation) -> Result<(IpAddr, Consent), Option<String>> {
        if !self.may_authorize(visitor) {
            return Err(Some(text!("confirm-nothing-authorized")));
        }
        let Ok(address) = visitor.address else { return Err(None) };
        Ok((address, form.consent_form.check(visitor, &self.member, address, self.signs_in).map_err(Some)?))
    }

    fn may_authorize(&self, visitor: &Visitor) -> bool {
        visitor.app.service.state().may_hold_networks(&self.member)
    }

    /// Where signing in alone leads.
    pub fn home(&self, visitor: &Visitor) -> Redirect {
        let is_admin = visitor.app.service.settings.policy.admins.contains(&self.member);
        Redirect::to(if is_admin && self.proof != Proof::Invitation { "/admin" } else { "/me" })
    }

    fn cookies(&self, app: &App, session: &Token) -> Vec<(HeaderName, String)> {
        let trust = if self.proof == Proof::Invitation { Trust::Invitation } else { Trust::Ordinary };
        cookie::signing_in(app, &self.member, session, trust)
    }
}

/// Without mail nobody can ask the front page for another, and members come back by the link that they were given.
fn dead_link(visitor: &Visitor, fault: LinkFault) -> Notice {
    let text = if visitor.is_invited() {
        text!("link-signed-in-already")
    } else if !visitor.has_mail() {
        text!("link-ask-for-invitation")
    } else {
        return fault.into();
    };
    Notice::from(fault).with_status(StatusCode::GONE).with_text(text)
}

#[derive(TemplateSimple)]
#[template(path = "confirm.stpl")]
struct Confirm<'a> {
    heading: &'a str,
    login: &'a Login,
    next_step: NextStep,
    alert: Option<String>,
    action: &'static str,
    way_out: Option<&'static str>,
    signs_out: Option<&'a Email>,
    not_you: Option<String>,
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
    let cookies = session.iter().flat_map(|session| login.cookies(app, session));
    let cookie = AppendHeaders(cookies.collect::<Vec<_>>());
    let (session_hash, phone) = (session.as_ref().map(Token::hash), visitor.phone.as_ref().map(Token::hash));
    let preference = super::language_switch::preference();
    let spend_link = move |edit: &mut Edit| {
        let link = edit.spend_link(&hash, session_hash.clone())?;
        edit.note_phone_session(phone.as_ref(), &link.member, session_hash.as_ref());
        edit.note_language(&link.member, preference);
        Ok(link)
    };

    if form.sign_in_only.is_some() {
        if !login.signs_in {
            return Ok(login.confirmation(&visitor, Some(text!("confirm-link-cannot-sign-in"))));
        }
        service.change(visitor.actor(), spend_link).await?;
        return Ok((cookie, login.home(&visitor)).into_response());
    }
    let (address, agreed) = match login.agreement(&visitor, &form) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(login.confirmation(&visitor, alert)),
    };
    let second = agreed.second();
    let spend = move |edit: &mut Edit| {
        let link = spend_link(edit)?;
        agreed.apply(edit, &link.member)
    };
    let done = service.change(visitor.actor(), spend).await?;
    let mut outcome = Outcome::new(&visitor, address, second, done, session.as_ref()).await;
    outcome.is_invited = login.proof == Proof::Invitation;
    Ok((cookie, outcome.page(&visitor)).into_response())
}
