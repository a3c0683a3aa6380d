//! Refusals, in the reader's language.

use super::render::sentence;
use super::words::{Markup, language, markup};
use crate::access::refusal::refusal;
use crate::access::{Policy, Refusal};
use crate::config::address::AddressFault;

pub fn of_change(refusal: &Refusal) -> String {
    sentence(&refusal.text_in(language()))
}

pub fn of_address(fault: &AddressFault) -> Markup {
    match fault {
        AddressFault::Blocked(address) => markup!("address-blocked", address = Markup::address(address)),
        _ => for_admin(&fault.to_string()),
    }
}

/// A device's last refusal is stored as the API gave it. Those that its member can mend are known by that text.
pub fn of_last_call(stored: &str, policy: &Policy) -> Markup {
    let is_stored = |english: String| english.trim_end_matches('.') == stored;
    let name = policy.provider.as_ref().map_or("", |provider| &provider.name);
    let refusals = [
        refusal!(Conflict, "refusal-network-cap", most = policy.max_networks),
        refusal!(Conflict, "refusal-not-open"),
        refusal!(Conflict, "oidc-sign-in-first", name = name),
        refusal!(Conflict, "oidc-connect-first", name = name),
        refusal!(Conflict, "oidc-group-is-off"),
    ];
    if let Some(refusal) = refusals.iter().find(|refusal| is_stored(refusal.to_string())) {
        return Markup::element("span", &[], of_change(refusal));
    }
    let blocked = stored.split(' ').find_map(|word| word.parse().ok()).map(AddressFault::Blocked);
    match blocked.filter(|fault| is_stored(fault.to_string())) {
        Some(fault) => of_address(&fault),
        None => for_admin(&sentence(stored)),
    }
}

fn for_admin(english: &str) -> Markup {
    markup!("refusal-for-admin", detail = Markup::element("span", &[("lang", "en")], english))
}
