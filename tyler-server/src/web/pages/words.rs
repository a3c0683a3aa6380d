//! A page's words, in the language of the request being answered.
//!
//! Both macros take a message's id and then its variables, as `name = value`. `text!` gives plain text, and `markup!`
//! gives HTML in which the values are escaped.

use std::fmt::Display;

use sailfish::RenderError;
use sailfish::runtime::escape::escape_to_string;
use sailfish::runtime::{Buffer, Render};

use crate::access::language::{Argument, Language};
use crate::access::time::Seconds;

tokio::task_local! {
    /// So that a refusal, wherever it arises, need not be handed the visitor.
    static LANGUAGE: Language;
}

pub fn language() -> Language {
    LANGUAGE.try_with(|language| *language).unwrap_or_default()
}

pub fn in_language<F: Future>(language: Language, answer: F) -> impl Future<Output = F::Output> {
    LANGUAGE.scope(language, answer)
}

pub fn duration(seconds: Seconds) -> String {
    language().duration(seconds)
}

/// HTML that is safe as an element's content. Templates do not escape it again.
#[derive(Debug, Clone, Default, PartialEq, Hash)]
pub struct Markup(String);

impl Markup {
    pub fn message(id: &str, arguments: &[(&str, Argument)]) -> Self {
        Self(language().message(id, arguments))
    }

    /// The text is escaped, and so are the attributes' values.
    pub fn element(name: &'static str, attributes: &[(&'static str, &str)], text: impl Display) -> Self {
        let attributes: String =
            attributes.iter().map(|(name, value)| format!(" {name}=\"{}\"", escaped(value))).collect();
        Self(format!("<{name}{attributes}>{}</{name}>", escaped(&text.to_string())))
    }

    pub fn address(address: impl Display) -> Self {
        Self::element("span", &[("class", "address")], address)
    }

    pub fn code(code: &str) -> Self {
        Self::element("code", &[], code)
    }
}

impl Render for Markup {
    fn render(&self, buffer: &mut Buffer) -> Result<(), RenderError> {
        self.0.render(buffer)
    }

    fn render_escaped(&self, buffer: &mut Buffer) -> Result<(), RenderError> {
        self.render(buffer)
    }
}

fn escaped(text: &str) -> String {
    let mut escaped = String::new();
    escape_to_string(text, &mut escaped);
    escaped
}

/// A value that `markup!` takes.
pub trait InMarkup {
    fn in_markup(self) -> Argument;
}

impl InMarkup for Markup {
    fn in_markup(self) -> Argument {
        Argument::Text(self.0)
    }
}

impl<T: Into<Argument>> InMarkup for T {
    fn in_markup(self) -> Argument {
        match self.into() {
            Argument::Text(text) => Argument::Text(escaped(&text)),
            number => number,
        }
    }
}

macro_rules! text {
    ($id:literal $(, $name:ident = $value:expr)* $(,)?) => {
        $crate::web::pages::words::language().message($id, &[$((stringify!($name), $value.into())),*])
    };
}

macro_rules! markup {
    ($id:literal $(, $name:ident = $value:expr)* $(,)?) => {
        $crate::web::pages::words::Markup::message(
            $id,
            &[$((stringify!($name), $crate::web::pages::words::InMarkup::in_markup($value))),*],
        )
    };
}

pub(super) use {markup, text};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_users_typed_stays_text_in_markup() {
        assert_eq!(markup!("time-ago", span = "<b>{ $span }").0, "&lt;b&gt;{ $span } ago");
        assert_eq!(markup!("time-ago", span = Markup::address("<")).0, "<span class=\"address\">&lt;</span> ago");
    }
}
