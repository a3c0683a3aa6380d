//! The join code that the server prints and `tyler-agent join` takes, and the exchange that spends it.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tyler_spec::{ListName, PublicKey};

const PREFIX: &str = "tyler1_";
const MAX_CODE_BYTES: usize = 1024;
const CHECKSUM_BYTES: usize = 4;

/// Has no `Display` or `Debug`, so that its token cannot slip into a log.
#[derive(Clone, PartialEq)]
pub struct JoinCode {
    pub server_url: String,
    pub server_key: PublicKey,
    /// The bearer token for `GET` and `POST /v1/join`.
    pub token: String,
}

/// The answer of `/v1/join`.
#[derive(Serialize, Deserialize)]
pub struct Joined {
    pub name: String,
    pub lists: Vec<ListName>,
    /// Only the `POST`, which spends the token, brings it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub api_key: Option<String>,
}

impl JoinCode {
    /// One word that no shell changes. Its checksum tells a damaged copy from a code for another server.
    pub fn reveal(&self) -> String {
        let fields = format!("{} {} {}", self.server_url, self.server_key, self.token).into_bytes();
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode([&fields, &Sha256::digest(&fields)[..CHECKSUM_BYTES]].concat()))
    }

    fn decode(body: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(body).ok()?;
        let (fields, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        let fields = str::from_utf8(fields).ok().filter(|_| Sha256::digest(fields).starts_with(checksum))?;
        // The URL goes into a settings file, where a line break would start a setting of its own.
        let is_plain = |field: &&str| !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_graphic());
        let mut fields = fields.split(' ').map(|field| Some(field).filter(is_plain));
        let (url, key, token) = (fields.next()??, fields.next()??, fields.next()??);
        Some(Self { server_url: url.into(), server_key: key.parse().ok()?, token: token.into() })
    }
}

impl FromStr for JoinCode {
    /// Never quotes the code.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // Terminals and chat programs break long lines.
        let text: String = text.split_whitespace().collect();
        let body = text.strip_prefix(PREFIX).filter(|_| text.len() <= MAX_CODE_BYTES).ok_or(
            "this is not a join code, which starts with tyler1_; `tyler-server agent add NAME --join` prints one",
        )?;
        Self::decode(body).ok_or("the join code is cut short or mistyped; copy all of it again")
    }
}

#[cfg(test)]
mod tests {
    use tyler_spec::SigningKey;

    use super::*;

    fn code(server_url: &str) -> JoinCode {
        let server_key = SigningKey::from_seed([7; 32]).public();
        JoinCode { server_url: server_url.into(), server_key, token: "token.1.seal".into() }
    }

    #[test]
    fn a_code_is_read_back_only_when_it_is_whole() {
        let code = code("https://door.example.com");
        let text = code.reveal();
        assert!(format!(" {}\n{} ", &text[..40], &text[40..]).parse() == Ok(code));
        for at in 0..text.len() {
            assert!(text[..at].parse::<JoinCode>().is_err());
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert!(format!("{}{other}{}", &text[..at], &text[at + 1..]).parse::<JoinCode>().is_err());
        }
    }

    #[test]
    fn a_code_cannot_carry_a_setting() {
        assert!(code("https://door.example.com\nALLOW_LOCKOUT=true").reveal().parse::<JoinCode>().is_err());
    }
}
