//! Pages behind sign-in. Taking one of these extractors is what checks the session, the CSRF field and the rate.

use std::ops::Deref;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;

use super::navigation::Navigation;
use super::render::{Frame, Notice, framed};
use super::words::{Markup, markup, text};
use crate::access::{Actor, Edit, Effects, Email, Refusal, Session, Shortfall};
use crate::crypto::token::{Token, same};
use crate::web::app::App;
use crate::web::cookie::{Cookie, Destination, Flash};
use crate::web::http::ReadBody;
use crate::web::visitor::Visitor;

pub struct SignedIn {
    visitor: Visitor,
    pub member: Email,
    pub session: Token,
    pub record: Session,
    path: String,
    /// The path and query, of a page that a GET shows.
    pub page_asked: Option<String>,
    fields: Vec<(String, String)>,
    flash: Option<String>,
}

impl Deref for SignedIn {
    type Target = Visitor;

    fn deref(&self) -> &Visitor {
        &self.visitor
    }
}

#[derive(TemplateSimple)]
#[template(path = "ask_first.stpl")]
struct AskFirst<'a> {
    heading: &'a str,
    text: &'a str,
    /// What was understood of a paste.
    items: &'a [String],
    effects: &'a Effects,
    button: &'a str,
    action: &'a str,
    back: &'a str,
    fields: &'a [(String, String)],
}

impl SignedIn {
    pub fn is_admin(&self) -> bool {
        self.record.opens_panel(&self.app.service.settings.policy)
    }

    pub fn shortfall(&self) -> Option<Shortfall> {
        self.record.shortfall(&self.app.service.settings.policy)
    }

    /// Keeps a weak sign-in from what is for admins or approvers.
    pub fn check_rights(&self) -> Result<(), Notice> {
        let text = match self.shortfall() {
            None => return Ok(()),
            Some(Shortfall::NoPasskey) => return Err(super::passkey::own::ask_for_passkey(self)),
            Some(Shortfall::Invited) if self.has_mail() => text!("frame-invited-with-mail"),
            Some(Shortfall::Invited) => text!("frame-invited"),
            Some(Shortfall::TiedByEmail) => super::oidc::parts::tied_by_email(self),
        };
        Err(Notice::new(StatusCode::FORBIDDEN, text!("frame-other-sign-in"), text))
    }

    pub fn actor(&self) -> Actor {
        Actor::member(&self.member, self.seen_at)
    }

    pub async fn change<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&mut Edit) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Notice> {
        Ok(self.app.service.change(self.actor(), operation).await?)
    }

    /// The hidden input that every form needs.
    pub fn csrf_field(&self) -> String {
        csrf_field(&self.app, &self.session)
    }

    /// Every value that the form sent under this name.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.fields.iter().filter(move |field| field.0 == name).map(|field| field.1.as_str())
    }

    pub fn field_names(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| field.0.as_str())
    }

    /// A copy of the [`field`], for an operation to own.
    pub fn value(&self, name: &str) -> String {
        field(self, name).to_owned()
    }

    /// Likewise, with what to take if it was left blank.
    pub fn value_or(&self, name: &str, usual: String) -> String {
        if field(self, name).trim().is_empty() { usual } else { self.value(name) }
    }

    pub fn page(&self, title: &str, body: impl TemplateSimple) -> Response {
        self.page_with(self.alerts(), title, body)
    }

    /// For a page that says itself what is wrong with the server.
    pub fn page_without_alerts(&self, title: &str, body: impl TemplateSimple) -> Response {
        self.page_with(Vec::new(), title, body)
    }

    fn page_with(&self, alerts: Vec<Markup>, title: &str, body: impl TemplateSimple) -> Response {
        let frame = Frame {
            navigation: Navigation::of(self, &self.path),
            member: &self.member,
            csrf: self.csrf_field(),
            flash: self.flash.as_deref(),
            alerts,
        };
        let shown = self.flash.as_ref().map(|_| Cookie::Flash.cleared(&self.app));
        (AppendHeaders(shown), framed(self, title, Some(frame), body)).into_response()
    }

    /// Leads on to `path`, whose page then says `message` once.
    pub fn redirect(&self, path: &str, message: &str) -> Response {
        ([Flash::header(&self.app, &self.session, message)], Redirect::to(path)).into_response()
    }

    /// A page that sends the same form again if the person agrees; None once they have.
    pub fn ask_first(&self, heading: &str, text: &str, button: &str, back: &str) -> Option<Response> {
        self.ask_about(heading, text, button, back, &Effects::default())
    }

    /// Likewise, and shows who gains and loses access.
    pub fn ask_about(
        &self,
        heading: &str,
        text: &str,
        button: &str,
        back: &str,
        effects: &Effects,
    ) -> Option<Response> {
        self.ask_about_items([heading, text, button, back], &[], effects)
    }

    /// Likewise, and lists what was understood of a paste.
    pub fn ask_about_items(&self, words: [&str; 4], items: &[String], effects: &Effects) -> Option<Response> {
        let ([heading, text, button, back], action, fields) = (words, &self.path, &self.fields);
        let question = AskFirst { heading, text, items, effects, button, action, back, fields };
        (!self.has_confirmed()).then(|| self.page(heading, question))
    }

    pub fn has_confirmed(&self) -> bool {
        self.values("confirmed").next().is_some()
    }

    /// The cause of a fault is no member's business.
    fn alerts(&self) -> Vec<Markup> {
        let service = &self.app.service;
        if !self.is_admin() {
            return service.storage_fault().map(|_| markup!("frame-cannot-store")).into_iter().collect();
        }
        let storage = service.storage_fault().map(|why| format!("The server cannot store changes just now: {why}."));
        let certificate = service.certificates.as_ref().and_then(|certificates| certificates.status().error);
        let certificate = certificate.map(|why| format!("The certificate needs attention: {why}."));
        storage.into_iter().chain(certificate).map(|text| Markup::element("span", &[("lang", "en")], text)).collect()
    }

    pub fn csrf(&self) -> String {
        csrf(&self.app, &self.session)
    }
}

