//! Lists and their entries.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use crate::{Invalid, Range, quoted};

/// A list's name: 1 to 32 lower-case letters, digits, `-` or `_`, starting with a letter or digit.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListName(
    // Every grant names its list, so this is one word and copies share the text.
    Arc<String>,
);

impl ListName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The list that always exists.
impl Default for ListName {
    fn default() -> Self {
        static NAME: LazyLock<ListName> = LazyLock::new(|| ListName(Arc::new("default".into())));
        NAME.clone()
    }
}

impl FromStr for ListName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim().to_ascii_lowercase();
        let well_formed = name.len() <= 32
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_');
        if !well_formed {
            return Err(Invalid(format!(
                "{} is not a list name; use 1 to 32 letters, digits, - or _, starting with a letter or digit",
                quoted(text)
            )));
        }
        Ok(if name == "default" { Self::default() } else { Self(Arc::new(name)) })
    }
}

impl Borrow<str> for ListName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ListName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(ListName);

/// One range on a list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub cidr: Range,
    /// The first Unix second at which the entry no longer admits. A standing entry has none.
    pub expires_at: Option<u64>,
}

impl From<Range> for Entry {
    fn from(cidr: Range) -> Self {
        Self { cidr, expires_at: None }
    }
}
