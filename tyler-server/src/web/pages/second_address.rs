//! Learning a visitor's address in the other family.
//!
//! A page loads an image from a name of this server that has only that family. The request carries a short-lived
//! ticket, and its source address is remembered under it. Nothing is granted until the page's form brings the ticket
//! back, so a mail scanner's visit has no effect, and nothing that a page says about an address is believed.

use std::net::IpAddr;

use axum::extract::Query;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::render::fragment;
use crate::clock::now;
use crate::crypto::token::{hex, random};
use crate::web::sightings::TICKET_LIFETIME;
use crate::web::visit::Visit;

const BLANK_IMAGE: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="1" height="1"/>"#;

/// What a page needs to ask.
pub struct Probe {
    pub ticket: String,
    pub image_url: String,
}

pub fn family(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IPv4" } else { "IPv6" }
}

pub fn other_family(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IPv6" } else { "IPv4" }
}

/// None if no name is set for the other family.
pub fn probe(visit: &Visit, first: IpAddr) -> Option<Probe> {
    let service = &visit.app.service;
    let site = if first.is_ipv4() { &service.settings.ipv6_url } else { &service.settings.ipv4_url }.as_ref()?;
    let claim = format!("{}_{}", hex(&random::<12>()), owner_mark(visit, first));
    let ticket = service.tokens.ticket("second address", &claim, now() + TICKET_LIFETIME);
    Some(Probe { image_url: format!("{site}/second-address?ticket={ticket}"), ticket })
}

/// The address proven under a ticket that was given to the network of `first`.
pub fn proven(visit: &Visit, first: IpAddr, ticket: &str) -> Option<IpAddr> {
    let claim = visit.app.service.tokens.redeem("second address", ticket, now())?;
    let second = visit.app.sightings.address(ticket)?;
    (claim.ends_with(&owner_mark(visit, first)) && second.is_ipv4() != first.is_ipv4()).then_some(second)
}

fn owner_mark(visit: &Visit, first: IpAddr) -> String {
    let service = &visit.app.service;
    service.tokens.seal("network", &service.settings.policy.network_of(first).to_string())
}

#[derive(Deserialize)]
pub struct Presented {
    #[serde(default)]
    ticket: String,
}

pub async fn sight(visit: Visit, Query(Presented { ticket }): Query<Presented>) -> Response {
    let (Ok(address), Some(_)) = (&visit.address, visit.app.service.tokens.redeem("second address", &ticket, now()))
    else {
        return StatusCode::FORBIDDEN.into_response();
    };
    visit.app.sightings.note(ticket, *address, now());
    ([(CONTENT_TYPE, "image/svg+xml")], BLANK_IMAGE).into_response()
}

#[derive(TemplateSimple)]
#[template(path = "second_seen.stpl")]
struct Seen {
    address: IpAddr,
    is_shared: bool,
}

/// Shows the second address before the member confirms.
pub async fn seen(visit: Visit, Query(Presented { ticket }): Query<Presented>) -> Response {
    match visit.address.as_ref().ok().and_then(|first| proven(&visit, *first, &ticket)) {
        Some(address) => {
            fragment(Seen { address, is_shared: visit.app.service.settings.shared_ranges.contain(address) })
        }
        None => StatusCode::NO_CONTENT.into_response(),
    }
}