fn csrf(app: &App, session: &Token) -> String {
    app.service.tokens.seal("csrf", session.reveal())
}

/// For a form on the very page that begins the session.
pub fn csrf_field(app: &App, session: &Token) -> String {
    format!(r#"<input type="hidden" name="csrf" value="{}">"#, csrf(app, session))
}

/// A form's field as it was typed; empty if it was not sent.
pub fn field<'a>(who: &'a SignedIn, name: &'a str) -> &'a str {
    who.values(name).next().unwrap_or_default()
}

impl FromRequestParts<App> for SignedIn {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Response> {
        let visitor = Visitor::from_request_parts(parts, app).await.map_err(IntoResponse::into_response)?;
        let page_asked = parts.uri.path_and_query().filter(|_| parts.method.is_safe()).map(ToString::to_string);
        let Some(((session, member), record)) = visitor.session.clone().zip(visitor.sign_in.clone()) else {
            // htmx would otherwise put the sign-in page inside the one being shown.
            let is_fragment = parts.headers.contains_key("hx-request");
            return Err(if is_fragment {
                [("hx-redirect", "/")].into_response()
            } else {
                let asked = page_asked.filter(|_| app.keeps_destinations());
                let destination = asked.and_then(|asked| Destination::header(app, &asked));
                (AppendHeaders(destination), Redirect::to("/")).into_response()
            });
        };
        let body = parts.extensions.get::<ReadBody>().map_or(&[][..], |body| &body.0);
        let who = Self {
            fields: url::form_urlencoded::parse(body).into_owned().collect(),
            flash: Flash::read(app, &session, &parts.headers),
            path: parts.uri.path().to_owned(),
            visitor,
            member,
            session,
            record,
            page_asked,
        };
        if !parts.method.is_safe() {
            if !who.values("csrf").next().is_some_and(|given| same(given, &who.csrf())) {
                return Err(Notice::out_of_date().into_response());
            }
            if !who.is_admin() {
                app.limits
                    .member_forms
                    .allow(who.member.clone())
                    .map_err(|wait| Notice::too_fast(wait).into_response())?;
            }
        }
        Ok(who)
    }
}

pub struct Admin(SignedIn);

impl Admin {
    /// What an operation would do, for the question before it. One that is refused does nothing, and says why later.
    pub fn effects_of<T>(&self, operation: impl FnOnce(&mut Edit) -> Result<T, Refusal>) -> Effects {
        let dry_run = (!self.has_confirmed()).then(|| self.app.service.dry_run(operation).ok());
        dry_run.flatten().map(|(_, effects)| effects).unwrap_or_default()
    }
}

impl Deref for Admin {
    type Target = SignedIn;

    fn deref(&self) -> &SignedIn {
        &self.0
    }
}

impl FromRequestParts<App> for Admin {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Response> {
        let who = SignedIn::from_request_parts(parts, app).await?;
        // A passkey would not help someone who is no admin.
        if who.shortfall() != Some(Shortfall::NoPasskey) || app.service.settings.policy.admins.contains(&who.member) {
            who.check_rights().map_err(IntoResponse::into_response)?;
        }
        if !who.is_admin() {
            return Err(Notice::new(StatusCode::FORBIDDEN, text!("frame-for-admins"), text!("frame-only-a-member"))
                .into_response());
        }
        Ok(Self(who))
    }
}
