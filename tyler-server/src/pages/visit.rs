//! Who is asking for a page: their address and their cookies.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode};

use crate::access::time::{DAY, Seconds};
use crate::access::{Actor, Email, SESSION_LIFETIME};
use crate::address::AddressFault;
use crate::app::App;
use crate::http::Peer;
use crate::service::now;
use crate::token::Token;

#[derive(Clone, Copy)]
pub enum Cookie {
    /// Marks the browser that asked for a link.
    Browser,
    Session,
}

impl Cookie {
    /// Over HTTPS the prefix keeps other hosts of the domain from planting one.
    fn name(self, app: &App) -> &'static str {
        match (self, app.service.settings.base_url.is_https()) {
            (Self::Browser, true) => "__Host-tyler_browser",
            (Self::Browser, false) => "tyler_browser",
            (Self::Session, true) => "__Host-tyler_session",
            (Self::Session, false) => "tyler_session",
        }
    }

    fn lifetime(self) -> Seconds {
        match self {
            Self::Browser => DAY,
            Self::Session => SESSION_LIFETIME,
        }
    }

    fn read(self, app: &App, headers: &HeaderMap) -> Option<Token> {
        // Other programs on the same host may set cookies that are not ASCII.
        let pairs = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let mut pairs = pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        pairs.find_map(|(name, value)| (name == self.name(app)).then(|| app.service.tokens.check(value))?)
    }

    /// The header that sets the cookie, or with no token clears it. `Lax`, as members arrive from their mail.
    pub fn header(self, app: &App, token: Option<&Token>) -> (HeaderName, String) {
        let (value, lifetime) = token.map_or(("", 0), |token| (token.reveal(), self.lifetime()));
        let secure = if app.service.settings.base_url.is_https() { "; Secure" } else { "" };
        (SET_COOKIE, format!("{}={value}; Path=/; Max-Age={lifetime}; HttpOnly; SameSite=Lax{secure}", self.name(app)))
    }
}

pub struct Visit {
    pub app: App,
    /// The visitor's address, if it may be granted.
    pub address: Result<IpAddr, AddressFault>,
    /// The best that is known of where they are, for the record.
    pub seen_at: IpAddr,
    pub browser: Option<Token>,
    pub member: Option<Email>,
}

impl Visit {
    pub fn actor(&self) -> Actor {
        Actor::visitor(Some(self.seen_at))
    }
}

impl FromRequestParts<App> for Visit {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, StatusCode> {
        let peer = parts.extensions.get::<Arc<Peer>>().ok_or(StatusCode::INTERNAL_SERVER_ERROR)?.address;
        let (headers, rules) = (&parts.headers, &app.service.settings.addresses);
        let session = Cookie::Session.read(app, headers);
        Ok(Self {
            address: rules.grantable(peer, headers),
            seen_at: rules.client(peer, headers).unwrap_or(peer),
            browser: Cookie::Browser.read(app, headers),
            member: session.and_then(|token| app.service.state().signed_in(&token.hash(), now()).cloned()),
            app: app.clone(),
        })
    }
}
