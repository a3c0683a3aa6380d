//! Notices that lead to the provider, and what other members' pages show of it.

use axum::http::StatusCode;
use sailfish::TemplateSimple;

use super::START;
use crate::access::oidc::{Provider, provider_wanted_by};
use crate::access::time::Seconds;
use crate::access::{Email, Refusal};
use crate::clock::now;
use crate::outbound::oidc::Fault;
use crate::web::pages::refusals;
use crate::web::pages::render::{Notice, sentence};
use crate::web::pages::signed_in::SignedIn;
use crate::web::pages::words::{Markup, duration, markup, text};
use crate::web::visitor::Visitor;

#[derive(TemplateSimple)]
#[template(path = "oidc/button.stpl")]
struct Button<'a> {
    /// None if the provider is not the remedy, and there is only the reason.
    name: Option<&'a str>,
    /// Why they must press it.
    reason: Option<String>,
}

fn name(visitor: &Visitor) -> Option<&str> {
    Some(&visitor.app.oidc.as_ref()?.provider().name)
}

/// For the front page.
pub fn button(visitor: &Visitor) -> Option<String> {
    Button { name: Some(name(visitor)?), reason: None }.render_once().ok()
}

#[derive(TemplateSimple)]
#[template(path = "oidc/not_you.stpl")]
struct NotYou {}

/// For a sign-in at the provider, which may have answered for whoever last used the browser.
pub fn not_you(visitor: &Visitor) -> Option<String> {
    visitor.sign_in.as_ref().filter(|session| session.began_at_provider())?;
    NotYou {}.render_once().ok()
}

/// For a group member who needs the provider's word before they can authorize a network.
pub fn detour(visitor: &Visitor, member: &Email) -> Option<String> {
    let service = &visitor.app.service;
    let refusal = service.state().check_recently_in_group(&service.settings.policy, member, now()).err()?;
    Button { name: provider_wanted_by(&refusal), reason: Some(refusals::of_change(&refusal)) }.render_once().ok()
}

/// None unless signing in at the provider is the remedy.
pub fn notice_of(refusal: &Refusal) -> Option<Notice> {
    let name = provider_wanted_by(refusal)?;
    let heading = text!("oidc-sign-in", name = name);
    Some(with_way_to(name, Notice::new(StatusCode::FORBIDDEN, heading, refusals::of_change(refusal))))
}

pub(super) fn with_way_to(name: &str, notice: Notice) -> Notice {
    notice.with_button(text!("oidc-sign-in", name = name), START)
}

pub(super) fn failed(provider: &Provider, fault: &Fault) -> Notice {
    let status = if matches!(fault, Fault::Provider(_)) { StatusCode::BAD_GATEWAY } else { StatusCode::BAD_REQUEST };
    Notice::new(status, text!("oidc-not-done"), text!("oidc-failed", name = &provider.name))
        .for_admin(sentence(&fault.to_string()))
}

pub(super) fn mailed_link_signs_in(visitor: &Visitor, email: &Email) -> bool {
    let (state, policy) = (visitor.app.service.state(), &visitor.app.service.settings.policy);
    policy.has_mail && state.members.contains_key(email) && state.last_in_group(policy, email).is_none()
}

/// Why a session that rests on the provider's email is a member's and no more.
pub fn tied_by_email(who: &SignedIn) -> String {
    let name = name(who).unwrap_or("OpenID Connect");
    if mailed_link_signs_in(who, &who.member) {
        text!("oidc-tied-by-email-with-mail", name = name)
    } else {
        text!("oidc-tied-by-email", name = name)
    }
}

/// The result page's advice, for a member who needs no link to come back.
pub struct Advice {
    name: String,
    is_tied: bool,
}

impl Advice {
    pub fn for_member(visitor: &Visitor, member: &Email) -> Option<Self> {
        let (name, policy) = (name(visitor)?.into(), &visitor.app.service.settings.policy);
        let state = visitor.app.service.state();
        let is_tied = state.tie_of(policy, member).is_some();
        (is_tied || !(policy.has_mail || state.is_admin_or_approver(policy, member))).then_some(Self { name, is_tied })
    }

    pub fn other_device(&self) -> Markup {
        if self.is_tied {
            markup!("oidc-other-device", name = &self.name)
        } else {
            markup!("oidc-other-device-or-invitation", name = &self.name)
        }
    }

    pub fn sign_in_ends(&self, lifetime: Seconds) -> Markup {
        markup!("oidc-sign-in-ends", name = &self.name, duration = duration(lifetime))
    }
}
