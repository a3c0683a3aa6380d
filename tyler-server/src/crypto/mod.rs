//! Tokens, recovery codes, API keys and the keys that sign snapshots.

pub mod api_key;
pub mod key_ring;
pub mod passkey;
pub mod recovery_code;
pub mod token;
