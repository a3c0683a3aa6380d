//! Turning templates into responses.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use sailfish::TemplateSimple;

use crate::access::{LinkFault, Refusal};
use crate::address::AddressFault;
use crate::http::Problem;
use crate::service::Failure;

#[derive(TemplateSimple)]
#[template(path = "layout.stpl")]
struct Layout<'a> {
    title: &'a str,
    /// Already escaped, by the template that made it.
    body: String,
}

pub fn page(title: &str, body: impl TemplateSimple) -> Response {
    match body.render_once().and_then(|body| Layout { title, body }.render_once()) {
        Ok(html) => Html(html).into_response(),
        Err(error) => {
            Problem::new(StatusCode::INTERNAL_SERVER_ERROR, format!("cannot show the page: {error}")).into_response()
        }
    }
}

/// A page that says what went wrong and leads back to the start.
#[derive(TemplateSimple)]
#[template(path = "notice.stpl")]
pub struct Notice {
    status: StatusCode,
    heading: String,
    text: String,
}

impl Notice {
    pub fn new(status: StatusCode, heading: impl Into<String>, text: impl Into<String>) -> Self {
        Self { status, heading: heading.into(), text: text.into() }
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "There is no such page", "Check the address.")
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }
}

impl IntoResponse for Notice {
    fn into_response(self) -> Response {
        (self.status, page(&self.heading.clone(), self)).into_response()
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

impl From<Failure> for Notice {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(Refusal::Link(fault)) => fault.into(),
            // The cause is in the log, and is no visitor's business.
            Failure::Unavailable(_) => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "That did not work",
                "The server could not save it. Try again in a moment.",
            ),
            refused => {
                let Problem { status, detail } = refused.into();
                Self::new(status, "Nothing was changed", sentence(&detail))
            }
        }
    }
}

/// Refusals are written to follow a program's name; on a page they stand alone.
fn sentence(refusal: &str) -> String {
    match refusal.split_once(' ') {
        Some((first, rest)) if first.bytes().all(|b| b.is_ascii_lowercase()) && !first.is_empty() => {
            format!("{}{} {rest}.", first[..1].to_uppercase(), &first[1..])
        }
        _ => format!("{refusal}."),
    }
}
