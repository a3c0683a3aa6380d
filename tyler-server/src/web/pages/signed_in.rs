//! Pages behind sign-in. Taking one of these extractors is what checks the session, the CSRF field and the rate.

use std::ops::Deref;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;

use super::render::{Frame, Notice, Tab, framed};
use super::requests::{APPROVALS, REQUESTS};
use crate::access::{Actor, Edit, Effects, Email, Refusal};
use crate::clock::now;
use crate::crypto::token::{Token, same};
use crate::web::app::App;
use crate::web::cookie::{Cookie, Destination, Flash};
use crate::web::http::ReadBody;
use crate::web::visitor::Visitor;

pub struct SignedIn {
    visitor: Visitor,
    pub member: Email,
    pub session: Token,
    path: String,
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
        !self.is_invited && self.app.service.settings.policy.admins.contains(&self.member)
    }

    /// Keeps a sign-in by invitation from what is for admins or approvers.
    pub fn refuse_if_invited(&self) -> Result<(), Notice> {
        if !self.is_invited {
            return Ok(());
        }
        let by_mail = if self.has_mail() { "a mailed link, or " } else { "" };
        let text = format!(
            "You are signed in by an invitation, which never carries an admin's or approver's rights. If you have \
             those, sign in with {by_mail}a link from tyler-server login-link."
        );
        Err(Notice::new(StatusCode::FORBIDDEN, "This page needs another sign-in", text))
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
        format!(r#"<input type="hidden" name="csrf" value="{}">"#, self.csrf())
    }

    /// Every value that the form sent under this name.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.fields.iter().filter(move |field| field.0 == name).map(|field| field.1.as_str())
    }

    /// A copy of the [`field`], for an operation to own.
    pub fn value(&self, name: &str) -> String {
        field(self, name).to_owned()
    }

    pub fn page(&self, title: &str, body: impl TemplateSimple) -> Response {
        let navigation = self.navigation();
        let current = navigation.iter().rfind(|(path, _)| self.path.starts_with(path));
        let tabs = navigation
            .iter()
            .map(|place| Tab { path: place.0, name: place.1.clone(), is_current: Some(place) == current })
            .collect();
        // The cause is no member's business.
        let storage_fault = self.app.service.storage_fault();
        let storage_fault = storage_fault.map(|why| if self.is_admin() { format!(": {why}") } else { String::new() });
        let certificates = self.app.service.certificates.as_ref().filter(|_| self.is_admin());
        let certificate_error = certificates.and_then(|certificates| certificates.status().error);
        let frame = Frame {
            tabs,
            member: &self.member,
            csrf: self.csrf_field(),
            flash: self.flash.as_deref(),
            storage_fault,
            certificate_error,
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

    /// The navigation. What an install does not use is left out, unless it is the page being shown.
    fn navigation(&self) -> Vec<(&'static str, String)> {
        let (state, member, is_admin) = (self.app.service.state(), &self.member, self.is_admin());
        let approves = !self.is_invited && state.lists.values().any(|list| list.is_approved_by(member));
        let waiting = if approves { state.awaiting(member, now()).count() } else { 0 };
        let approvals = if waiting == 0 { "Approvals".into() } else { format!("Approvals ({waiting})") };
        let uses = |path: &str, is_used: bool| is_admin && (is_used || self.path.starts_with(path));
        let invites = || !self.has_mail() || state.unused_invitations(now()).next().is_some();
        let navigation = [
            ("/me", "My networks", true),
            (REQUESTS, "Requests", state.requestable_by(member).next().is_some()),
            (APPROVALS, &approvals, approves),
            ("/admin", "Overview", is_admin),
            ("/admin/members", "Members", is_admin),
            ("/admin/invitations", "Invitations", uses("/admin/invitations", is_admin && invites())),
            ("/admin/grants", "Grants", is_admin),
            ("/admin/devices", "Devices", uses("/admin/devices", !state.devices.is_empty())),
            ("/admin/phones", "Phones", uses("/admin/phones", !state.phones.is_empty())),
            ("/admin/agents", "Agents", is_admin),
            ("/admin/lists", "Lists", uses("/admin/lists", state.lists.len() > 1)),
            ("/admin/blocks", "Blocks", uses("/admin/blocks", !state.blocks.is_empty())),
            ("/admin/why", "Troubleshoot", is_admin),
            ("/admin/audit", "Audit log", is_admin),
        ];
        navigation.into_iter().filter(|place| place.2).map(|(path, name, _)| (path, name.to_owned())).collect()
    }

    fn csrf(&self) -> String {
        self.app.service.tokens.seal("csrf", self.session.reveal())
    }
}

/// A form's field as it was typed; empty if it was not sent.
pub fn field<'a>(who: &'a SignedIn, name: &'a str) -> &'a str {
    who.values(name).next().unwrap_or_default()
}

impl FromRequestParts<App> for SignedIn {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Response> {
        let visitor = Visitor::from_request_parts(parts, app).await.map_err(IntoResponse::into_response)?;
        let Some((session, member)) = visitor.session.clone() else {
            // htmx would otherwise put the sign-in page inside the one being shown.
            let is_fragment = parts.headers.contains_key("hx-request");
            return Err(if is_fragment {
                [("hx-redirect", "/")].into_response()
            } else {
                let asked =
                    parts.uri.path_and_query().filter(|_| parts.method.is_safe() && app.service.settings.sso.is_on());
                let destination = asked.and_then(|asked| Destination::header(app, asked.as_str()));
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
        who.refuse_if_invited().map_err(IntoResponse::into_response)?;
        if !who.is_admin() {
            return Err(Notice::new(
                StatusCode::FORBIDDEN,
                "This page is for admins",
                "You are signed in as a member.",
            )
            .into_response());
        }
        Ok(Self(who))
    }
}
