//! An authenticator in software, which can answer wrongly on purpose. The lab has Chromium's.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use rcgen::{KeyPair, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub const PRESENT: u8 = 1;
pub const VERIFIED: u8 = 4;
const HAS_KEY: u8 = 64;
/// The P-256 key of the passkey in the fixtures of the database.
const FIXTURE_KEY: &str = "MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQgDarbFNPHagt28ab/Y0NOmtjV8fdhAZfxs6WXnqEUjYWh\
                           RANCAAT59oS5M0Ca1LVAQsWF8HTMOYoCTr1Td9/PS5bqRUaJPHGYGAwAvSX0Qyoo8FBhUT4b61XXgOgkT9xzxf5pKBqs";

pub struct Authenticator {
    pub key: KeyPair,
    pub id: Vec<u8>,
    pub user_handle: String,
    pub origin: &'static str,
    pub host: &'static str,
    pub flags: u8,
    /// Zero stays zero, as with passkeys that are synced.
    pub counter: u32,
}

impl Authenticator {
    pub fn new(id: &str) -> Self {
        Self {
            key: KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
            id: id.into(),
            user_handle: String::new(),
            origin: "https://door.example.com",
            host: "door.example.com",
            flags: PRESENT | VERIFIED,
            counter: 0,
        }
    }

    pub fn of_fixture() -> Self {
        let key = KeyPair::try_from(STANDARD.decode(FIXTURE_KEY).unwrap()).unwrap();
        Self { key, user_handle: URL_SAFE_NO_PAD.encode([7; 16]), counter: 41, ..Self::new("the fixture's passkey") }
    }

    pub fn create(&mut self, options: &Value) -> Value {
        self.user_handle = options["user"]["id"].as_str().unwrap().into();
        let (x, y) = self.key.public_key_raw()[1..].split_at(32);
        // In CBOR: an ES256 key, and an attestation of the format "none".
        let key = [b"\xa5\x01\x02\x03\x26\x20\x01\x21\x58\x20", x, b"\x22\x58\x20", y].concat();
        let data = [&self.data(HAS_KEY)[..], &[0; 16], &length(&self.id), &self.id, &key].concat();
        let attestation = [&b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x59"[..], &length(&data), &data].concat();
        let client = self.client_data("webauthn.create", options);
        self.answer(json!({"clientDataJSON": text(client), "attestationObject": text(attestation)}))
    }

    pub fn get(&mut self, options: &Value) -> Value {
        self.counter += u32::from(self.counter > 0);
        let (data, client) = (self.data(0), self.client_data("webauthn.get", options));
        let signature = self.key.sign(&[&data[..], &Sha256::digest(&client)].concat()).unwrap();
        self.answer(json!({
            "clientDataJSON": text(client),
            "authenticatorData": text(data),
            "signature": text(signature),
            "userHandle": self.user_handle,
        }))
    }

    fn data(&self, more_flags: u8) -> Vec<u8> {
        [&Sha256::digest(self.host)[..], &[self.flags | more_flags], &self.counter.to_be_bytes()].concat()
    }

    fn client_data(&self, kind: &str, options: &Value) -> String {
        json!({"type": kind, "challenge": options["challenge"], "origin": self.origin}).to_string()
    }

    fn answer(&self, response: Value) -> Value {
        json!({"id": text(&self.id), "rawId": text(&self.id), "type": "public-key", "response": response, "extensions": {}})
    }
}

fn length(bytes: &[u8]) -> [u8; 2] {
    u16::try_from(bytes.len()).unwrap().to_be_bytes()
}

fn text(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}
