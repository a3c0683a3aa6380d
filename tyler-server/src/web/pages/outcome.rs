//! The result of authorizing a network.

use std::net::IpAddr;
use std::time::Duration;

use axum::response::Response;
use sailfish::TemplateSimple;

use super::oidc::parts::Advice;
use super::progress::{Progress, View};
use super::render::named_page;
use super::second_address::{family, other_family};
use super::words::{Markup, duration, markup, text};
use super::{language_switch, passkey, tiles, way_back};
use crate::access::{Authorized, SESSION_LIFETIME};
use crate::crypto::token::Token;
use crate::web::visitor::Visitor;

/// Agents usually report within this, which spares a browser without scripts a second look.
const FIRST_LOOK: Duration = Duration::from_millis(400);

#[derive(TemplateSimple)]
#[template(path = "authorized.stpl")]
pub struct Outcome {
    address: IpAddr,
    second: Option<IpAddr>,
    second_is_shared: bool,
    done: Authorized,
    progress: String,
    count: Markup,
    tiles: String,
    signed_in: bool,
    passkey_offer: String,
    has_passkey: bool,
    /// Whether the sign-in lasts while it is used.
    pub is_invited: bool,
    has_mail: bool,
    by_provider: Option<Advice>,
    /// How many recovery codes are left, if one was used for this.
    pub codes_left: Option<usize>,
    /// About the page that they asked for before they were let in.
    pub onward: String,
    /// Where a GET shows the result again.
    url: String,
}

impl Outcome {
    /// `session` is the one that the browser has from now on.
    pub async fn new(
        visitor: &Visitor,
        address: IpAddr,
        second: Option<IpAddr>,
        done: Authorized,
        session: Option<&Token>,
    ) -> Self {
        let service = &visitor.app.service;
        let deadline = tokio::time::Instant::now() + FIRST_LOOK;
        let mut progress = Progress::of_grant(service, &done.grant, View::Result);
        while visitor.is_browser && !progress.is_settled() && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(15)).await;
            progress = Progress::of_grant(service, &done.grant, View::Result);
        }
        let second_is_shared = second.is_some_and(|second| service.settings.shared_ranges.contain(second));
        let tiles = done.grant.holder().map(|member| tiles::render(&service.state(), member)).unwrap_or_default();
        let holder = done.grant.holder().cloned();
        language_switch::come_back_to(&progress.url);
        Self {
            url: progress.url.clone(),
            address,
            second,
            second_is_shared,
            count: progress.count(),
            progress: progress.html(),
            tiles,
            onward: done.grant.holder().map(|member| way_back::onward(visitor, member)).unwrap_or_default(),
            by_provider: done.grant.holder().and_then(|member| Advice::for_member(visitor, member)),
            done,
            signed_in: session.is_some(),
            has_passkey: visitor
                .sign_in
                .as_ref()
                .is_some_and(|it| it.passkey.is_some() && Some(&it.member) == holder.as_ref()),
            passkey_offer: session.map(|session| passkey::own::offer(&visitor.app, session)).unwrap_or_default(),
            is_invited: visitor.is_invited(),
            has_mail: visitor.has_mail(),
            codes_left: None,
        }
    }

    pub fn page(self, visitor: &Visitor) -> Response {
        named_page(visitor, &text!("result-title"), self)
    }
}
