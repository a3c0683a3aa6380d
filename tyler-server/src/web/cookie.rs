//! The cookies. Scripts can read none of them.
//!
//! The `cookie` crate parses them. It does not write them, since it would reorder the attributes of `Set-Cookie`.

use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::access::time::{DAY, MINUTE, Seconds};
use crate::access::{Email, INVITED_SESSION_LIFETIME, PHONE_LIFETIME, SESSION_LIFETIME, Trust};
use crate::crypto::token::{Token, same};
use crate::web::app::App;
use crate::web::{oidc, way_back};

const LONGEST_FLASH: usize = 600;
const LONGEST_DESTINATION: usize = 1000;

#[derive(Clone, Copy)]
pub enum Cookie {
    /// Marks the browser that asked for a link.
    Browser,
    Session,
    /// Marks a browser that a member has signed in with, so that strangers cannot use up its links.
    Known,
    /// Marks a followed phone. It can move that phone's grant, and nothing else.
    Phone,
    /// Marks the browser that left for the OpenID provider.
    Oidc,
    Flash,
    Destination,
    /// The ticket of a browser that a proxy turned away.
    WayBack,
    /// What the switch chose.
    Language,
}

impl Cookie {
    /// Over HTTPS the prefix keeps other hosts of the domain from planting one.
    fn name(self, app: &App) -> String {
        let prefix = if app.service.settings.base_url.is_https() { "__Host-" } else { "" };
        let name = match self {
            Self::Browser => "browser",
            Self::Session => "session",
            Self::Known => "known",
            Self::Phone => "phone",
            Self::Oidc => "oidc",
            Self::Flash => "flash",
            Self::Destination => "destination",
            Self::WayBack => "way_back",
            Self::Language => "language",
        };
        format!("{prefix}tyler_{name}")
    }

    pub fn value<'a>(self, app: &App, headers: &'a HeaderMap) -> Option<&'a str> {
        let wanted = self.name(app);
        // Other programs on the same host may set cookies that are not ASCII.
        let pairs = headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let mut cookies = pairs.filter_map(|pair| cookie::Cookie::parse(str::from_utf8(pair).ok()?).ok());
        cookies.find(|cookie| cookie.name() == wanted)?.value_raw()
    }

    pub fn token(self, app: &App, headers: &HeaderMap) -> Option<Token> {
        app.service.tokens.check(self.value(app, headers)?)
    }

    pub fn holding(self, app: &App, value: &str) -> (HeaderName, String) {
        let lifetime = match self {
            Self::Browser => DAY,
            Self::Session => SESSION_LIFETIME,
            Self::Known | Self::Language => 365 * DAY,
            Self::Phone => PHONE_LIFETIME,
            Self::Oidc => oidc::ATTEMPT_LIFETIME,
            Self::Flash => MINUTE,
            Self::Destination => 10 * MINUTE,
            Self::WayBack => way_back::LIFETIME,
        };
        self.header(app, value, lifetime)
    }

    /// Takes every other cookie out of a request.
    pub fn keep_only(kept: &[Self], app: &App, headers: &mut HeaderMap) {
        let line = |cookie: &Self| format!("{}={}", cookie.name(app), cookie.value(app, headers)?).parse().ok();
        let lines: Vec<HeaderValue> = kept.iter().filter_map(line).collect();
        headers.remove(COOKIE);
        headers.extend(lines.into_iter().map(|line| (COOKIE, line)));
    }

    /// Whether a response with these headers sets or clears it.
    pub fn is_set_by(self, app: &App, headers: &HeaderMap) -> bool {
        let start = format!("{}=", self.name(app));
        headers.get_all(SET_COOKIE).iter().any(|line| line.as_bytes().starts_with(start.as_bytes()))
    }

    pub fn cleared(self, app: &App) -> (HeaderName, String) {
        self.header(app, "", 0)
    }

    /// `Lax`, because members arrive from their mail.
    fn header(self, app: &App, value: &str, lifetime: Seconds) -> (HeaderName, String) {
        let secure = if app.service.settings.base_url.is_https() { "; Secure" } else { "" };
        (SET_COOKIE, format!("{}={value}; Path=/; Max-Age={lifetime}; HttpOnly; SameSite=Lax{secure}", self.name(app)))
    }
}

/// The headers that sign a browser in. A weak sign-in does not mark it as known, since it could then use up the links
/// that are kept for the member's own browsers.
pub fn signing_in(app: &App, member: &Email, session: &Token, trust: Trust) -> Vec<(HeaderName, String)> {
    let usual = Cookie::Session.holding(app, session.reveal());
    match trust {
        Trust::Invitation => vec![staying_signed_in(app, session)],
        Trust::ProviderEmail => vec![usual],
        Trust::Ordinary | Trust::Server => vec![usual, Cookie::Known.holding(app, &known_mark(app, member))],
    }
}

/// For an invited session.
pub fn staying_signed_in(app: &App, session: &Token) -> (HeaderName, String) {
    Cookie::Session.header(app, session.reveal(), INVITED_SESSION_LIFETIME)
}

pub fn has_signed_in_before(app: &App, member: &Email, headers: &HeaderMap) -> bool {
    Cookie::Known.value(app, headers).is_some_and(|mark| same(mark, &known_mark(app, member)))
}

fn known_mark(app: &App, member: &Email) -> String {
    app.service.tokens.seal("known browser", member.as_str())
}

/// The page that someone asked for before they were signed in.
#[derive(Clone)]
pub struct Destination(pub String);

impl Destination {
    pub fn header(app: &App, path: &str) -> Option<(HeaderName, String)> {
        Self::is_page(path).then(|| Cookie::Destination.holding(app, &URL_SAFE_NO_PAD.encode(path)))
    }

    pub fn read(app: &App, headers: &HeaderMap) -> Option<Self> {
        let path = URL_SAFE_NO_PAD.decode(Cookie::Destination.value(app, headers)?).ok()?;
        String::from_utf8(path).ok().filter(|path| Self::is_page(path)).map(Self)
    }

    /// Nothing that leads to another site passes.
    fn is_page(path: &str) -> bool {
        (path.starts_with("/me") || path.starts_with("/admin"))
            && path.len() <= LONGEST_DESTINATION
            && path.bytes().all(|byte| byte.is_ascii_graphic())
    }
}

/// A message carried across a redirect, sealed so that only this server can put words on its pages.
pub struct Flash;

impl Flash {
    pub fn header(app: &App, session: &Token, message: &str) -> (HeaderName, String) {
        let text = URL_SAFE_NO_PAD.encode(message.chars().take(LONGEST_FLASH).collect::<String>());
        Cookie::Flash.holding(app, &format!("{text}.{}", Self::seal(app, session, &text)))
    }

    pub fn read(app: &App, session: &Token, headers: &HeaderMap) -> Option<String> {
        let (text, seal) = Cookie::Flash.value(app, headers)?.split_once('.')?;
        if !same(seal, &Self::seal(app, session, text)) {
            return None;
        }
        String::from_utf8(URL_SAFE_NO_PAD.decode(text).ok()?).ok()
    }

    fn seal(app: &App, session: &Token, text: &str) -> String {
        app.service.tokens.seal("flash", &format!("{} {text}", session.reveal()))
    }
}
