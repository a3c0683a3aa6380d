//! The tokens in links and cookies: 128 random bits and their HMAC.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::access::TokenHash;
use crate::access::time::Seconds;

/// Has no `Display` or `Debug`, so that it cannot slip into a log.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    pub fn hash(&self) -> TokenHash {
        TokenHash(hex(&Sha256::digest(&self.0)))
    }
}

pub struct TokenMint {
    secret: String,
}

impl TokenMint {
    pub fn new(secret: String) -> Self {
        Self { secret }
    }

    pub fn mint(&self) -> Token {
        self.token_for(&random::<16>())
    }

    /// None unless this server made the token.
    pub fn check(&self, text: &str) -> Option<Token> {
        let token = self.token_for(URL_SAFE_NO_PAD.decode(text).ok()?.first_chunk()?);
        same(token.reveal(), text).then_some(token)
    }

    /// A value that only this server can derive from `subject`, different for each purpose.
    pub fn seal(&self, purpose: &str, subject: &str) -> String {
        hex(&self.mac(purpose, subject.as_bytes())[..16])
    }

    /// Carries `claim` in a URL until `expires_at`. The claim must need no escaping, and is readable by its holder.
    pub fn ticket(&self, purpose: &str, claim: &str, expires_at: Seconds) -> String {
        let body = format!("{claim}.{expires_at}");
        format!("{body}.{}", self.seal(purpose, &body))
    }

    /// The claim of a ticket that is genuine and still good.
    pub fn redeem<'a>(&self, purpose: &str, ticket: &'a str, now: Seconds) -> Option<&'a str> {
        let (body, _) = ticket.rsplit_once('.').filter(|(body, seal)| same(seal, &self.seal(purpose, body)))?;
        let (claim, expires_at) = body.rsplit_once('.')?;
        (now < expires_at.parse().ok()?).then_some(claim)
    }

    fn token_for(&self, nonce: &[u8; 16]) -> Token {
        Token(URL_SAFE_NO_PAD.encode([nonce, &self.mac("token", nonce)[..16]].concat()))
    }

    fn mac(&self, purpose: &str, message: &[u8]) -> [u8; 32] {
        hmac_sha256(self.secret.as_bytes(), &[purpose.as_bytes(), b"\n", message].concat())
    }
}

pub fn hmac_sha256(key: &[u8], message: &[u8]) -> [u8; 32] {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes keys of any length");
    mac.chain_update(message).finalize().into_bytes().into()
}

/// Compares secrets in constant time.
pub fn same(a: &str, b: &str) -> bool {
    a.as_bytes().ct_eq(b.as_bytes()).into()
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel supplies randomness");
    bytes
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_is_good_for_one_purpose_until_its_time() {
        let mint = TokenMint::new("secret".into());
        let ticket = mint.ticket("this", "claim", 100);
        assert_eq!(mint.redeem("this", &ticket, 99), Some("claim"));
        assert_eq!([mint.redeem("this", &ticket, 100), mint.redeem("that", &ticket, 99)], [None; 2]);
        assert_eq!(mint.redeem("this", &ticket.replacen("100", "900", 1), 99), None);
    }

    #[test]
    fn a_token_passes_only_unaltered_and_under_its_own_secret() {
        let mint = TokenMint::new("secret".into());
        let token = mint.mint();
        assert_eq!(mint.check(token.reveal()).unwrap().hash(), token.hash());
        assert!(TokenMint::new("another".into()).check(token.reveal()).is_none());
        for text in ["", &token.reveal()[..42], &format!("{}A", token.reveal()), &token.reveal().to_lowercase()] {
            assert!(mint.check(text).is_none());
        }
    }
}
