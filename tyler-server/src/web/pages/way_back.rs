//! The door for a browser that a proxy turned away, and the link that leads back.
//!
//! Nothing here redirects to the service, so nothing can loop. To a member, a list or an origin that is not theirs
//! looks like one that is not there.

use std::net::IpAddr;

use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::phone::Followed;
use super::render::page;
use super::requests::REQUESTS;
use super::signed_in::SignedIn;
use super::words::{Markup, markup, text};
use super::{HOME, offer, second_address};
use crate::access::Email;
use crate::clock::now;
use crate::web::cookie::Cookie;
use crate::web::visitor::Visitor;
use crate::web::way_back::TurnedAway;

/// What someone whose network is in is told of the page that turned them away.
pub enum Onward {
    Page(String),
    NeedsRequest,
    NotTheirs,
    /// The proxy saw the other family, and that address is still not admitted.
    OtherFamily {
        here: IpAddr,
        there: IpAddr,
    },
}

#[derive(TemplateSimple)]
#[template(path = "onward.stpl")]
struct OnwardPart {
    onward: Onward,
}

impl Onward {
    fn of(visitor: &Visitor, member: &Email) -> Option<Self> {
        let (service, turned_away) = (&visitor.app.service, visitor.turned_away.as_ref()?);
        let (snapshots, state) = (service.snapshots(), service.state());
        let Some(list) = turned_away.list(service, &state).filter(|list| list.is_open_to(member)) else {
            return Some(Self::NotTheirs);
        };
        let admits = |address| snapshots.admits(list.name.as_str(), address, now());
        let (here, there) = (visitor.seen_at, turned_away.address);
        let misses_a_family = here.is_ipv4() != there.is_ipv4() && !admits(there);
        if !list.is_standing() && (misses_a_family || !admits(here)) {
            Some(Self::NeedsRequest)
        } else if misses_a_family {
            Some(Self::OtherFamily { here, there })
        } else {
            turned_away.page_for(&state, member).map(Self::Page)
        }
    }

    pub fn html(self) -> String {
        OnwardPart { onward: self }.render_once().unwrap_or_default()
    }
}

/// The button to the page that was wanted, or why that is still closed. Empty if there is nothing to say.
pub fn onward(visitor: &Visitor, member: &Email) -> String {
    Onward::of(visitor, member).map(Onward::html).unwrap_or_default()
}

fn link_to(url: &str) -> Markup {
    Markup::element("a", &[("class", "button way-back"), ("href", url)], text!("way-back-go-on"))
}

/// Why offering to authorize this network would not help.
enum Finding {
    NotTheirs,
    /// The list admits the address that the door sees, and not the one that the proxy saw.
    OtherAddress {
        here: IpAddr,
        there: IpAddr,
    },
    InByNow(Option<String>),
}

#[derive(TemplateSimple)]
#[template(path = "way_back.stpl")]
struct Explanation<'a> {
    title: &'a str,
    finding: Finding,
    is_known: bool,
    is_followed: bool,
    /// Whether one confirmation can cover both families.
    has_probe: bool,
    /// The CSRF field and the offer, for a member who can do that on this page.
    form: Option<(String, String)>,
}

#[derive(Deserialize)]
pub struct TicketQuery {
    ticket: String,
}

/// Without a ticket in the query it goes by the cookie. A bad one leaves no earlier way back in place.
pub async fn arrive(
    mut visitor: Visitor,
    who: Result<SignedIn, Response>,
    query: Result<Query<TicketQuery>, QueryRejection>,
) -> Response {
    let mut cookies = Vec::new();
    if let Ok(Query(TicketQuery { ticket })) = query {
        let app = &visitor.app;
        visitor.turned_away = TurnedAway::with_ticket(&app.service, &ticket);
        cookies.push(match visitor.turned_away {
            Some(_) => Cookie::WayBack.holding(app, &ticket),
            None => Cookie::WayBack.cleared(app),
        });
        // It would outrank this later wish.
        cookies.extend(app.keeps_destinations().then(|| Cookie::Destination.cleared(app)));
    }
    let who = who.ok();
    let member = who.as_ref().map(|who| who.member.clone());
    let member = member.or_else(|| Followed::of(&visitor).map(|phone| phone.member().clone()));
    let answer = match look_into(&visitor, member.as_ref()) {
        Ok(finding) => explain(&visitor, who.as_ref(), finding),
        Err(onward) => Redirect::to(onward).into_response(),
    };
    (AppendHeaders(cookies), answer).into_response()
}

/// The error is the usual page that will help.
fn look_into(visitor: &Visitor, member: Option<&Email>) -> Result<Finding, &'static str> {
    let usual = if member.is_some() { HOME } else { "/" };
    let (service, turned_away) = (&visitor.app.service, visitor.turned_away.as_ref().ok_or(usual)?);
    let (snapshots, state) = (service.snapshots(), service.state());
    let list = turned_away.list(service, &state).filter(|list| member.is_none_or(|member| list.is_open_to(member)));
    let Some(list) = list else { return member.map(|_| Finding::NotTheirs).ok_or(usual) };
    let admits = |address| snapshots.admits(list.name.as_str(), address, now());
    let (here, there) = (visitor.seen_at, turned_away.address);
    match member {
        Some(member) if admits(here) && admits(there) => Ok(Finding::InByNow(turned_away.page_for(&state, member))),
        Some(_) if !list.is_standing() => Err(REQUESTS),
        // Also for someone who is not signed in, who would otherwise spend one link or code after another.
        _ if admits(here) && !admits(there) => Ok(Finding::OtherAddress { here, there }),
        _ => Err(usual),
    }
}

fn explain(visitor: &Visitor, who: Option<&SignedIn>, finding: Finding) -> Response {
    let (status, title) = match finding {
        Finding::NotTheirs => (StatusCode::FORBIDDEN, text!("way-back-not-yours-title")),
        Finding::OtherAddress { .. } => (StatusCode::FORBIDDEN, text!("way-back-other-address-title")),
        Finding::InByNow(_) => (StatusCode::OK, text!("way-back-in-title")),
    };
    let probed = match finding {
        Finding::OtherAddress { here, there } if here.is_ipv4() != there.is_ipv4() => {
            second_address::probe(visitor, here).map(|_| here)
        }
        _ => None,
    };
    let form = who.zip(probed).map(|(who, here)| (who.csrf_field(), offer::render(who, &who.member, here, true)));
    let is_followed = Followed::of(visitor).is_some();
    let is_known = is_followed || who.is_some();
    let explanation = Explanation { title: &title, finding, is_known, is_followed, has_probe: probed.is_some(), form };
    (status, page(&title, explanation)).into_response()
}
