//! Turning templates into responses.

use std::time::Duration;

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{AppendHeaders, Html, IntoResponse, Response};
use sailfish::TemplateSimple;

use super::navigation::Navigation;
use super::words::Markup;
use crate::access::time::duration_in_words;
use crate::access::{Email, LinkFault, Refusal};
use crate::config::address::AddressFault;
use crate::service::Failure;
use crate::web::http::Problem;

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
    /// Changes with the assets, so that browsers may keep them.
    release: &'a str,
    frame: Option<Frame<'a>>,
    /// Already escaped, by the template that made it.
    body: String,
}

pub fn page(title: &str, body: impl TemplateSimple) -> Response {
    framed(title, None, body)
}

pub fn framed(title: &str, frame: Option<Frame>, body: impl TemplateSimple) -> Response {
    html(body.render_once().and_then(|body| Layout { title, release: super::assets::tag(), frame, body }.render_once()))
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
    retry_after: Option<u64>,
}

#[derive(TemplateSimple)]
#[template(path = "notice.stpl")]
struct NoticeBody<'a> {
    heading: &'a str,
    text: &'a str,
}

impl Notice {
    pub fn new(status: StatusCode, heading: impl Into<String>, text: impl Into<String>) -> Self {
        Self { status, heading: heading.into(), text: text.into(), retry_after: None }
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "There is no such page", "Check the address.")
    }

    /// For a form whose CSRF value is missing or wrong.
    pub fn out_of_date() -> Self {
        let text = "Nothing was changed. Open the page again and repeat what you did.";
        Self::new(StatusCode::FORBIDDEN, "This form is out of date", text)
    }

    pub fn too_fast(wait: Duration) -> Self {
        let seconds = wait.as_secs() + 1;
        let text = format!("Wait {} and try again.", duration_in_words(seconds));
        Self { retry_after: Some(seconds), ..Self::new(StatusCode::TOO_MANY_REQUESTS, "Too many tries", text) }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }
}

impl IntoResponse for Notice {
    fn into_response(self) -> Response {
        let Self { status, heading, text, retry_after } = &self;
        (
            *status,
            AppendHeaders(retry_after.map(|seconds| (RETRY_AFTER, seconds))),
            page(heading, NoticeBody { heading, text }),
        )
            .into_response()
    }
}

impl From<LinkFault> for Notice {
    fn from(fault: LinkFault) -> Self {
        let (status, text) = match fault {
            LinkFault::Used => (StatusCode::GONE, "Each link works once. Ask for a new one."),
            LinkFault::Expired => (StatusCode::GONE, "A link works only for a short while. Ask for a new one."),
            LinkFault::Forged => {
                (StatusCode::BAD_REQUEST, "It may have been cut short. Copy all of it, or ask for a new one.")
            }
        };
        Self::new(status, fault.to_string(), text)
    }
}

impl From<AddressFault> for Notice {
    fn from(fault: AddressFault) -> Self {
        Self::new(
            StatusCode::FORBIDDEN,
            "This address cannot be authorized",
            format!("Show this to the admin: {fault}"),
        )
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
            Failure::Unavailable(_) => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "That did not work",
                "The server cannot store changes just now. Try again later, and tell the admin if this lasts.",
            ),
            Failure::Refused(refusal) => {
                let text = super::refusals::of_change(&refusal);
                Self::new(Problem::from(refusal).status, super::words::text!("refusal-heading"), text)
            }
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
