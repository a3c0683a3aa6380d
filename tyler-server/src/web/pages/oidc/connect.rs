//! Asking a member whether the account that the provider answered for is the one to connect.
//!
//! The provider may answer for whoever last used the browser. The account waits in a ticket that is sealed with the
//! session, so the server stores nothing until the member agrees.

use axum::Extension;
use axum::http::StatusCode;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sailfish::TemplateSimple;

use super::{WithOidc, member};
use crate::access::oidc::{Account, Provider};
use crate::access::{Email, Session, Trust};
use crate::clock::now;
use crate::crypto::token::Token;
use crate::web::oidc::QUESTION_LIFETIME;
use crate::web::pages::HOME;
use crate::web::pages::render::{Notice, named_page};
use crate::web::pages::signed_in::{SignedIn, csrf_field, field};
use crate::web::pages::words::{markup, text};
use crate::web::visitor::Visitor;

#[derive(TemplateSimple)]
#[template(path = "oidc/connect.stpl")]
struct Question<'a> {
    csrf: String,
    name: &'a str,
    account: &'a str,
    member: &'a str,
    warnings: Vec<String>,
    ticket: String,
}

#[derive(TemplateSimple)]
#[template(path = "oidc/connect_another.stpl")]
struct AnotherAccount {
    csrf: String,
}

/// For a notice that refuses the account.
pub fn another_account(visitor: &Visitor, session: &Token) -> String {
    AnotherAccount { csrf: csrf_field(&visitor.app, session) }.render_once().unwrap_or_default()
}

pub fn question(
    visitor: &Visitor,
    provider: &Provider,
    token: &Token,
    session: &Session,
    account: Account,
) -> Response {
    let question = Question {
        csrf: csrf_field(&visitor.app, token),
        name: &provider.name,
        account: account.email.as_ref().map_or(&account.subject, Email::as_str),
        member: session.member.as_str(),
        warnings: warnings(visitor, provider, session, &account),
        ticket: ticket(visitor, provider, token, account.clone()),
    };
    named_page(visitor, &text!("oidc-connect", name = &provider.name), question)
}

fn warnings(visitor: &Visitor, Provider { name, .. }: &Provider, session: &Session, account: &Account) -> Vec<String> {
    let (state, policy, member) = (visitor.app.service.state(), &visitor.app.service.settings.policy, &session.member);
    let old = state.tie_of(policy, member);
    let address = match &account.email {
        None => Some(text!("oidc-connect-no-email", name = name)),
        Some(email) => (email != member).then(|| text!("oidc-connect-other-email")),
    };
    let is_unverified = account.email.is_some() && !account.is_email_verified;
    let has_rights = state.is_admin_or_approver(policy, member)
        && session.trust_for_a_tie() == Trust::Ordinary
        && !policy.needs_admin_passkey;
    let replaced = old.filter(|old| old.subject != account.subject).map(|old| {
        let replaces = text!("oidc-connect-replaces", account = old.account_name());
        format!("{replaces} {}", member::what_ends(&state, member, name))
    });
    let unverified = is_unverified.then(|| text!("oidc-connect-unverified", name = name));
    [address, unverified, has_rights.then(|| text!("oidc-connect-rights")), replaced].into_iter().flatten().collect()
}

/// The question says which account would be replaced, so it holds only while that one is connected.
fn purpose(visitor: &Visitor, provider: &Provider, session: &Token) -> String {
    let (state, policy) = (visitor.app.service.state(), &visitor.app.service.settings.policy);
    let tie = visitor.session.as_ref().and_then(|(_, member)| state.tie_of(policy, member));
    format!("oidc connect {} {} {}", session.reveal(), provider.issuer, tie.map_or("", |tie| &tie.subject))
}

fn ticket(visitor: &Visitor, provider: &Provider, session: &Token, mut account: Account) -> String {
    // Someone's groups may be more than a form holds.
    if let Some(groups) = &mut account.groups {
        groups.retain(|group| Some(group) == provider.member_group.as_ref());
    }
    let claim = URL_SAFE_NO_PAD.encode(serde_json::to_vec(&account).unwrap_or_default());
    visitor.app.service.tokens.ticket(&purpose(visitor, provider, session), &claim, now() + QUESTION_LIFETIME)
}

fn account_in_ticket(who: &SignedIn, provider: &Provider) -> Option<Account> {
    let claim = who.app.service.tokens.redeem(&purpose(who, provider, &who.session), field(who, "ticket"), now())?;
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claim).ok()?).ok()
}

pub async fn confirm(who: SignedIn, Extension(oidc): WithOidc) -> Result<Response, Notice> {
    let (provider, name, session) = (oidc.provider().clone(), &oidc.provider().name, who.session.hash());
    let account = account_in_ticket(&who, &provider).ok_or_else(|| {
        Notice::new(StatusCode::BAD_REQUEST, text!("oidc-not-done"), text!("oidc-connect-late", name = name))
            .with_button(text!("front-to-networks"), HOME)
    })?;
    who.change(move |edit| edit.connect(&provider, &session, &account)).await?;
    oidc.forget_denial(&who.member);
    Ok(member::go_on(&who, &text!("oidc-connected", name = name)))
}
