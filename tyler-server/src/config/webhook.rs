//! Where the webhook posts, and its secret.

use base64::Engine;
use base64::engine::general_purpose::{self, GeneralPurpose, STANDARD};
use tyler_settings::Reader;
use url::Url;

use crate::access::time::Seconds;

pub struct Settings {
    pub target: Option<Target>,
    pub offline_after: Seconds,
}

#[derive(Clone)]
pub struct Target {
    pub url: Url,
    pub key: Vec<u8>,
    /// What Standard Webhooks libraries make of a secret without `whsec_`: they decode it all the same.
    pub decoded_key: Option<Vec<u8>>,
    pub is_prefixed: bool,
}

impl Settings {
    pub fn read(reader: &mut Reader) -> Self {
        if reader.is_set("WEBHOOK_URL") {
            reader.require(
                "WEBHOOK_SECRET",
                "posts are signed; use whsec_ followed by the output of `openssl rand -base64 32`",
            );
        }
        let url = reader.convert("WEBHOOK_URL", |text| {
            let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or("this is not a web address; write it like https://hooks.example.com/tyler")
        });
        let key = reader.convert("WEBHOOK_SECRET", |text| {
            let key = text.strip_prefix("whsec_").map_or(Ok(text.into()), |encoded| STANDARD.decode(encoded)).ok();
            key.filter(|key| key.len() >= 24)
                .ok_or("give 24 characters or more, or whsec_ and at least 24 bytes in base64")
        });
        let offline_after = reader.number("WEBHOOK_OFFLINE_SECONDS", 1, 86_400).unwrap_or(60);
        let lenient = GeneralPurpose::new(
            &base64::alphabet::STANDARD,
            general_purpose::NO_PAD.with_decode_allow_trailing_bits(true),
        );
        let decoded_key =
            reader.text("WEBHOOK_SECRET").and_then(|text| lenient.decode(text.trim_end_matches('=')).ok());
        let is_prefixed = reader.text("WEBHOOK_SECRET").is_some_and(|text| text.starts_with("whsec_"));
        Self { target: url.zip(key).map(|(url, key)| Target { url, key, decoded_key, is_prefixed }), offline_after }
    }
}
