//! A member's own tie, on their page.

use axum::Extension;
use axum::response::{IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;

use super::WithOidc;
use crate::access::Trust;
use crate::access::oidc::Tie;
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
        is_by_group,
    };
    section.render_once().unwrap_or_default()
}

pub async fn disconnect(who: SignedIn, Extension(oidc): WithOidc) -> Result<Response, Notice> {
    let (provider, name, session) = (oidc.provider().clone(), &oidc.provider().name, who.session.hash());
    let (heading, effect) =
        (text!("oidc-disconnect-question", name = name), text!("oidc-disconnect-effect", name = name));
    if let Some(question) = who.ask_first(&heading, &effect, &text!("oidc-disconnect"), HOME) {
        return Ok(question);
    }
    who.change(move |edit| edit.disconnect_own(&provider, &session)).await?;
    if who.record.by_provider {
        return Ok(([Cookie::Session.cleared(&who.app)], Redirect::to("/")).into_response());
    }
    Ok(who.redirect(HOME, &text!("oidc-disconnected", name = name)))
}
