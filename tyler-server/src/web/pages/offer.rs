//! What a member is told before authorizing a network, and what their form says back.

use std::net::IpAddr;

use sailfish::TemplateSimple;
use serde::Deserialize;

use super::names::{joined, reach};
use super::second_address::{self, Probe, other_family};
use super::when::relative_text;
use super::words::{Markup, duration, markup, text};
use crate::access::{Authorized, Edit, Email, Grant, Id, Refusal, State};
use crate::web::visitor::Visitor;

/// The explanations and hidden fields inside an Authorize form.
#[derive(TemplateSimple)]
#[template(path = "offer.stpl")]
struct Offer {
    address: IpAddr,
    network: Option<String>,
    country: Option<String>,
    /// What the network will reach, if that has a name.
    names: Option<String>,
    lifetime: String,
    is_shared: bool,
    probe: Option<Probe>,
    cap: usize,
    /// The member's networks that would make way, in words and as the form sends them back.
    in_the_way: Option<String>,
    replace: String,
    /// Others that the member may give up instead, likewise.
    alternatives: Vec<(String, Id)>,
}

pub fn render(visitor: &Visitor, member: &Email, address: IpAddr, signs_in: bool) -> String {
    let (service, policy) = (&visitor.app.service, &visitor.app.service.settings.policy);
    let network = policy.network_of(address);
    let going: Vec<Grant> = service.state().in_the_way(policy, member, network).into_iter().cloned().collect();
    let others = alternatives(&service.state(), member, &going, signs_in);
    let names = reach(service, service.state().standing_lists_of(member));
    let going_in_words: Vec<String> = going.iter().map(|grant| in_words(grant, signs_in)).collect();
    let offer = Offer {
        names,
        alternatives: others.iter().map(|grant| (in_words(grant, signs_in), grant.id)).collect(),
        address,
        network: (!network.is_one_address()).then(|| network.to_string()),
        country: service.settings.geo.country(address),
        lifetime: duration(policy.standing_lifetime),
        is_shared: service.settings.shared_ranges.contain(address),
        probe: second_address::probe(visitor, address),
        cap: policy.max_networks,
        in_the_way: joined(going_in_words.iter().map(String::as_str)),
        replace: ids(&going),
    };
    offer.render_once().unwrap_or_default()
}

/// No rule can tell every home from a passing address, so a member who is signed in has the last word.
fn alternatives(state: &State, member: &Email, going: &[Grant], signs_in: bool) -> Vec<Grant> {
    let ([only], true) = (going, signs_in) else { return Vec::new() };
    state.networks_of(member).filter(|grant| grant.id != only.id).cloned().collect()
}

/// Whoever has only intercepted a link must not learn where its member lives.
fn in_words(network: &Grant, signs_in: bool) -> String {
    let (place, added) = (network.place(), relative_text(network.created_at));
    match (signs_in, &*network.label) {
        (true, "") => text!("offer-network", name = place, added = added),
        (true, label) => text!("offer-network", name = format!("{label} ({place})"), added = added),
        (false, _) => {
            let start: String = place.split_inclusive(['.', ':']).take(2).collect();
            text!("offer-hidden-network", start = start, added = added)
        }
    }
}

fn ids<'a>(networks: impl IntoIterator<Item = &'a Grant>) -> String {
    networks.into_iter().map(|grant| grant.id.to_string()).collect::<Vec<_>>().join(",")
}

/// The hidden fields, sent back.
#[derive(Deserialize)]
pub struct ConsentForm {
    /// The address that the page showed. It is compared, never granted.
    address: Option<String>,
    ticket: Option<String>,
    replace: Option<String>,
}

/// What is to be granted.
pub struct Consent {
    address: IpAddr,
    second: Option<IpAddr>,
    replace: Vec<Id>,
}

impl ConsentForm {
    /// The error is why the member must look at the offer again.
    pub fn check(&self, visitor: &Visitor, member: &Email, address: IpAddr, signs_in: bool) -> Result<Consent, String> {
        let (service, policy) = (&visitor.app.service, &visitor.app.service.settings.policy);
        let network = policy.network_of(address);
        if self.address.as_ref().is_some_and(|shown| policy.has_moved(shown, address)) {
            return Err(text!("offer-moved"));
        }
        // The consent is to the networks that the page named. A form of an earlier release says `yes`.
        let going: Vec<Grant> = service.state().in_the_way(policy, member, network).into_iter().cloned().collect();
        let agreed = self.replace.as_deref().unwrap_or_default();
        let replace = if going.is_empty() || agreed == ids(&going) || agreed == "yes" {
            going.iter().map(|grant| grant.id).collect()
        } else {
            let mut others = alternatives(&service.state(), member, &going, signs_in).into_iter().map(|grant| grant.id);
            let chosen = others.find(|id| id.to_string() == agreed);
            vec![chosen.ok_or_else(|| text!("offer-at-limit"))?]
        };
        let second = self.ticket.as_ref().and_then(|ticket| second_address::proven(visitor, address, ticket));
        Ok(Consent { address, second, replace })
    }
}

impl Consent {
    pub fn second(&self) -> Option<IpAddr> {
        self.second
    }

    pub fn apply(&self, edit: &mut Edit, member: &Email) -> Result<Authorized, Refusal> {
        edit.authorize_both(member, self.address, self.second, &self.replace)
    }
}
