//! Why an operation changed nothing.

use super::LinkFault;
use super::language::{Argument, Language};

/// The text names the cause and the remedy. Make one that a member can meet on a page with `refusal!`.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Link(#[from] LinkFault),
    /// A message of `refusals.ftl`. The writer does not know who reads it, so it is put into words later.
    #[error("{}", Language::English.message(id, arguments))]
    Message { kind: Kind, id: &'static str, arguments: Vec<(&'static str, Argument)> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Invalid,
    NotFound,
    Conflict,
    Link,
}

impl Refusal {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Invalid(_) => Kind::Invalid,
            Self::NotFound(_) => Kind::NotFound,
            Self::Conflict(_) => Kind::Conflict,
            Self::Link(_) => Kind::Link,
            Self::Message { kind, .. } => *kind,
        }
    }

    /// English, unless it is a message.
    pub fn text_in(&self, language: Language) -> String {
        match self {
            Self::Message { id, arguments, .. } => language.message(id, arguments),
            english => english.to_string(),
        }
    }
}

/// Takes a [`Kind`], a message's id, and then its variables as `name = value`.
macro_rules! refusal {
    ($kind:ident, $id:literal $(, $name:ident = $value:expr)* $(,)?) => {
        $crate::access::Refusal::Message {
            kind: $crate::access::refusal::Kind::$kind,
            id: $id,
            arguments: vec![$((stringify!($name), $value.into())),*],
        }
    };
}

pub(crate) use refusal;
