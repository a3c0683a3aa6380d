//! From a recovery code to an authorized address. The code travels only in forms, never in a URL.

use axum::Router;
use axum::extract::Form;
use axum::extract::rejection::FormRejection;
use axum::response::{Redirect, Response};
use axum::routing::get;
use serde::Deserialize;

use super::front;
use super::link::{Confirmation, Login, Proof};
use super::outcome::Outcome;
use super::render::Notice;
use super::words::text;
use crate::access::{Edit, TokenHash};
use crate::crypto::recovery_code::Code;
use crate::web::app::App;
use crate::web::visitor::Visitor;

pub const AUTHORIZE: &str = "/recover/authorize";

pub fn routes() -> Router<App> {
    // A phone that brings an old tab back asks for its address again.
    let to_the_start = || get(async || Redirect::to("/"));
    Router::new().route("/recover", to_the_start().post(confirm)).route(AUTHORIZE, to_the_start().post(authorize))
}

/// None unless the code is good. Both forms count towards the limit, since either tells that.
fn login(visitor: &Visitor, typed: &str) -> Result<Option<(Login, TokenHash)>, Notice> {
    visitor.app.limits.recovery_try_from(visitor.seen_at).map_err(Notice::too_fast)?;
    let service = &visitor.app.service;
    Ok(Code::read(typed).and_then(|code| {
        let hash = code.hash();
        let member = service.state().usable_recovery_code(&service.settings.policy, &hash)?.member.clone();
        Some((Login { member, token: code.reveal(), signs_in: false, proof: Proof::RecoveryCode }, hash))
    }))
}

#[derive(Deserialize)]
struct Typed {
    code: String,
}

async fn confirm(visitor: Visitor, form: Result<Form<Typed>, FormRejection>) -> Result<Response, Notice> {
    Ok(match login(&visitor, &form.map(|form| form.0.code).unwrap_or_default())? {
        Some((login, _)) => login.confirmation(&visitor, None),
        None => front::wrong_code(&visitor),
    })
}

async fn authorize(visitor: Visitor, form: Result<Form<Confirmation>, FormRejection>) -> Result<Response, Notice> {
    let Ok(Form(form)) = form else { return Ok(front::wrong_code(&visitor)) };
    let Some((login, hash)) = login(&visitor, &form.token)? else { return Ok(front::wrong_code(&visitor)) };
    if form.sign_in_only.is_some() {
        return Ok(login.confirmation(&visitor, Some(text!("confirm-code-cannot-sign-in"))));
    }
    let (address, agreed) = match login.agreement(&visitor, &form) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok(login.confirmation(&visitor, alert)),
    };
    let second = agreed.second();
    let preference = super::language_switch::preference();
    // One edit, so a grant that is refused leaves the code unspent.
    let spend = move |edit: &mut Edit| {
        edit.note_language(&login.member, preference);
        Ok((edit.spend_recovery_code(&hash)?, agreed.apply(edit, &login.member)?))
    };
    let (codes_left, done) = visitor.app.service.change(visitor.actor(), spend).await?;
    let mut outcome = Outcome::new(&visitor, address, second, done, None).await;
    outcome.codes_left = Some(codes_left);
    Ok(outcome.page(&visitor))
}
