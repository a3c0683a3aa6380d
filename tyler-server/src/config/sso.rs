//! Single sign-on: who a proxy says the visitor is.

use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use axum::http::{HeaderMap, HeaderName};
use tyler_settings::Reader;
use tyler_spec::{Range, quoted};

use crate::access::{Email, Member, State};
use crate::config::address::TrustedProxy;

pub const MAX_NAME: usize = 254;

pub struct Settings {
    header: Option<HeaderName>,
    proxies: Vec<Range>,
    enrol_domains: Vec<Domain>,
    pub members_file: Option<PathBuf>,
}

/// What a request's header amounts to.
#[derive(Debug, Clone, PartialEq)]
pub enum Named {
    Nobody,
    Member(Email),
    /// Not a member yet, but of a domain that is enrolled.
    Newcomer(Email),
    Stranger(String),
    /// Several names, or something that is no name. The visitor may have written part of it.
    Garbled,
}

impl Settings {
    pub fn read(reader: &mut Reader) -> Self {
        let header = reader.convert("SSO_EMAIL_HEADER", |text| {
            HeaderName::try_from(text).map_err(|_| format!("{} is not a header name like Remote-Email", quoted(text)))
        });
        // A platform's edge serves anyone, and passes on whatever header they send.
        let proxies: Vec<Range> = (reader.list::<String>("TRUSTED_PROXIES").iter())
            .filter_map(|item| item.parse::<TrustedProxy>().ok())
            .filter(|proxy| proxy.header.is_none())
            .flat_map(|proxy| proxy.ranges)
            .collect();
        if header.is_some() && proxies.is_empty() {
            let remedy = "it is believed only from a proxy of your own; add that proxy's address to TRUSTED_PROXIES";
            reader.problem("SSO_EMAIL_HEADER", remedy);
        }
        let enrol_domains = reader.list("SSO_ENROL_DOMAINS");
        if !enrol_domains.is_empty() {
            reader.require("SSO_EMAIL_HEADER", "SSO_ENROL_DOMAINS enrols only people whom this header names");
        }
        Self { header, proxies, enrol_domains, members_file: reader.path("MEMBERS_FILE") }
    }

    pub fn is_on(&self) -> bool {
        self.header.is_some()
    }

    pub fn named(&self, state: &State, peer: IpAddr, headers: &HeaderMap) -> Named {
        let is_believed = self.proxies.iter().any(|range| range.contains(peer.to_canonical()));
        let Some(header) = self.header.as_ref().filter(|_| is_believed) else { return Named::Nobody };
        let values: Vec<_> = headers.get_all(header).iter().map(|value| value.to_str().map(str::trim)).collect();
        match values[..] {
            [] | [Ok("")] => Named::Nobody,
            [Ok(name)] if is_name(name) => self.look_up(state, name),
            _ => Named::Garbled,
        }
    }

    fn look_up(&self, state: &State, name: &str) -> Named {
        if let Some(member) = state.members.values().find(|member| member.sso_name.as_deref() == Some(name)) {
            return Named::Member(member.email.clone());
        }
        let Ok(email) = name.parse::<Email>() else { return Named::Stranger(name.into()) };
        let is_taken = |member: &Member| member.sso_name.as_ref().is_some_and(|taken| taken.eq_ignore_ascii_case(name));
        match state.members.get(&email) {
            // In another letter case it would give one person a second identity.
            _ if state.members.values().any(is_taken) => Named::Stranger(name.into()),
            // Whoever has a name of their own is known by that alone.
            Some(member) if member.sso_name.is_none() => Named::Member(email),
            None if self.enrol_domains.iter().any(|domain| domain.0 == email.domain()) => Named::Newcomer(email),
            _ => Named::Stranger(name.into()),
        }
    }
}

/// Proxies join repeated headers with a comma.
pub fn is_name(text: &str) -> bool {
    (1..=MAX_NAME).contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b',')
}

/// Spelled as it is in an [`Email`].
struct Domain(String);

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match format!("name@{}", text.strip_prefix('@').unwrap_or(text)).parse::<Email>() {
            Ok(email) => Ok(Self(email.domain().into())),
            Err(_) => Err(format!("{} is not a mail domain; write each in full, like example.com", quoted(text))),
        }
    }
}
