//! Signing in with a passkey.

use axum::Json;
use axum::extract::Form;
use axum::extract::rejection::FormRejection;
use axum::http::StatusCode;
use axum::response::Response;
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::{too_late, verifier};
use crate::clock::now;
use crate::crypto::passkey::{Assertion, Challenge};
use crate::web::app::App;
use crate::web::pages::arrival;
use crate::web::pages::render::Notice;
use crate::web::pages::words::text;
use crate::web::visitor::Visitor;

#[derive(TemplateSimple)]
#[template(path = "passkey/button.stpl")]
struct Button<'a> {
    origin: &'a str,
    is_main: bool,
}

/// Empty until someone has a passkey.
pub fn button(app: &App, is_main: bool) -> String {
    let verifier = app.passkeys.as_ref().filter(|_| app.has_passkeys());
    verifier.and_then(|it| Button { origin: &it.origin, is_main }.render_once().ok()).unwrap_or_default()
}

pub async fn challenge(visitor: Visitor) -> Result<Json<Challenge>, Notice> {
    visitor.app.limits.passkey_try_from(visitor.seen_at).map_err(Notice::too_fast)?;
    verifier(&visitor.app)?.challenge_to_sign_in(now()).map(Json).map_err(|_| too_late())
}

#[derive(Deserialize)]
pub struct Answer {
    ticket: String,
    answer: String,
}

pub async fn answer(visitor: Visitor, form: Result<Form<Answer>, FormRejection>) -> Result<Response, Notice> {
    let (app, verifier) = (&visitor.app, verifier(&visitor.app)?);
    app.limits.passkey_try_from(visitor.seen_at).map_err(Notice::too_fast)?;
    let Form(form) = form.ok().filter(|form| verifier.is_fresh(&form.ticket, now())).ok_or_else(too_late)?;
    // The same for a passkey that never was, one that was removed, and a wrong answer.
    let refused = || {
        let text = if visitor.has_mail() { text!("passkey-refused-mail") } else { text!("passkey-refused-no-mail") };
        Notice::new(StatusCode::FORBIDDEN, text!("passkey-refused"), text)
    };
    let assertion = Assertion::read(&form.answer).map_err(|_| refused())?;
    let passkey = app.service.state().passkeys.get(&assertion.credential_id()).cloned().ok_or_else(refused)?;
    let credential = verifier.check(&passkey, &form.ticket, &assertion, now()).map_err(|fault| {
        tracing::info!("a passkey of {} was refused: {fault}", passkey.member);
        refused()
    })?;
    if !app.service.settings.policy.admins.contains(&passkey.member) {
        app.limits.member_forms.allow(passkey.member.clone()).map_err(Notice::too_fast)?;
    }
    Ok(arrival::sign_in(&visitor, move |edit, session| edit.sign_in_by_passkey(&passkey, credential, session)).await?)
}
