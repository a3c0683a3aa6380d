//! A member's own tie, on their page.

use axum::Extension;
use axum::response::{IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;

use super::{WithOidc, parts};
use crate::access::oidc::Tie;
use crate::access::{Email, State, Trust};
use crate::clock::now;
use crate::web::cookie::Cookie;
use crate::web::pages::HOME;
use crate::web::pages::render::Notice;
use crate::web::pages::signed_in::SignedIn;
use crate::web::pages::when::relative;
use crate::web::pages::words::{markup, text};

#[derive(TemplateSimple)]
#[template(path = "oidc/own.stpl")]
struct Section<'a> {
    csrf: String,
    name: &'a str,
    tie: Option<Tie>,
    /// Whether connecting again would let the provider open the panel or approvals.
    may_raise: bool,
    may_disconnect: bool,
    is_by_group: bool,
    /// For a member who is shown no confirmation, which has it for the others.
    not_you: Option<String>,
}

pub fn section(who: &SignedIn) -> String {
    let (Some(oidc), policy) = (&who.app.oidc, &who.app.service.settings.policy) else { return String::new() };
    let (state, trust) = (who.app.service.state(), who.record.trust_for_a_tie());
    let (tie, is_by_group) = (state.tie_of(policy, &who.member), state.last_in_group(policy, &who.member).is_some());
    let section = Section {
        csrf: who.csrf_field(),
        name: &oidc.provider().name,
        may_raise: trust == Trust::Ordinary
            && tie.is_some_and(|tie| tie.trust < trust)
            && state.is_admin_or_approver(policy, &who.member),
        may_disconnect: !is_by_group && tie.is_some_and(|tie| tie.trust <= trust),
        tie: tie.cloned(),
        is_by_group: is_by_group && policy.member_group().is_some(),
        not_you: parts::not_you(who).filter(|_| !state.may_hold_networks(&who.member)),
    };
    section.render_once().unwrap_or_default()
}

/// What becomes of the member's things when their tie ends.
pub(super) fn what_ends(state: &State, member: &Email, name: &str) -> String {
    let labels: Vec<&str> =
        state.passkeys_resting_on_tie(member).iter().map(|passkey| passkey.label.as_str()).collect();
    let passkeys = (!labels.is_empty()).then(|| text!("oidc-disconnect-passkeys", passkeys = labels.join(", ")));
    let sentences =
        [Some(text!("oidc-disconnect-effect", name = name)), passkeys, Some(text!("oidc-disconnect-stays"))];
    sentences.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

/// After a change of the tie, which may have ended this session.
pub(super) fn go_on(who: &SignedIn, done: &str) -> Response {
    if who.app.service.state().session(&who.session.hash(), now()).is_none() {
        return ([Cookie::Session.cleared(&who.app)], Redirect::to("/")).into_response();
    }
    who.redirect(HOME, done)
}

fn effect_of_disconnecting(who: &SignedIn, name: &str) -> String {
    let (state, policy) = (who.app.service.state(), &who.app.service.settings.policy);
    let ends = what_ends(&state, &who.member, name);
    if state.is_admin_or_approver(policy, &who.member) {
        return ends;
    }
    format!("{ends} {}", text!("oidc-disconnect-again", name = name, email = who.member.as_str()))
}

pub async fn disconnect(who: SignedIn, Extension(oidc): WithOidc) -> Result<Response, Notice> {
    let (provider, name, session) = (oidc.provider().clone(), &oidc.provider().name, who.session.hash());
    let (heading, effect) = (text!("oidc-disconnect-question", name = name), effect_of_disconnecting(&who, name));
    if let Some(question) = who.ask_first(&heading, &effect, &text!("oidc-disconnect"), HOME) {
        return Ok(question);
    }
    who.change(move |edit| edit.disconnect_own(&provider, &session)).await?;
    Ok(go_on(&who, &text!("oidc-disconnected", name = name)))
}
