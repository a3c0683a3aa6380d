//! What a browser that a proxy turned away carries to the door: a ticket, first in a URL and then in a cookie.
//!
//! Anybody can get a ticket for any page, so the page is judged only when it is about to be shown to a member.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use url::Url;

use crate::access::time::{HOUR, Seconds};
use crate::access::{Email, List, State};
use crate::clock::now;
use crate::service::Service;

/// The door's page that takes a ticket.
pub const PATH: &str = "/back";
pub const LIFETIME: Seconds = HOUR;
/// In bytes. nginx has 4 KiB for all the headers of the reply that carries the ticket.
const LONGEST_PAGE: usize = 1500;
const PURPOSE: &str = "way back";

pub struct TurnedAway {
    /// As the proxy saw it. It is shown and compared, never granted.
    pub address: IpAddr,
    /// Stands for the list that refused, without telling its name or whether there is one.
    list_mark: String,
    page: Option<Url>,
}

impl TurnedAway {
    /// Where to send the browser.
    pub fn door_url(service: &Service, list: &str, address: IpAddr, page: Option<&Url>) -> String {
        let page = page.map(Url::as_str).filter(|page| page.len() <= LONGEST_PAGE).unwrap_or_default();
        let claim = URL_SAFE_NO_PAD.encode(format!("{address} {} {page}", mark(service, list)));
        let ticket = service.tokens.ticket(PURPOSE, &claim, now() + LIFETIME);
        format!("{}{PATH}?ticket={ticket}", service.settings.base_url)
    }

    pub fn with_ticket(service: &Service, ticket: &str) -> Option<Self> {
        let claim = URL_SAFE_NO_PAD.decode(service.tokens.redeem(PURPOSE, ticket, now())?).ok()?;
        let mut parts = str::from_utf8(&claim).ok()?.splitn(3, ' ');
        let (address, list_mark) = (parts.next()?.parse().ok()?, parts.next()?.into());
        Some(Self { address, list_mark, page: parts.next()?.parse().ok() })
    }

    pub fn list<'a>(&self, service: &Service, state: &'a State) -> Option<&'a List> {
        state.lists.values().find(|list| mark(service, list.name.as_str()) == self.list_mark)
    }

    /// The page that was wanted, if it has the origin of the URL of a list that the member may use.
    pub fn page_for(&self, state: &State, member: &Email) -> Option<String> {
        let page = self.page.as_ref().filter(|page| page.username().is_empty() && page.password().is_none())?;
        let theirs = state.lists.values().filter(|list| list.is_open_to(member));
        let mut urls = theirs.filter_map(|list| Url::parse(list.url.as_ref()?).ok());
        urls.any(|url| url.origin() == page.origin()).then(|| page.to_string())
    }
}

fn mark(service: &Service, list: &str) -> String {
    service.tokens.seal("list", list)
}
