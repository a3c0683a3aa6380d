//! Coming back from the provider.

use axum::Extension;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;

use super::answer::Answer;
use super::attempt::Attempt;
use super::{START_AS_ANOTHER, WithOidc, connect, parts};
use crate::access::oidc::{Account, Cause, Denial, Provider};
use crate::access::{Edit, Session};
use crate::crypto::token::Token;
use crate::outbound::oidc::{Fault, Word};
use crate::web::cookie::Cookie;
use crate::web::oidc::{Oidc, Stage};
use crate::web::pages::language_switch::come_back_to;
use crate::web::pages::render::{Notice, sentence};
use crate::web::pages::words::text;
use crate::web::pages::{HOME, arrival, refusals};
use crate::web::visitor::Visitor;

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
    let connects = attempt.connects.as_ref();
    if let Some(said) = answer.declined() {
        let text = text!("oidc-declined", name = &provider.name);
        let notice = Notice::new(StatusCode::FORBIDDEN, text!("oidc-not-done"), text).for_admin(sentence(&said));
        return Err(with_another_account(&visitor, connects, notice));
    }
    let account = account(&visitor, &oidc, &answer, &attempt).await.map_err(|fault| parts::failed(provider, &fault))?;
    oidc.answered.allow(answer.state).map_err(|_| out_of_date(&visitor, provider))?;
    match connects.zip(visitor.sign_in.as_ref()) {
        Some((token, session)) => ask_to_connect(&visitor, &oidc, token, session, account).await,
        None => sign_in(&visitor, &oidc, account).await,
    }
}

/// Notes a failure of the userinfo endpoint even where this account can do without it, since others cannot.
async fn account(visitor: &Visitor, oidc: &Oidc, answer: &Answer, attempt: &Attempt) -> Result<Account, Fault> {
    let (service, provider) = (&visitor.app.service, oidc.provider());
    let word = async { oidc.client.word(answer.code(provider)?, &attempt.challenge).await }.await;
    oidc.note(Stage::Callback, word.as_ref().map_or_else(Some, |word| word.gap.as_ref()));
    let Word { account, gap } = word?;
    let is_enough = service.state().knows_enough_of(&service.settings.policy, provider, &account);
    gap.filter(|_| !is_enough).map_or(Ok(account), Err)
}

/// The provider would otherwise answer for the same account again.
fn with_another_account(visitor: &Visitor, connects: Option<&Token>, notice: Notice) -> Notice {
    match connects {
        Some(session) => notice.with_remedy(connect::another_account(visitor, session), None),
        None => notice.with_button(text!("oidc-another-account"), START_AS_ANOTHER),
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
        Err(denial) => return Err(deny(visitor, oidc, None, account, denial).await),
    }
    Ok(arrival::sign_in(visitor, move |edit, token| edit.sign_in_by_provider(&provider, &account, token)).await?)
}

async fn ask_to_connect(
    visitor: &Visitor,
    oidc: &Oidc,
    token: &Token,
    session: &Session,
    account: Account,
) -> Result<Response, Notice> {
    let (service, provider) = (&visitor.app.service, oidc.provider());
    let verdict = service.state().check_connectable(&service.settings.policy, provider, &session.member, &account);
    match verdict {
        Ok(()) => Ok(connect::question(visitor, provider, token, session, account)),
        Err(denial) => Err(deny(visitor, oidc, Some(token), account, denial).await),
    }
}

fn notice_of(visitor: &Visitor, provider: &Provider, denial: &Denial) -> Notice {
    let text = match (denial.cause, &denial.email) {
        (Cause::NeedsTie, Some(email)) if parts::mailed_link_signs_in(visitor, email) => {
            text!("oidc-needs-tie-with-mail", name = &provider.name)
        }
        _ => refusals::of_change(&denial.refusal(provider)),
    };
    Notice::new(StatusCode::FORBIDDEN, text!("oidc-not-done"), text)
}

/// A claim that one account lacks may be one that all lack.
fn missing_claim(oidc: &Oidc, cause: Cause) -> Option<Fault> {
    match cause {
        Cause::NoEmail if oidc.client.settings.lacks_email_scope() => Some(Fault::Provider(format!(
            "{} gave no email, and OIDC_SCOPES lacks email; add it",
            oidc.provider().name
        ))),
        Cause::NoEmail | Cause::NoGroups => Some(Fault::doubtful(cause.reason(oidc.provider()))),
        _ => None,
    }
}

/// Does what the denial calls for, and words it.
async fn deny(visitor: &Visitor, oidc: &Oidc, connects: Option<&Token>, account: Account, denial: Denial) -> Notice {
    let (service, provider, cause) = (&visitor.app.service, oidc.provider().clone(), denial.cause);
    // Whoever has left the group has no session to connect from.
    let connects = connects.filter(|_| cause != Cause::Left);
    let mut notice = with_another_account(visitor, connects, notice_of(visitor, &provider, &denial));
    if let Some(fault) = missing_claim(oidc, cause) {
        oidc.note(Stage::Callback, Some(&fault));
        notice = notice.for_admin(format!("{fault}."));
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
