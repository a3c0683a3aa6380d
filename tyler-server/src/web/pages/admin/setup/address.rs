//! What the server sees of the admin's request, and the settings that would make it see better.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode};
use tyler_spec::Range;

use crate::config::address::{AddressRules, FORWARDED_FOR, TrustedProxy, is_private};
use crate::web::app::App;
use crate::web::http::Peer;

/// X-Forwarded-For comes first: most proxies write it, and pass the others on as the visitor sent them.
const ADDRESS_HEADERS: [&str; 5] = ["x-forwarded-for", "cf-connecting-ip", "fly-client-ip", "x-real-ip", "forwarded"];
const LONGEST_VALUE: usize = 200;

pub struct SeenRequest {
    pub peer: IpAddr,
    /// Only those that carry addresses; others hold secrets.
    pub headers: Vec<(String, String)>,
    pub fixes: Vec<Fix>,
}

pub struct Fix {
    pub when: String,
    pub settings: String,
}

impl FromRequestParts<App> for SeenRequest {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, StatusCode> {
        let peer = parts.extensions.get::<Arc<Peer>>().ok_or(StatusCode::INTERNAL_SERVER_ERROR)?.address.to_canonical();
        let rules = &app.service.settings.addresses;
        let shown = |name: &HeaderName| {
            let lines: Vec<_> =
                parts.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
            (name.to_string(), lines.join(", ").chars().take(LONGEST_VALUE).collect())
        };
        let names =
            parts.headers.keys().filter(|&name| ADDRESS_HEADERS.contains(&name.as_str()) || *name == rules.header);
        Ok(Self { peer, headers: names.map(shown).collect(), fixes: fixes(rules, peer, &parts.headers) })
    }
}

fn fixes(rules: &AddressRules, peer: IpAddr, headers: &HeaderMap) -> Vec<Fix> {
    let (names, trusted_proxies) = trusting(rules, peer);
    let settings = |header: &HeaderName| format!("TRUSTED_PROXIES={names}\nCLIENT_IP_HEADER={header}");
    let seen = rules.grantable(peer, headers).ok();
    // Each suggestion is tried on this very request.
    let tried = ADDRESS_HEADERS.into_iter().map(HeaderName::from_static).find_map(|header| {
        let trial = AddressRules { trusted_proxies: trusted_proxies.clone(), header, allow_private: false };
        let address = trial.grantable(peer, headers).ok().filter(|address| Some(*address) != seen)?;
        let when = format!("If your address is {address}, and {peer} is your proxy and always writes this header");
        Some(Fix { when, settings: settings(&trial.header) })
    });
    if tried.is_some() || seen.is_some() {
        return tried.into_iter().collect();
    }
    let when = format!("If {peer} is your proxy, have it send the visitor's address in X-Forwarded-For");
    let mut fixes = vec![Fix { when, settings: settings(&FORWARDED_FOR) }];
    if let Some(client) = rules.client(peer, headers).ok().filter(|client| is_private(*client)) {
        let when = format!("Only if {client} is your own device, and members come from private addresses too");
        fixes.push(Fix { when, settings: "ALLOW_PRIVATE_ADDRESSES=true".into() });
    }
    fixes
}

/// Today's trusted proxies and the peer: as the setting's value, and as ranges.
fn trusting(rules: &AddressRules, peer: IpAddr) -> (String, Vec<Range>) {
    let mut ranges = rules.trusted_proxies.clone();
    let mut names: Vec<String> = ranges.iter().map(ToString::to_string).collect();
    let covering = ["cloudflare".to_owned(), peer.to_string()].into_iter().find_map(|name| {
        let proxy: TrustedProxy = name.parse().ok()?;
        proxy.ranges.iter().any(|range| range.contains(peer)).then_some((name, proxy.ranges))
    });
    if let Some((name, more)) = covering.filter(|_| !rules.trusts(peer)) {
        names.push(name);
        ranges.extend(more);
    }
    (names.join(","), ranges)
}
