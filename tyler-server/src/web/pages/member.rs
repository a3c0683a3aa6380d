//! A signed-in member's own page: their networks, and a list of their devices.

use std::collections::BTreeMap;

use axum::Router;
use axum::extract::{Form, Path};
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::HOME;
use super::devices::DeviceState;
use super::offer::{self, ConsentForm};
use super::outcome::Outcome;
use super::phone::{self, Followed};
use super::progress::{Progress, View};
use super::render::Notice;
use super::signed_in::SignedIn;
use super::tiles;
use super::when::{relative, relative_text, span, until};
use super::words::{Markup, markup, text};
use crate::access::usage::{Activity, ShownUse};
use crate::access::{Grant, Id};
use crate::config::address::AddressFault;
use crate::crypto::token::Token;
use crate::web::app::App;
use crate::web::cookie::Cookie;
use crate::web::visitor::Visitor;

pub fn routes() -> Router<App> {
    Router::new()
        .route(HOME, get(show))
        .route("/me/authorize", post(authorize))
        .route("/me/networks/{id}/renew", post(renew))
        .route("/me/networks/{id}/label", post(label))
        .route("/me/networks/{id}/remove", post(remove))
        .route("/me/sign-out", post(sign_out))
}

/// Where the member stands on the network they are using.
enum CurrentNetwork {
    /// With whether it is open.
    Held(String),
    Offered(String),
    Refused(AddressFault),
    /// No standing list is open to them.
    NoList,
}

#[derive(TemplateSimple)]
#[template(path = "home.stpl")]
struct Home {
    csrf: String,
    alert: Option<String>,
    /// Empty unless it is followed.
    this_phone: String,
    phones: String,
    may_ask: bool,
    /// For a group member who must go to the OpenID provider first.
    detour: Option<String>,
    tiles: String,
    address: std::net::IpAddr,
    here: CurrentNetwork,
    networks: Vec<Grant>,
    /// By the id of each network.
    usage: BTreeMap<Id, ShownUse>,
    cap: usize,
    devices: Vec<DeviceState>,
    ways_in: String,
}

/// Someone who may use no standing list, but may ask for another, has the requests as their first page, unless they
/// have something here to remove.
pub fn only_asks(who: &SignedIn) -> bool {
    let (state, member) = (who.app.service.state(), &who.member);
    let has_a_use = state.may_hold_networks(member)
        || state.networks_of(member).next().is_some()
        || state.devices_of(member).next().is_some()
        || state.phones_of(member).next().is_some();
    !has_a_use && state.requestable_by(member).next().is_some()
}

/// The sections on how they sign in.
pub fn ways_in(who: &SignedIn) -> String {
    super::passkey::own::section(who) + &super::oidc::member::section(who)
}

async fn show(visitor: Visitor, who: Result<SignedIn, Response>) -> Response {
    match who {
        Ok(who) if only_asks(&who) => Redirect::to(super::requests::REQUESTS).into_response(),
        Ok(who) => home(&who, None),
        Err(to_sign_in) => Followed::of(&visitor).map_or(to_sign_in, |phone| phone.page()),
    }
}

fn home(who: &SignedIn, alert: Option<String>) -> Response {
    let (service, member) = (&who.app.service, &who.member);
    let state = service.state();
    let networks: Vec<Grant> = state.networks_of(member).cloned().collect();
    let devices = state.devices_of(member).map(|device| DeviceState::of(device, &state, &service.settings)).collect();
    let usage = networks.iter().map(|grant| grant.id).zip(service.shown_use(&state, &networks)).collect();
    let (tiles, has_lists) = (tiles::render(&state, member), state.may_hold_networks(member));
    let may_ask = state.requestable_by(member).next().is_some();
    drop(state);
    let [this_phone, phones] = phone::sections(who);
    let here = match &who.address {
        _ if !has_lists => CurrentNetwork::NoList,
        Ok(address) => match networks.iter().find(|grant| grant.cidr.contains(*address)) {
            Some(grant) => CurrentNetwork::Held(Progress::of_grant(service, grant, View::Home).html()),
            None => CurrentNetwork::Offered(offer::render(who, member, *address, true)),
        },
        Err(fault) => CurrentNetwork::Refused(fault.clone()),
    };
    super::language_switch::come_back_to(HOME);
    let cap = service.settings.policy.max_networks;
    who.page(
        &text!("home-title"),
        Home {
            csrf: who.csrf_field(),
            alert,
            this_phone,
            phones,
            may_ask,
            detour: super::oidc::parts::detour(who, member),
            tiles,
            address: who.seen_at,
            here,
            networks,
            usage,
            cap,
            devices,
            ways_in: ways_in(who),
        },
    )
}

fn in_words(activity: Activity) -> String {
    match activity {
        Activity::Today => text!("use-today"),
        Activity::NotFor(time) => text!("use-not-for", span = span(time)),
        Activity::NotIn(time) => text!("use-not-in", span = span(time)),
        Activity::Seen(time) => text!("use-seen", span = span(time)),
    }
}

async fn authorize(who: SignedIn, Form(consent_form): Form<ConsentForm>) -> Result<Response, Notice> {
    let (address, member) = (who.address.clone()?, who.member.clone());
    let agreed = match consent_form.check(&who, &member, address, true) {
        Ok(agreed) => agreed,
        Err(alert) => return Ok((StatusCode::CONFLICT, home(&who, Some(alert))).into_response()),
    };
    let second = agreed.second();
    let preference = super::language_switch::preference();
    let done = who.change(move |edit| agreed.apply(edit, &member).inspect(|_| edit.note_language(&member, preference)));
    let done = done.await?;
    Ok(who.page(&text!("result-title"), Outcome::new(&who, address, second, done, Some(&who.session)).await))
}

async fn renew(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let member = who.member.clone();
    let grant = who.change(move |edit| edit.renew_network(&member, id)).await?;
    let when = grant.ends_at.map(relative_text).unwrap_or_default();
    Ok(who.redirect(HOME, &text!("home-renewed", name = grant.name(), when = when)))
}

async fn label(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let (member, label) = (who.member.clone(), who.value("label"));
    who.change(move |edit| edit.label_network(&member, id, &label)).await?;
    Ok(who.redirect(HOME, &text!("home-saved")))
}

async fn remove(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let name = who.app.service.state().grants_of(&who.member).find(|grant| grant.id == id).map(Grant::name);
    let (text, button) = (text!("home-remove-text"), text!("home-remove"));
    let heading = name.map(|name| text!("home-remove-heading", name = name));
    if let Some(question) = heading.and_then(|heading| who.ask_first(&heading, &text, &button, HOME)) {
        return Ok(question);
    }
    let member = who.member.clone();
    let grant = who.change(move |edit| edit.give_up(&member, id)).await?;
    Ok(who.redirect(HOME, &text!("home-removed", name = grant.name())))
}

async fn sign_out(who: SignedIn) -> Result<Response, Notice> {
    let (session, phone) = (who.session.hash(), who.phone.as_ref().map(Token::hash));
    who.change(move |edit| {
        edit.stop_browser(&session, phone.as_ref());
        edit.sign_out(&session);
        Ok(())
    })
    .await?;
    let cookies = [Cookie::Session].into_iter().chain(who.phone.as_ref().map(|_| Cookie::Phone));
    Ok((AppendHeaders(cookies.map(|cookie| cookie.cleared(&who.app))), Redirect::to("/")).into_response())
}
