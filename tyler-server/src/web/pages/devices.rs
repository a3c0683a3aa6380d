//! A member's device tokens: making one, what to copy into the device, and how it is doing.

use axum::Router;
use axum::extract::Path;
use axum::response::Response;
use axum::routing::{get, post};
use sailfish::TemplateSimple;

use super::render::Notice;
use super::signed_in::SignedIn;
use super::when::relative;
use super::words::{Markup, markup, text};
use super::{HOME, refusals};
use crate::access::{Device, Grant, Id, State};
use crate::clock::now;
use crate::config::Settings;
use crate::config::base_url::BaseUrl;
use crate::crypto::token::Token;
use crate::web::app::App;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/me/devices", post(add))
        .route("/me/devices/{id}", get(show))
        .route("/me/devices/{id}/revoke", post(revoke))
}

pub struct DeviceState {
    pub id: Id,
    pub label: String,
    /// Sentences on its last call, and on the address that it keeps.
    pub last_call: Markup,
    pub place: Markup,
    /// What its member should know or do.
    pub warnings: Vec<Markup>,
}

impl DeviceState {
    pub fn of(device: &Device, state: &State, settings: &Settings) -> Self {
        let is_in_use = state.may_hold_networks(&device.member);
        let grant = state.grant_of_device(device.id);
        let why = device.refusal.as_ref().map(|stored| refusals::of_last_call(stored, &settings.policy));
        let refusal = why.map(|why| markup!("device-refused", why = why));
        Self {
            id: device.id,
            label: device.label.clone(),
            last_call: match device.called_at {
                Some(at) => markup!("device-called", when = relative(at)),
                None => markup!("device-never-called", when = relative(device.created_at)),
            },
            place: match grant {
                _ if !is_in_use => markup!("device-not-in-use"),
                Some(grant) => markup!("device-keeps", address = Markup::address(grant.place())),
                None => markup!("device-keeps-none"),
            },
            warnings: match grant {
                _ if !is_in_use => Vec::new(),
                _ if refusal.is_some() || !device.is_router => Vec::from_iter(refusal),
                Some(grant) => router_warnings(grant, settings),
                None => vec![markup!("device-restart")],
            },
        }
    }
}

fn router_warnings(grant: &Grant, settings: &Settings) -> Vec<Markup> {
    let end = grant.ends_at.filter(|end| *end <= now() + settings.policy.reminder_lead());
    let end = end.map(|end| markup!("device-ends-soon", when = relative(end)));
    let shared = settings.shared_ranges.contain(grant.cidr.first()).then(|| markup!("device-shared"));
    let family = (!grant.cidr.is_ipv4()).then(|| markup!("device-ipv6"));
    [end, shared, family].into_iter().flatten().collect()
}

#[derive(TemplateSimple)]
#[template(path = "device.stpl")]
struct DevicePage<'a> {
    title: &'a str,
    device: DeviceState,
    is_new: bool,
    token: &'a str,
    base_url: &'a BaseUrl,
    /// Where routers call.
    site: &'a BaseUrl,
}

/// The token is known only as it is made.
fn page(who: &SignedIn, id: Id, token: Option<&Token>) -> Result<Response, Notice> {
    let (settings, state) = (&who.app.service.settings, who.app.service.state());
    let device = state.devices.get(&id).filter(|device| device.member == who.member).ok_or_else(Notice::not_found)?;
    let device = DeviceState::of(device, &state, settings);
    drop(state);
    let base_url = &settings.base_url;
    let site = settings.ipv4_url.as_ref().unwrap_or(base_url);
    let (is_new, token) = (token.is_some(), token.map_or("TOKEN", Token::reveal));
    let title = &text!("device-title", name = &device.label);
    Ok(who.page(title, DevicePage { title, device, is_new, token, base_url, site }))
}

async fn add(who: SignedIn) -> Result<Response, Notice> {
    let token = who.app.service.tokens.mint();
    let (member, label, hash) = (who.member.clone(), who.value_or("label", text!("device-default-name")), token.hash());
    let device = who.change(move |edit| edit.add_device(&member, &label, hash)).await?;
    page(&who, device.id, Some(&token))
}

async fn show(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    page(&who, id, None)
}

async fn revoke(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let (heading, effect) = (text!("device-revoke-question"), text!("device-revoke-effect"));
    if let Some(question) = who.ask_first(&heading, &effect, &text!("device-revoke"), HOME) {
        return Ok(question);
    }
    let member = who.member.clone();
    let device = who.change(move |edit| edit.revoke_own_device(&member, id)).await?;
    Ok(who.redirect(HOME, &text!("device-revoked", name = device.label)))
}
