//! Coming back from the provider.

use axum::Extension;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;
use tyler_spec::quoted;

use super::attempt::Attempt;
use super::{WithOidc, parts};
use crate::access::oidc::{Account, Cause, Denial, Provider};
use crate::access::{Actor, Edit, Email};
use crate::crypto::token::Token;
use crate::outbound::oidc::Fault;
use crate::web::cookie::{Cookie, Flash};
use crate::web::oidc::{Oidc, Stage};
use crate::web::pages::language_switch::come_back_to;
use crate::web::pages::render::{Notice, sentence};
use crate::web::pages::words::text;
use crate::web::pages::{HOME, arrival, refusals};
use crate::web::visitor::Visitor;

/// In bytes.
const MAX_CODE: usize = 8192;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Answer {
    state: String,
    code: String,
    iss: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

pub async fn arrive(
    visitor: Visitor,
    Extension(oidc): WithOidc,
    headers: HeaderMap,
    query: Result<Query<Answer>, QueryRejection>,
) -> Result<Response, Notice> {
    // This page's own address holds the code, and is good once.
    come_back_to("/");
    oidc.step_from(visitor.seen_at).map_err(Notice::too_fast)?;
    let (provider, answer) = (oidc.provider(), query.map(|query| query.0).unwrap_or_default());
    let browser = Cookie::Oidc.token(&visitor.app, &headers);
    let attempt = browser.and_then(|browser| Attempt::resume(&visitor, &browser, &answer.state));
    let attempt =
        attempt.filter(|_| !oidc.answered.is_spent(&answer.state)).ok_or_else(|| out_of_date(&visitor, provider))?;
    let account = oidc.client.account(answer.code(provider)?, &attempt.challenge).await;
    oidc.note(Stage::Callback, &account);
    let account = account.map_err(|fault| parts::failed(provider, &fault))?;
    oidc.answered.allow(answer.state).map_err(|_| out_of_date(&visitor, provider))?;
    match attempt.connects.as_ref().zip(visitor.session.as_ref()) {
        Some((session, (_, member))) => connect(&visitor, &oidc, session, member, account).await,
        None => sign_in(&visitor, &oidc, account).await,
    }
}

impl Answer {
    fn code(&self, provider: &Provider) -> Result<&str, Notice> {
        let failed = |why: String| Err(parts::failed(provider, &Fault::Attempt(why)));
        if let Some(other) = self.iss.as_ref().filter(|named| **named != provider.issuer) {
            return failed(format!("the answer is from the issuer {}; check OIDC_ISSUER", quoted(other)));
        }
        let Some(error) = &self.error else {
            return match self.code.len() {
                0 => failed("the answer has no code; let this client use the authorization code flow".into()),
                1..=MAX_CODE => Ok(&self.code),
                _ => failed(format!("the code exceeds {MAX_CODE} bytes; have the provider issue shorter ones")),
            };
        };
        let description = self.error_description.as_ref().map(|text| format!(": {}", quoted(text)));
        let said = format!("the provider answered {}{}", quoted(error), description.unwrap_or_default());
        if error != "access_denied" {
            return failed(format!("{said}; check OIDC_SCOPES, and this client's settings at the provider"));
        }
        let text = text!("oidc-declined", name = &provider.name);
        Err(Notice::new(StatusCode::FORBIDDEN, text!("oidc-not-done"), text).for_admin(sentence(&said)))
    }
}

/// Going back in the browser's history leads here too.
fn out_of_date(visitor: &Visitor, Provider { name, .. }: &Provider) -> Notice {
    let notice = Notice::new(StatusCode::BAD_REQUEST, text!("oidc-out-of-date"), text!("oidc-out-of-date-text"));
    match visitor.session {
        Some(_) => notice.with_button(text!("front-to-networks"), HOME),
        None => parts::with_way_to(name, notice),
    }
}

async fn sign_in(visitor: &Visitor, oidc: &Oidc, account: Account) -> Result<Response, Notice> {
    let (service, provider) = (&visitor.app.service, oidc.provider().clone());
    let member = service.state().member_behind(&service.settings.policy, &provider, &account);
    match member {
        Ok(member) => oidc.forget_denial(&member),
        Err(denial) => return Err(deny(visitor, oidc, account, denial).await),
    }
    Ok(arrival::sign_in(visitor, move |edit, token| edit.sign_in_by_provider(&provider, &account, token)).await?)
}

async fn connect(
    visitor: &Visitor,
    oidc: &Oidc,
    session: &Token,
    member: &Email,
    account: Account,
) -> Result<Response, Notice> {
    let (service, provider, hash) = (&visitor.app.service, oidc.provider().clone(), session.hash());
    let verdict = service.state().check_connectable(&service.settings.policy, &provider, member, &account);
    if let Err(denial) = verdict {
        return Err(deny(visitor, oidc, account, denial).await);
    }
    let done = text!("oidc-connected", name = &provider.name);
    service
        .change(Actor::member(member, visitor.seen_at), move |edit| edit.connect(&provider, &hash, &account))
        .await?;
    oidc.forget_denial(member);
    Ok(([Flash::header(&visitor.app, session, &done)], Redirect::to(HOME)).into_response())
}

/// Does what the denial calls for, and words it.
async fn deny(visitor: &Visitor, oidc: &Oidc, account: Account, denial: Denial) -> Notice {
    let (service, provider, cause) = (&visitor.app.service, oidc.provider().clone(), denial.cause);
    let text = refusals::of_change(&denial.refusal(&provider));
    let mut notice = Notice::new(StatusCode::FORBIDDEN, text!("oidc-not-done"), text);
    if matches!(cause, Cause::NoEmail | Cause::NoGroups) {
        notice = notice.for_admin(format!("{}.", cause.reason(&provider)));
    }
    let Some(email) = denial.email else { return notice };
    oidc.note_denial(&email, cause);
    let is_member = service.state().members.contains_key(&email);
    if cause == Cause::Left {
        return super::group::remove_leaver(visitor, provider, account).await.map_or_else(Notice::from, |()| notice);
    }
    if is_member && oidc.audited_denials.allow(email.clone()).is_ok() {
        let record = move |edit: &mut Edit| {
            edit.note_denial(&provider, &email, cause);
            Ok(())
        };
        // A failure is logged where it happens, and the answer is the same.
        _ = service.change(visitor.actor(), record).await;
    }
    notice
}
