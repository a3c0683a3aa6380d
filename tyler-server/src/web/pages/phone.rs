//! "Follow this phone": turning it on and off, and the form that moves a phone's grant.

use std::net::IpAddr;

use axum::Router;
use axum::extract::rejection::FormRejection;
use axum::extract::{Form, Path};
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use axum::routing::post;
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::progress::{Progress, View};
use super::render::{Notice, named_page};
use super::second_address::family;
use super::signed_in::SignedIn;
use super::when::{relative, until};
use super::words::{Markup, duration, markup, text};
use super::{HOME, refusals};
use crate::access::{Actor, Grant, Id, MAX_LABEL, PHONE_GRANT_LIFETIME, Phone, Refusal};
use crate::clock::now;
use crate::config::address::AddressFault;
use crate::crypto::token::{Token, same};
use crate::web::app::App;
use crate::web::cookie::Cookie;
use crate::web::visitor::Visitor;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/me/phone", post(follow))
        .route("/me/phone/move", post(move_here))
        .route("/me/phone/stop", post(stop))
        .route("/me/phones/{id}/stop", post(stop_another))
}

/// A visitor whose browser is a followed phone.
pub struct Followed<'a> {
    visitor: &'a Visitor,
    token: &'a Token,
    phone: Phone,
}

#[derive(TemplateSimple)]
#[template(path = "phone.stpl")]
struct Panel<'a> {
    csrf: String,
    here: &'a Result<IpAddr, AddressFault>,
    has_lists: bool,
    is_shared: bool,
    grant: Option<Grant>,
    /// Set if the grant is for this network.
    progress: Option<String>,
    onward: String,
    tiles: String,
    /// Whether the script may send the form, and whether it should do so at once.
    is_direct: bool,
    is_due: bool,
    signed_in: bool,
}

/// All that a phone is shown once its session is over.
#[derive(TemplateSimple)]
#[template(path = "phone_page.stpl")]
struct PhonePage {
    panel: String,
    may_be_home: bool,
    signed_in: bool,
}

impl<'a> Followed<'a> {
    /// None too while somebody else is signed in on it.
    pub fn of(visitor: &'a Visitor) -> Option<Self> {
        let token = visitor.phone.as_ref()?;
        let phone = visitor.app.service.state().phone(&token.hash(), now())?.clone();
        let is_theirs = visitor.session.as_ref().is_none_or(|(_, member)| *member == phone.member);
        is_theirs.then_some(Self { visitor, token, phone })
    }

    /// The phone that sent a form of its own.
    fn behind(visitor: &'a Visitor, form: &PhoneForm) -> Result<Self, Notice> {
        let unknown = || Notice::new(StatusCode::FORBIDDEN, text!("phone-not-followed"), text!("phone-follow-again"));
        let followed = Self::of(visitor).ok_or_else(unknown)?;
        if !same(&form.csrf, &followed.csrf()) {
            return Err(Notice::out_of_date());
        }
        Ok(followed)
    }

    pub fn member(&self) -> &crate::access::Email {
        &self.phone.member
    }

    pub fn has_lists(&self) -> bool {
        self.visitor.app.service.state().may_hold_networks(self.member())
    }

    pub fn page(&self) -> Response {
        super::language_switch::come_back_to(HOME);
        if let Err(refusal) = self.check_still_in_group() {
            return Notice::from(refusal).into_response();
        }
        named_page(
            self.visitor,
            &text!("home-title"),
            PhonePage {
                panel: self.panel(),
                may_be_home: self.may_be_home(),
                signed_in: self.visitor.session.is_some(),
            },
        )
    }

    fn check_still_in_group(&self) -> Result<(), Refusal> {
        let service = &self.visitor.app.service;
        service.state().check_still_in_group(&service.settings.policy, self.member(), now())
    }

    fn panel(&self) -> String {
        let (visitor, service) = (self.visitor, &self.visitor.app.service);
        let address = visitor.address.as_ref().ok().copied();
        let grant = service.state().grant_of_phone(&self.phone, now()).cloned();
        let held_here = grant.as_ref().filter(|grant| address.is_some_and(|address| grant.cidr.contains(address)));
        let is_shared = address.is_some_and(|address| service.settings.shared_ranges.contain(address));
        // A grant that opens nothing still moves, so that it is not left on a strange network when a list comes back.
        let has_lists = self.has_lists();
        let can_move = !is_shared && (has_lists || grant.is_some()) && self.check_still_in_group().is_ok();
        let panel = Panel {
            has_lists,
            csrf: self.csrf(),
            here: &visitor.address,
            is_shared,
            progress: held_here.map(|grant| Progress::of_grant(service, grant, View::Phone).html()),
            onward: held_here.map(|_| super::way_back::onward(visitor, self.member())).unwrap_or_default(),
            tiles: held_here.map(|_| super::tiles::render(&service.state(), self.member())).unwrap_or_default(),
            grant,
            is_direct: visitor.came_directly,
            signed_in: visitor.session.is_some(),
            is_due: can_move && address.is_some_and(|address| !self.is_settled(address)),
        };
        panel.render_once().unwrap_or_default()
    }

    /// Whether the member's page would offer to authorize this network.
    fn may_be_home(&self) -> bool {
        let (Ok(address), Some((_, member))) = (&self.visitor.address, &self.visitor.session) else { return false };
        let state = self.visitor.app.service.state();
        state.may_hold_networks(member) && !state.networks_of(member).any(|grant| grant.cidr.contains(*address))
    }

