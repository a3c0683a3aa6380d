//! Turning templates into responses.

use std::time::Duration;

use axum::http::header::RETRY_AFTER;
use axum::http::{HeaderName, StatusCode};
use axum::response::{AppendHeaders, Html, IntoResponse, Response};
use sailfish::TemplateSimple;

use super::navigation::Navigation;
use super::words::{Markup, duration, markup, text};
use crate::access::{Email, LinkFault, Refusal};
use crate::config::address::AddressFault;
use crate::service::Failure;
use crate::web::http::Problem;
use crate::web::visitor::Visitor;

/// What surrounds a page behind sign-in.
pub struct Frame<'a> {
    pub navigation: Navigation,
    pub member: &'a Email,
    pub csrf: String,
    pub flash: Option<&'a str>,
    /// What is wrong with the server, as far as the reader may know.
    pub alerts: Vec<Markup>,
}

#[derive(TemplateSimple)]
#[template(path = "layout.stpl")]
struct Layout<'a> {
    title: &'a str,
    site_name: Option<&'a str>,
    /// Changes with the assets, so that browsers may keep them.
    release: &'a str,
    frame: Option<Frame<'a>>,
    /// Already escaped, by the template that made it.
    body: String,
}

/// For anyone. It does not say what this place is.
pub fn page(title: &str, body: impl TemplateSimple) -> Response {
    laid_out(title, None, None, body)
}

/// For a visitor who has shown a good link or code.
pub fn named_page(visitor: &Visitor, title: &str, body: impl TemplateSimple) -> Response {
    framed(visitor, title, None, body)
}

pub fn framed(visitor: &Visitor, title: &str, frame: Option<Frame>, body: impl TemplateSimple) -> Response {
    laid_out(title, visitor.app.service.settings.site_name.as_deref(), frame, body)
}

fn laid_out(title: &str, site_name: Option<&str>, frame: Option<Frame>, body: impl TemplateSimple) -> Response {
    let release = super::assets::tag();
    html(body.render_once().and_then(|body| Layout { title, site_name, release, frame, body }.render_once()))
}

/// Part of a page, for htmx to swap in.
pub fn fragment(part: impl TemplateSimple) -> Response {
    html(part.render_once())
}

fn html(rendered: sailfish::RenderResult) -> Response {
    let broken = |error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, format!("cannot show the page: {error}"));
    rendered.map(Html).map_err(broken).into_response()
}

/// A page that says what went wrong and leads back to the start.
pub struct Notice {
    status: StatusCode,
    heading: String,
    text: String,
    /// In English, for the visitor to pass on.
    for_admin: Option<String>,
    /// Already escaped, by the template that made it.
    remedy: Box<str>,
    header: Option<Box<(HeaderName, String)>>,
}

#[derive(TemplateSimple)]
#[template(path = "notice.stpl")]
struct NoticeBody<'a> {
    heading: &'a str,
    text: &'a str,
    for_admin: Option<&'a str>,
    remedy: &'a str,
}

#[derive(TemplateSimple)]
#[template(path = "notice_button.stpl")]
struct NoticeButton {
    button: Markup,
}

impl Notice {
    pub fn new(status: StatusCode, heading: impl Into<String>, text: impl Into<String>) -> Self {
        Self {
            status,
            heading: heading.into(),
            text: text.into(),
            for_admin: None,
            remedy: Box::default(),
            header: None,
        }
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, text!("notice-not-found"), text!("notice-not-found-text"))
    }

    /// For a form whose CSRF value is missing or wrong.
    pub fn out_of_date() -> Self {
        Self::new(StatusCode::FORBIDDEN, text!("notice-out-of-date"), text!("notice-out-of-date-text"))
    }

    pub fn too_fast(wait: Duration) -> Self {
        let seconds = wait.as_secs() + 1;
        let text = text!("notice-too-fast-text", wait = duration(seconds));
        let header = Some(Box::new((RETRY_AFTER, seconds.to_string())));
        Self { header, ..Self::new(StatusCode::TOO_MANY_REQUESTS, text!("notice-too-fast"), text) }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn with_text(self, text: String) -> Self {
        Self { text, ..self }
    }

    /// Adds a part of a page with which to go on, and a header that this needs.
    pub fn with_remedy(self, html: String, header: Option<(HeaderName, String)>) -> Self {
        Self { remedy: html.into(), header: header.map(Box::new), ..self }
    }

    /// Adds a better way on than the start.
    pub fn with_button(self, words: String, path: &str) -> Self {
        let button = Markup::element("a", &[("class", "button"), ("href", path)], words);
        self.with_remedy(NoticeButton { button }.render_once().unwrap_or_default(), None)
    }

    pub fn for_admin(self, detail: impl Into<String>) -> Self {
        Self { for_admin: Some(detail.into()), ..self }
    }
}

impl IntoResponse for Notice {
    fn into_response(self) -> Response {
        let Self { status, heading, text, for_admin, remedy, header } = &self;
        (
            *status,
            AppendHeaders(header.as_deref().cloned()),
            page(heading, NoticeBody { heading, text, for_admin: for_admin.as_deref(), remedy }),
        )
            .into_response()
    }
}

impl From<LinkFault> for Notice {
    fn from(fault: LinkFault) -> Self {
        match fault {
            LinkFault::Used => Self::new(StatusCode::GONE, text!("link-used"), text!("link-used-text")),
            LinkFault::Expired => Self::new(StatusCode::GONE, text!("link-expired"), text!("link-expired-text")),
            LinkFault::Forged => Self::new(StatusCode::BAD_REQUEST, text!("link-forged"), text!("link-forged-text")),
        }
    }
}

impl From<AddressFault> for Notice {
    fn from(fault: AddressFault) -> Self {
        let refused = |text: String| Self::new(StatusCode::FORBIDDEN, text!("address-refused"), text);
        match fault {
            AddressFault::Blocked(address) => refused(text!("address-blocked", address = address.to_string())),
            _ => refused(text!("address-unusable")).for_admin(fault.to_string()),
        }
    }
}

impl From<Refusal> for Notice {
    fn from(refusal: Refusal) -> Self {
        Failure::from(refusal).into()
    }
}

impl From<Failure> for Notice {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(Refusal::Link(fault)) => fault.into(),
            // The cause is in the log, and is no visitor's business.
            Failure::Unavailable(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, text!("notice-failed"), text!("notice-failed-text"))
            }
            Failure::Refused(refusal) => super::oidc::parts::notice_of(&refusal).unwrap_or_else(|| {
                let text = super::refusals::of_change(&refusal);
                Self::new(Problem::from(refusal).status, text!("refusal-heading"), text)
            }),
        }
    }
}

/// Refusals are written to follow a program's name; on a page they stand alone.
pub fn sentence(refusal: &str) -> String {
    match refusal.split_once(' ') {
        Some((first, rest)) if first.bytes().all(|b| b.is_ascii_lowercase()) && !first.is_empty() => {
            format!("{}{} {rest}.", first[..1].to_uppercase(), &first[1..])
        }
        _ => format!("{refusal}."),
    }
}
