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
use super::phone::{self, Followed};
use super::progress::Outcome;
use super::render::Notice;
use super::signed_in::SignedIn;
use crate::access::time::{date, date_and_time};
use crate::access::usage::ShownUse;
use crate::access::{Grant, Id};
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
    Held,
    Offered(String),
    Refused(String),
}

#[derive(TemplateSimple)]
#[template(path = "home.stpl")]
struct Home {
    csrf: String,
    alert: Option<&'static str>,
    /// Empty unless it is followed.
    this_phone: String,
    phones: String,
    address: std::net::IpAddr,
    here: CurrentNetwork,
    networks: Vec<Grant>,
    /// By the id of each network.
    usage: BTreeMap<Id, ShownUse>,
    cap: usize,
    devices: Vec<DeviceState>,
}

/// Someone who may not use `default` has no networks, only requests.
async fn show(visitor: Visitor, who: Result<SignedIn, Response>) -> Response {
    let who = match who {
        Ok(who) => who,
        Err(to_sign_in) => return Followed::of(&visitor).map_or(to_sign_in, |phone| phone.page()),
    };
    if offer::is_open_to(&who, &who.member) {
        home(&who, None)
    } else {
        Redirect::to(super::requests::REQUESTS).into_response()
    }
}

fn home(who: &SignedIn, alert: Option<&'static str>) -> Response {
    let (service, member) = (&who.app.service, &who.member);
    let state = service.state();
    let networks: Vec<Grant> = state.networks_of(member).cloned().collect();
    let devices = state.devices_of(member).map(|device| DeviceState::of(device, &state, &service.settings)).collect();
    let usage = networks.iter().map(|grant| grant.id).zip(service.shown_use(&state, &networks)).collect();
    drop(state);
    let [this_phone, phones] = phone::sections(who);
    let here = match &who.address {
        Ok(address) if networks.iter().any(|grant| grant.cidr.contains(*address)) => CurrentNetwork::Held,
        Ok(address) => CurrentNetwork::Offered(offer::render(who, member, *address, true)),
        Err(fault) => CurrentNetwork::Refused(fault.to_string()),
    };
    let cap = service.settings.policy.max_networks;
    who.page(
        "My networks",
        Home {
            csrf: who.csrf_field(),
            alert,
            this_phone,
            phones,
            address: who.seen_at,
            here,
            networks,
            usage,
            cap,
            devices,
        },
    )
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
    Ok(who.page("Authorized", Outcome::new(&who, address, second, done, true).await))
}

async fn renew(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let member = who.member.clone();
    let grant = who.change(move |edit| edit.renew_network(&member, id)).await?;
    Ok(who.redirect(HOME, &format!("Renewed {} until {}.", grant.name(), grant.ends_at.map(date).unwrap_or_default())))
}

async fn label(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let (member, label) = (who.member.clone(), who.value("label"));
    who.change(move |edit| edit.label_network(&member, id, &label)).await?;
    Ok(who.redirect(HOME, "Saved the label."))
}

async fn remove(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let name = who.app.service.state().grants_of(&who.member).find(|grant| grant.id == id).map(Grant::name);
    let text = "Every device there loses its access at once, unless someone else has authorized it too.";
    if let Some(question) = name.and_then(|name| who.ask_first(&format!("Remove {name}?"), text, "Remove", HOME)) {
        return Ok(question);
    }
    let member = who.member.clone();
    let grant = who.change(move |edit| edit.give_up(&member, id)).await?;
    Ok(who.redirect(HOME, &format!("Removed {}.", grant.name())))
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