    fn is_settled(&self, address: IpAddr) -> bool {
        let (service, session) = (&self.visitor.app.service, self.visitor.session_hash());
        let network = service.settings.policy.network_of(address);
        service.state().is_phone_settled(&service.settings.policy, &self.phone, network, session.as_ref(), now())
    }

    fn actor(&self) -> Actor {
        Actor::member(&self.phone.member, self.visitor.seen_at)
    }

    /// Not the session's, since the page may stay open for longer than that lasts.
    fn csrf(&self) -> String {
        self.visitor.app.service.tokens.seal("csrf", self.token.reveal())
    }
}

#[derive(TemplateSimple)]
#[template(path = "phones.stpl")]
struct Phones {
    csrf: String,
    is_followed: bool,
    has_lists: bool,
    /// The member's other phones, each with its grant.
    others: Vec<(Phone, Option<Grant>)>,
}

/// The two parts of the member's page: this phone if it is followed, and then the offer and their other phones.
pub fn sections(who: &SignedIn) -> [String; 2] {
    let (this, state) = (Followed::of(who), who.app.service.state());
    let others = state.phones_of(&who.member).filter(|it| this.as_ref().is_none_or(|this| this.phone.id != it.id));
    let mut others: Vec<_> = others.map(|it| (it.clone(), state.grant_of_phone(it, now()).cloned())).collect();
    let has_lists = state.may_hold_networks(&who.member);
    drop(state);
    others.sort_by_key(|(phone, _)| phone.id);
    let phones = Phones { csrf: who.csrf_field(), is_followed: this.is_some(), has_lists, others };
    [this.map(|this| this.panel()).unwrap_or_default(), phones.render_once().unwrap_or_default()]
}

/// An address that is shared or refused is left for the next page to explain.
async fn follow(who: SignedIn) -> Result<Response, Notice> {
    let service = &who.app.service;
    let address = who.address.clone().ok().filter(|address| !service.settings.shared_ranges.contain(*address));
    let token = service.tokens.mint();
    let (session, former) = (who.session.hash(), who.phone.as_ref().map(Token::hash));
    let (hash, label) = (token.hash(), who.value_or("label", text!("phone-default-name")));
    who.change(move |edit| edit.follow_phone(&session, former.as_ref(), hash, &label, address)).await?;
    let onward = who.redirect(HOME, &text!("phone-followed"));
    Ok((AppendHeaders([Cookie::Phone.holding(&who.app, token.reveal())]), onward).into_response())
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PhoneForm {
    csrf: String,
    /// Set by the script, which is answered with the page.
    automatic: Option<String>,
    /// The shared address that the page warned of. It is compared, never granted.
    shared: String,
}

async fn move_here(visitor: Visitor, form: Result<Form<PhoneForm>, FormRejection>) -> Result<Response, Notice> {
    let (app, service) = (&visitor.app, &visitor.app.service);
    let form = form.map(|form| form.0).unwrap_or_default();
    let this = Followed::behind(&visitor, &form)?;
    let Ok(address) = visitor.address else { return Ok((StatusCode::FORBIDDEN, this.page()).into_response()) };
    if !this.is_settled(address) {
        let has_agreed = form.automatic.is_none() && !service.settings.policy.has_moved(&form.shared, address);
        if service.settings.shared_ranges.contain(address) && !has_agreed {
            return Ok((StatusCode::CONFLICT, this.page()).into_response());
        }
        app.limits.phone_moves.allow(this.phone.id).map_err(Notice::too_fast)?;
        let (token, session) = (this.token.hash(), visitor.session_hash());
        service.change(this.actor(), move |edit| edit.move_phone(&token, session, address)).await?;
    }
    let response = match form.automatic {
        Some(_) => Followed::behind(&visitor, &form)?.page(),
        None => Redirect::to(HOME).into_response(),
    };
    Ok(([Cookie::Phone.holding(app, this.token.reveal())], response).into_response())
}

async fn stop(visitor: Visitor, form: Result<Form<PhoneForm>, FormRejection>) -> Result<Response, Notice> {
    let this = Followed::behind(&visitor, &form.map(|form| form.0).unwrap_or_default())?;
    let (actor, Phone { id, session_hash, .. }) = (this.actor(), this.phone);
    visitor.app.service.change(actor, move |edit| edit.stop_phone(id, None, Some(&session_hash))).await?;
    let notice = Notice::new(StatusCode::OK, text!("phone-stopped"), text!("phone-stopped-effect"));
    Ok(([Cookie::Phone.cleared(&visitor.app)], notice).into_response())
}

async fn stop_another(who: SignedIn, Path(id): Path<Id>) -> Result<Response, Notice> {
    let label = who.app.service.state().phones_of(&who.member).find(|it| it.id == id).map(|it| it.label.clone());
    let (effect, button) = (text!("phone-stop-effect"), text!("phone-stop"));
    let heading = label.map(|label| text!("phone-stop-question", name = label));
    if let Some(question) = heading.and_then(|heading| who.ask_first(&heading, &effect, &button, HOME)) {
        return Ok(question);
    }
    let (member, session) = (who.member.clone(), who.session.hash());
    let phone = who.change(move |edit| edit.stop_phone(id, Some(&member), Some(&session))).await?;
    Ok(who.redirect(HOME, &text!("phone-stopped-other", name = phone.label)))
}
