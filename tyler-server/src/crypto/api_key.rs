//! Agents' API keys.

use argon2::password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash};
use argon2::{Algorithm, Argon2, Params, Version};
use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};
use tyler_spec::Fingerprint;

use crate::access::Credential;
use crate::crypto::token::random;

/// A key is 256 random bits and cannot be guessed, so a costly hash would only slow a fleet's reconnecting.
const MEMORY_KIB: u32 = 32;
/// Each step doubles the time that one check of an old key takes.
const MAX_BCRYPT_COST: u32 = 14;

/// The prefix lets secret scanners and people recognise a key, and keeps it from starting like a flag.
pub fn generate() -> String {
    format!("tyler_{}", URL_SAFE_NO_PAD.encode(random::<32>()))
}

pub fn credential(key: &str) -> Result<Credential, String> {
    let params = Params::new(MEMORY_KIB, 1, 1, None).map_err(|error| error.to_string())?;
    let hash = Argon2::new(Algorithm::Argon2id, Version::V0x13, params).hash_password(key.as_bytes());
    Ok(Credential { fingerprint: Fingerprint::of(key), key_hash: hash.map_err(|error| error.to_string())?.to_string() })
}

pub fn matches(key: &str, key_hash: &str) -> bool {
    PasswordHash::new(key_hash).is_ok_and(|hash| Argon2::default().verify_password(key.as_bytes(), &hash).is_ok())
}

/// The Go server's keys are 32 bytes in padded URL-safe base64.
pub fn has_old_shape(key: &str) -> bool {
    key.len() == 44 && URL_SAFE.decode(key).is_ok_and(|bytes| bytes.len() == 32)
}

pub fn check_old_hash(key_hash: &str) -> Result<(), String> {
    match key_hash.is_ascii().then(|| key_hash.parse::<bcrypt::HashParts>()) {
        Some(Ok(parts)) if (4..=MAX_BCRYPT_COST).contains(&parts.get_cost()) => Ok(()),
        _ => Err(format!("key_hash is not a bcrypt hash with a cost from 4 to {MAX_BCRYPT_COST}")),
    }
}

/// Slow on purpose. The whole digest counts, zero bytes included.
pub fn matches_old(salt: &str, key: &str, key_hash: &str) -> bool {
    bcrypt::verify(Sha256::new().chain_update(salt).chain_update(key).finalize(), key_hash).unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_key_itself_matches_its_hash() {
        let key = generate();
        let hash = credential(&key).unwrap().key_hash;
        assert!(hash.starts_with("$argon2id$") && matches(&key, &hash) && !matches(&generate(), &hash));
    }
}
