//! Which language a request is answered in, and the switch at the foot of members' pages.

use std::cell::RefCell;

use axum::extract::rejection::FormRejection;
use axum::extract::{Form, Request, State};
use axum::http::StatusCode;
use axum::http::header::ACCEPT_LANGUAGE;
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use sailfish::TemplateSimple;
use serde::Deserialize;

use super::render::Notice;
use super::words::{in_language, language, text};
use crate::access::Actor;
use crate::access::language::{Language, Preference};
use crate::web::app::App;
use crate::web::cookie::Cookie;
use crate::web::visitor::Visitor;

pub const PATH: &str = "/language";
/// In bytes. The longest page of our own is the one with a ticket for the way back.
const LONGEST_PATH: usize = 2500;

struct Switch {
    /// Whether the switch chose this request's language.
    is_chosen: bool,
    /// None on a page that cannot be shown again, which has no switch.
    comes_back_to: RefCell<Option<String>>,
}

tokio::task_local! {
    static SWITCH: Switch;
}

/// The admin panel is English throughout, and has no switch.
pub async fn choose_language(State(app): State<App>, request: Request, next: Next) -> Response {
    if request.uri().path().starts_with("/admin") {
        return next.run(request).await;
    }
    let chosen = Cookie::Language.value(&app, request.headers()).and_then(Language::with_tag);
    let accepted = || Language::accepted(request.headers().get(ACCEPT_LANGUAGE)?.to_str().ok()?);
    let language = chosen.or_else(accepted).unwrap_or_default();
    let switch = Switch { is_chosen: chosen.is_some(), comes_back_to: page_to_come_back_to(&request).into() };
    SWITCH.scope(switch, in_language(language, next.run(request))).await
}

/// A form cannot be sent again.
fn page_to_come_back_to(request: &Request) -> Option<String> {
    let asked = request.uri().path_and_query().filter(|_| request.method().is_safe())?;
    Some(own_page(asked.as_str()).into())
}

/// The start, in place of anything that a browser could take for another site.
fn own_page(path: &str) -> &str {
    let is_plain = path.len() <= LONGEST_PATH && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_plain && path.starts_with('/') && !path.starts_with("//") { path } else { "/" }
}

/// For the answer to a form that a GET of `path` shows too.
pub fn come_back_to(path: &str) {
    _ = SWITCH.try_with(|switch| switch.comes_back_to.replace(Some(path.into())));
}

/// What this request says of its sender. Call it outside the closure that the writer runs.
pub fn preference() -> Preference {
    Preference { language: language(), is_chosen: SWITCH.try_with(|switch| switch.is_chosen).unwrap_or_default() }
}

#[derive(TemplateSimple)]
#[template(path = "language_switch.stpl")]
struct Footer {
    back: String,
}

pub fn footer() -> String {
    let back = SWITCH.try_with(|switch| switch.comes_back_to.borrow().clone());
    back.ok().flatten().and_then(|back| Footer { back }.render_once().ok()).unwrap_or_default()
}

#[derive(Deserialize)]
pub struct Choice {
    language: Language,
    #[serde(default)]
    back: String,
}

/// It has no CSRF field, since it is on pages from before the session too. The guard refuses other sites' forms.
pub async fn switch(visitor: Visitor, form: Result<Form<Choice>, FormRejection>) -> Result<Response, Notice> {
    come_back_to("/");
    let unknown = |_| Notice::new(StatusCode::BAD_REQUEST, text!("language-unknown-title"), text!("language-unknown"));
    let (app, Form(Choice { language, back })) = (&visitor.app, form.map_err(unknown)?);
    if let Some((_, member)) = visitor.session.clone() {
        app.limits.member_forms.allow(member.clone()).map_err(Notice::too_fast)?;
        let stored = app.service.change(Actor::member(&member, visitor.seen_at), move |edit| {
            edit.note_language(&member, Preference { language, is_chosen: true });
            Ok(())
        });
        // A failure is logged where it happens. The pages still switch, and the next sign-in stores the choice.
        _ = stored.await;
    }
    Ok(([Cookie::Language.holding(app, language.code())], Redirect::to(own_page(&back))).into_response())
}
