//! Email addresses.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use tyler_spec::quoted;

/// A trimmed, lower-case ASCII address that is safe in a mail header and an SMTP command.
///
/// Most grants name a member, so this is one word and copies share the text.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Email(Arc<String>);

impl Email {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn domain(&self) -> &str {
        self.0.rsplit_once('@').map_or("", |(_, domain)| domain)
    }
}

impl FromStr for Email {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = || format!("{} is not an email address; write it like name@example.com", quoted(text));
        let (local, domain) = text.trim().split_once('@').filter(|_| text.len() < 1024).ok_or_else(refusal)?;
        // An international domain becomes punycode, so that it has one spelling.
        let domain = match url::Host::parse(domain) {
            Ok(url::Host::Domain(ascii)) if !domain.contains('%') => ascii,
            _ => return Err(refusal()),
        };
        let is_dotted = |text: &str, extra: &str| {
            text.split('.')
                .all(|part| !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || extra.contains(c)))
        };
        if !is_dotted(local, "!#$%&'*+-/=?^_`{|}~") || !is_dotted(&domain, "-") || local.len() + domain.len() >= 254 {
            return Err(refusal());
        }
        Ok(Self(Arc::new([&local.to_ascii_lowercase(), "@", &domain].concat())))
    }
}

impl TryFrom<String> for Email {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Serialize for Email {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl fmt::Display for Email {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_one_spelling() {
        assert_eq!(" O'Neil+TV@Example.COM\n".parse::<Email>().unwrap().as_str(), "o'neil+tv@example.com");
        assert_eq!("a@B\u{fc}cher.example".parse::<Email>().unwrap().as_str(), "a@xn--bcher-kva.example");
    }

    #[test]
    fn nothing_that_could_end_a_header_or_name_a_second_recipient_is_an_address() {
        let long = format!("{}@example.com", "a".repeat(250));
        for text in
            ["", "a", "a@", "@b", "a@b@c", "a@b\r\nBcc: c", "a b@c", "a@b,c", "<a@b>", "a..b@c", "\u{212a}@b", &long]
        {
            assert!(text.parse::<Email>().is_err(), "{text}");
        }
    }
}
