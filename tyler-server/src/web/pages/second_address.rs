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
use super::words::{Markup, markup};
use crate::clock::now;
use crate::crypto::token::{hex, random};
use crate::web::probe_results::TICKET_LIFETIME;
use crate::web::visitor::Visitor;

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
pub fn probe(visitor: &Visitor, first: IpAddr) -> Option<Probe> {
    let service = &visitor.app.service;
    let site = if first.is_ipv4() { &service.settings.ipv6_url } else { &service.settings.ipv4_url }.as_ref()?;
    let claim = format!("{}_{}", hex(&random::<12>()), owner_mark(visitor, first));
    let ticket = service.tokens.ticket("second address", &claim, now() + TICKET_LIFETIME);
    Some(Probe { image_url: format!("{site}/second-address?ticket={ticket}"), ticket })
}

/// The address proven under a ticket that was given to the network of `first`.
pub fn proven(visitor: &Visitor, first: IpAddr, ticket: &str) -> Option<IpAddr> {
    let claim = visitor.app.service.tokens.redeem("second address", ticket, now())?;
    let second = visitor.app.probe_results.address(ticket)?;
    (claim.ends_with(&owner_mark(visitor, first)) && second.is_ipv4() != first.is_ipv4()).then_some(second)
}

fn owner_mark(visitor: &Visitor, first: IpAddr) -> String {
    let service = &visitor.app.service;
    service.tokens.seal("network", &service.settings.policy.network_of(first).to_string())
}

#[derive(Deserialize)]
pub struct TicketQuery {
    #[serde(default)]
    ticket: String,
}

pub async fn record_probe(visitor: Visitor, Query(TicketQuery { ticket }): Query<TicketQuery>) -> Response {
    let (Ok(address), Some(_)) =
        (&visitor.address, visitor.app.service.tokens.redeem("second address", &ticket, now()))
    else {
        return StatusCode::FORBIDDEN.into_response();
    };
    visitor.app.probe_results.note(ticket, *address, now());
    ([(CONTENT_TYPE, "image/svg+xml")], BLANK_IMAGE).into_response()
}

#[derive(TemplateSimple)]
#[template(path = "second_seen.stpl")]
struct Seen {
    address: IpAddr,
    is_shared: bool,
}

/// Shows the second address before the member confirms.
pub async fn seen(visitor: Visitor, Query(TicketQuery { ticket }): Query<TicketQuery>) -> Response {
    match visitor.address.as_ref().ok().and_then(|first| proven(&visitor, *first, &ticket)) {
        Some(address) => {
            fragment(Seen { address, is_shared: visitor.app.service.settings.shared_ranges.contain(address) })
        }
        None => StatusCode::NO_CONTENT.into_response(),
    }
}
