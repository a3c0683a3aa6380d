//! What a member is told before authorizing a network, and what their form says back.

use std::net::IpAddr;

use sailfish::TemplateSimple;
use serde::Deserialize;

use super::second_address::{self, Probe, family, other_family};
use crate::access::time::duration_in_words;
use crate::access::{Authorized, Edit, Email, Refusal};
use crate::visit::Visit;

/// The explanations and hidden fields inside an Authorize form.
#[derive(TemplateSimple)]
#[template(path = "offer.stpl")]
struct Offer {
    address: IpAddr,
    network: Option<String>,
    country: Option<String>,
    lifetime: String,
    is_shared: bool,
    probe: Option<Probe>,
    cap: usize,
    /// How many of the member's networks would make way.
    in_the_way: usize,
}

pub fn is_open_to(visit: &Visit, member: &Email) -> bool {
    visit.app.service.state().list_for(member, &Default::default()).is_ok()
}

pub fn render(visit: &Visit, member: &Email, address: IpAddr) -> String {
    let (service, policy) = (&visit.app.service, &visit.app.service.settings.policy);
    let network = policy.network_of(address);
    let offer = Offer {
        address,
        network: (!network.is_one_address()).then(|| network.to_string()),
        country: service.settings.geo.country(address),
        lifetime: duration_in_words(policy.standing_lifetime),
        is_shared: service.settings.shared_ranges.contain(address),
        probe: second_address::probe(visit, address),
        cap: policy.max_networks,
        in_the_way: service.state().in_the_way(policy, member, network).len(),
    };
    offer.render_once().unwrap_or_default()
}

/// The hidden fields, sent back.
#[derive(Deserialize)]
pub struct Acceptance {
    /// The address that the page showed. It is compared, never granted.
    address: Option<String>,
    ticket: Option<String>,
    replace: Option<String>,
}

/// What is to be granted.
pub struct Agreed {
    address: IpAddr,
    second: Option<IpAddr>,
    replace: bool,
}

impl Acceptance {
    /// The error is why the member must look at the offer again.
    pub fn check(&self, visit: &Visit, member: &Email, address: IpAddr) -> Result<Agreed, &'static str> {
        let (service, policy) = (&visit.app.service, &visit.app.service.settings.policy);
        let network = policy.network_of(address);
        if self.address.as_ref().is_some_and(|shown| !shown.parse().is_ok_and(|shown| network.contains(shown))) {
            return Err(
                "Your address changed since the last page, so nothing was authorized yet. Check it and confirm again.",
            );
        }
        if self.replace.is_none() && !service.state().in_the_way(policy, member, network).is_empty() {
            return Err("Nothing was authorized yet: you have reached the limit on networks.");
        }
        let second = self.ticket.as_ref().and_then(|ticket| second_address::proven(visit, address, ticket));
        Ok(Agreed { address, second, replace: self.replace.is_some() })
    }
}

impl Agreed {
    pub fn second(&self) -> Option<IpAddr> {
        self.second
    }

    pub fn carry_out(&self, edit: &mut Edit, member: &Email) -> Result<Authorized, Refusal> {
        edit.authorize_both(member, self.address, self.second, self.replace)
    }
}
