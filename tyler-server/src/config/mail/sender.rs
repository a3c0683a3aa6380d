//! Whom mail comes from.

use std::fmt;
use std::str::FromStr;

use tyler_settings::Reader;

use crate::access::Email;

/// The `From` of every mail.
#[derive(Debug, Clone)]
pub struct Sender {
    pub name: Option<String>,
    pub address: Email,
}

impl Sender {
    /// `EMAIL_FROM`, or the driver's own name for it.
    pub(super) fn read(reader: &mut Reader, alias: Option<&str>) -> Option<Self> {
        let name = alias.filter(|alias| reader.is_set(alias)).unwrap_or("EMAIL_FROM");
        reader.require(name, "give the address that mail comes from");
        reader.parse(name)
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) if name.chars().all(|c| c.is_alphanumeric() || c == ' ') => {
                write!(f, "{name} <{}>", self.address)
            }
            Some(name) => write!(f, "\"{name}\" <{}>", self.address),
            None => write!(f, "{}", self.address),
        }
    }
}

impl FromStr for Sender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((name, address)) = text.strip_suffix('>').and_then(|rest| rest.rsplit_once('<')) else {
            return Ok(Self { name: None, address: text.parse()? });
        };
        let name = name.trim().trim_matches('"');
        if name.contains(|c: char| c.is_control() || "\"\\<>".contains(c)) {
            return Err("the sender's name may hold no quotes, brackets or line breaks".into());
        }
        Ok(Self { name: (!name.is_empty()).then(|| name.to_owned()), address: address.parse()? })
    }
}
