//! Who is asking: their address and their cookies.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::header::ACCEPT;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};

use crate::access::{Actor, Email, Session, TokenHash};
use crate::clock::now;
use crate::config::address::AddressFault;
use crate::crypto::token::Token;
use crate::web::app::App;
use crate::web::cookie::Cookie;
use crate::web::http::Peer;
use crate::web::way_back::TurnedAway;

pub struct Visitor {
    pub app: App,
    /// The visitor's address, if it may be granted.
    pub address: Result<IpAddr, AddressFault>,
    /// The best that is known of where they are, for the record.
    pub seen_at: IpAddr,
    pub is_browser: bool,
    pub browser: Option<Token>,
    pub session: Option<(Token, Email)>,
    /// The record of that session.
    pub sign_in: Option<Session>,
    /// The token of a phone, which may no longer be followed.
    pub phone: Option<Token>,
    /// Whether the browser vouches that a person opened this page, and that no other site led them to it.
    pub came_directly: bool,
    pub turned_away: Option<TurnedAway>,
}

impl Visitor {
    pub fn has_mail(&self) -> bool {
        self.app.service.settings.policy.has_mail
    }

    pub fn is_invited(&self) -> bool {
        self.sign_in.as_ref().is_some_and(Session::is_invited)
    }

    pub fn session_hash(&self) -> Option<TokenHash> {
        self.session.as_ref().map(|(token, _)| token.hash())
    }

    pub fn actor(&self) -> Actor {
        Actor::visitor(Some(self.seen_at))
    }
}

/// A page that is fetched ahead of time may be shown after any click, or never.
fn is_direct(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-site").is_some_and(|site| site == "none" || site == "same-origin")
        && headers.get("sec-fetch-dest").is_none_or(|destination| destination == "document")
        && !["sec-purpose", "purpose", "x-moz"].into_iter().any(|name| headers.contains_key(name))
}

impl FromRequestParts<App> for Visitor {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, StatusCode> {
        let peer = parts.extensions.get::<Arc<Peer>>().ok_or(StatusCode::INTERNAL_SERVER_ERROR)?.address;
        let (headers, rules) = (&parts.headers, &app.service.settings.addresses);
        let session = Cookie::Session.token(app, headers);
        let stored = session.as_ref().and_then(|token| app.service.state().session(&token.hash(), now()).cloned());
        let unblocked = |address| {
            if app.service.snapshots().blocks(address) { Err(AddressFault::Blocked(address)) } else { Ok(address) }
        };
        Ok(Self {
            address: rules.grantable(peer, headers).and_then(unblocked),
            seen_at: rules.client(peer, headers).unwrap_or(peer),
            is_browser: headers.get(ACCEPT).is_some_and(|accepted| accepted.as_bytes().starts_with(b"text/html")),
            browser: Cookie::Browser.token(app, headers),
            session: session.zip(stored.as_ref().map(|stored| stored.member.clone())),
            sign_in: stored,
            phone: Cookie::Phone.token(app, headers),
            came_directly: parts.method.is_safe() && is_direct(headers),
            turned_away: Cookie::WayBack.value(app, headers).and_then(|it| TurnedAway::with_ticket(&app.service, it)),
            app: app.clone(),
        })
    }
}
