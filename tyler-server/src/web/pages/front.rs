//! The front page, and its form for asking for a link.

use axum::extract::Form;
use axum::extract::rejection::FormRejection;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::language_switch::{come_back_to, preference};
use super::phone::Followed;
use super::render::{Notice, page};
use super::words::{duration, markup, text};
use crate::service::StorageFault;
use crate::web::cookie::{self, Cookie};
use crate::web::visitor::Visitor;

#[derive(TemplateSimple)]
#[template(path = "front.stpl")]
struct Front {
    signed_in: bool,
    /// For a followed phone, whether there is anything to let it in to.
    phone_has_lists: Option<bool>,
    passkey_button: String,
    has_mail: bool,
    takes_codes: bool,
    provider_button: Option<String>,
    typed: String,
    mistyped: bool,
    wrong_code: bool,
    storage_fault: Option<StorageFault>,
}

impl Front {
    fn of(visitor: &Visitor) -> Self {
        let (service, has_mail) = (&visitor.app.service, visitor.has_mail());
        let has_codes = !service.state().recovery_codes.is_empty();
        Self {
            signed_in: visitor.session.is_some(),
            phone_has_lists: Followed::of(visitor).map(|phone| phone.has_lists()),
            passkey_button: super::passkey::sign_in::button(&visitor.app, !has_mail && visitor.app.oidc.is_none()),
            has_mail,
            takes_codes: has_codes || !has_mail,
            provider_button: super::oidc::parts::button(visitor),
            typed: String::new(),
            mistyped: false,
            wrong_code: false,
            storage_fault: service.storage_fault(),
        }
    }

    fn page(self) -> Response {
        come_back_to("/");
        page(&text!("front-title"), self)
    }
}

pub fn show(visitor: &Visitor) -> Response {
    Front::of(visitor).page()
}

/// The same for a code that never was, one that is used, and one that is void.
pub fn wrong_code(visitor: &Visitor) -> Response {
    let front = Front { takes_codes: true, wrong_code: true, ..Front::of(visitor) };
    (StatusCode::FORBIDDEN, front.page()).into_response()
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
    if !visitor.has_mail() {
        return Err(Notice::new(StatusCode::NOT_FOUND, text!("sent-nothing-sent"), text!("front-ask-for-invitation")));
    }
    app.limits.link_request_from(visitor.seen_at).map_err(Notice::too_fast)?;
    let storage_fault = service.storage_fault();
    let typed = form.map(|form| form.0.email).unwrap_or_default();
    let Ok(email) = typed.parse() else {
        let front =
            Front { signed_in: false, typed: typed.chars().take(254).collect(), mistyped: true, ..Front::of(&visitor) };
        return Ok((StatusCode::BAD_REQUEST, front.page()).into_response());
    };
    // Asking twice must leave the first link able to sign this browser in.
    let browser = visitor.browser.unwrap_or_else(|| service.tokens.mint());
    let is_known = cookie::has_signed_in_before(app, &email, &headers);
    app.outbox.request_link(email, browser.hash(), visitor.seen_at, is_known, preference());
    let sent = Sent { lifetime: duration(service.settings.policy.link_lifetime) };
    let answer = if let Some(storage_fault) = storage_fault {
        let text =
            if storage_fault == StorageFault::DiskFull { text!("sent-only-to-admin") } else { text!("sent-to-nobody") };
        Notice::new(StatusCode::SERVICE_UNAVAILABLE, text!("sent-cannot-store"), text).into_response()
    } else {
        page(&text!("sent-title"), sent)
    };
    Ok(([Cookie::Browser.holding(app, browser.reveal())], answer).into_response())
}
