//! Signing keys, and the fingerprint that addresses a snapshot to one API key.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ed25519_dalek::ed25519::signature::MultipartSigner;
use ed25519_dalek::{Signature, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::{Invalid, quoted};

fn decode<const N: usize>(text: &str) -> Option<[u8; N]> {
    STANDARD.decode(text).ok()?.try_into().ok()
}

/// An Ed25519 public key, written as standard padded base64.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    pub(crate) fn signed(&self, message: &[u8], signature: &str) -> bool {
        decode(signature).is_some_and(|bytes| self.0.verify_strict(message, &Signature::from_bytes(&bytes)).is_ok())
    }
}

impl FromStr for PublicKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let key = decode(text).and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok()).filter(|key| !key.is_weak());
        key.map(Self).ok_or_else(|| {
            Invalid(format!(
                "{} is not an Ed25519 public key; copy all 44 base64 characters of the server's key",
                quoted(text)
            ))
        })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(self.0.as_bytes()))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

crate::serde_as_text!(PublicKey);

/// An Ed25519 secret key, written as the base64 of its 32-byte seed.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(&seed))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// The secret itself, in the form that `FromStr` reads.
    pub fn reveal(&self) -> String {
        STANDARD.encode(self.0.as_bytes())
    }

    /// The signature of the pieces, one after another.
    pub(crate) fn sign(&self, message: &[&[u8]]) -> String {
        STANDARD.encode(self.0.multipart_sign(message).to_bytes())
    }
}

impl FromStr for SigningKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        decode(text.trim()).map(Self::from_seed).ok_or_else(|| {
            Invalid("a signing key is 32 bytes in base64; make one with `openssl rand -base64 32`".into())
        })
    }
}

/// The first 128 bits of an API key's SHA-256, written as 32 lower-case hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint(u128);

impl Fingerprint {
    pub fn of(api_key: &str) -> Self {
        Self(Sha256::digest(api_key).iter().take(16).fold(0, |bits, &byte| bits << 8 | u128::from(byte)))
    }
}

impl FromStr for Fingerprint {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let fingerprint = u128::from_str_radix(text, 16).ok().map(Self).filter(|parsed| parsed.to_string() == text);
        fingerprint.ok_or_else(|| Invalid(format!("{} is not 32 lower-case hex digits", quoted(text))))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

crate::serde_as_text!(Fingerprint);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fingerprint_is_the_start_of_the_sha256() {
        assert_eq!(Fingerprint::of("abc").to_string(), "ba7816bf8f01cfea414140de5dae2223");
    }

    #[test]
    fn a_small_order_point_is_no_public_key() {
        assert!("AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=".parse::<PublicKey>().is_err());
    }
}
