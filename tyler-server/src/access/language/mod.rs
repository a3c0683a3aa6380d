//! The languages that members' pages and mails are written in.

mod messages;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use messages::Argument;

/// More than any browser sends.
const MAX_WISHES: usize = 32;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Language {
    #[default]
    #[serde(rename = "en")]
    English,
    #[serde(rename = "de")]
    German,
    #[serde(rename = "fr")]
    French,
    #[serde(rename = "es")]
    Spanish,
}

/// The language of a page that a member used.
#[derive(Debug, Clone, Copy)]
pub struct Preference {
    pub language: Language,
    /// By the switch, and not by the browser's settings.
    pub is_chosen: bool,
}

impl Language {
    pub const ALL: [Self; 4] = [Self::English, Self::German, Self::French, Self::Spanish];

    pub fn code(self) -> &'static str {
        match self {
            Self::English => "en",
            Self::German => "de",
            Self::French => "fr",
            Self::Spanish => "es",
        }
    }

    pub fn own_name(self) -> &'static str {
        match self {
            Self::English => "English",
            Self::German => "Deutsch",
            Self::French => "Français",
            Self::Spanish => "Español",
        }
    }

    /// `de-CH` is German.
    pub fn with_tag(tag: &str) -> Option<Self> {
        let code = tag.trim().split(['-', '_']).next()?;
        Self::ALL.into_iter().find(|language| language.code().eq_ignore_ascii_case(code))
    }

    /// The one that an `Accept-Language` header rates highest; of equals, the first.
    pub fn accepted(header: &str) -> Option<Self> {
        let rated = |wish: &str| {
            let (tag, rating) = wish.split_once(';').unwrap_or((wish, "q=1"));
            let rating: f32 = rating.trim().strip_prefix(['q', 'Q'])?.strip_prefix('=')?.parse().ok()?;
            Self::with_tag(tag).filter(|_| rating > 0.0).map(|language| (language, rating))
        };
        let wishes = header.split(',').take(MAX_WISHES).filter_map(rated);
        wishes.reduce(|best, next| if next.1 > best.1 { next } else { best }).map(|(language, _)| language)
    }
}
