//! How to reach NetBird.

use axum::http::HeaderValue;
use tyler_settings::Reader;

use super::origin::origin;

const HOSTED_API: &str = "https://api.netbird.io";

pub struct Settings {
    pub authorization: Option<HeaderValue>,
    pub origin: String,
}

impl Settings {
    pub fn read(reader: &mut Reader) -> Self {
        Self {
            authorization: reader.convert("NETBIRD_API_TOKEN", authorization),
            origin: reader
                .convert("NETBIRD_API_URL", origin)
                .map_or(HOSTED_API.into(), |url| url.origin().ascii_serialization()),
        }
    }

    pub fn has_token(&self) -> bool {
        self.authorization.is_some()
    }
}

fn authorization(token: &str) -> Result<HeaderValue, &'static str> {
    let mut value = HeaderValue::try_from(format!("Token {token}")).map_err(|_| "give the token alone, on one line")?;
    value.set_sensitive(true);
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SETTINGS;

    #[test]
    fn a_bad_setting_is_named_and_not_repeated() {
        for (name, value) in [
            ("NETBIRD_API_URL", "http://192.0.2.1"),
            ("NETBIRD_API_URL", "http://localhost.example.com"),
            ("NETBIRD_API_URL", "https://user:hush@example.com"),
            ("NETBIRD_API_TOKEN", "hush\nhush"),
        ] {
            let mut reader = Reader::from_pairs(&SETTINGS, &[(name, value)]);
            Settings::read(&mut reader);
            let problems = reader.finish().unwrap_err().to_string();
            assert!(problems.contains(&format!("{name}: ")) && !problems.contains("hush"), "{problems}");
        }
    }
}
