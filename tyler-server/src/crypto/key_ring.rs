//! The keys that sign snapshots.

use std::str::FromStr;

use tyler_spec::{PublicKey, SigningKey};

use crate::crypto::token::random;

const MAX_ACTIVE: usize = 8;
const RETIRED: &str = "retired:";

/// Written as base64 seeds between white space or commas, the oldest first.
#[derive(Clone)]
pub struct KeyRing {
    /// Never empty.
    active: Vec<SigningKey>,
    /// No longer named as keys to trust. Each is kept only to lead an agent that was away from it to the active ones.
    retired: Vec<SigningKey>,
}

impl KeyRing {
    pub fn active(&self) -> &[SigningKey] {
        &self.active
    }

    pub fn public(&self) -> Vec<PublicKey> {
        self.active.iter().map(SigningKey::public).collect()
    }

    pub fn newest(&self) -> PublicKey {
        self.active[self.active.len() - 1].public()
    }

    pub fn retired(&self, key: PublicKey) -> Option<&SigningKey> {
        self.retired.iter().find(|retired| retired.public() == key)
    }

    pub fn last_retired(&self) -> Option<&SigningKey> {
        self.retired.last()
    }

    pub fn shares_a_key_with(&self, other: &Self) -> bool {
        let all = |ring: &Self| ring.active.iter().chain(&ring.retired).map(SigningKey::public).collect::<Vec<_>>();
        all(self).iter().any(|key| all(other).contains(key))
    }

    pub fn rotated(&self) -> Result<Self, String> {
        if self.active.len() == MAX_ACTIVE {
            return Err(format!("{MAX_ACTIVE} keys are signing already; run `key retire` first"));
        }
        Ok(Self { active: [&self.active[..], &[SigningKey::from_seed(random())]].concat(), ..self.clone() })
    }

    /// Leaves only the newest key active, and forgets each older one that is not `needed`.
    pub fn with_old_keys_retired(&self, needed: impl Fn(PublicKey) -> bool) -> Self {
        let (old, newest) = self.active.split_at(self.active.len() - 1);
        let retired = self.retired.iter().chain(old).filter(|key| needed(key.public())).cloned().collect();
        Self { active: newest.to_vec(), retired }
    }

    /// The secrets themselves, in the form that `FromStr` reads.
    pub fn reveal(&self) -> String {
        let retired = self.retired.iter().map(|key| format!("{RETIRED}{}\n", key.reveal()));
        retired.chain(self.active.iter().map(|key| format!("{}\n", key.reveal()))).collect()
    }
}

impl FromStr for KeyRing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut ring = Self { active: Vec::new(), retired: Vec::new() };
        for word in text.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty()) {
            let (keys, seed) =
                word.strip_prefix(RETIRED).map_or((&mut ring.active, word), |seed| (&mut ring.retired, seed));
            keys.push(seed.parse().map_err(|invalid| format!("{invalid}"))?);
        }
        if !(1..=MAX_ACTIVE).contains(&ring.active.len()) {
            return Err(format!("there must be 1 to {MAX_ACTIVE} signing keys"));
        }
        Ok(ring)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_names_retired_and_active_keys() {
        let stored = include_str!("../../tests/fixtures/signing.key");
        let ring: KeyRing = stored.parse().unwrap();
        let [old, new] = [1, 2].map(|byte| SigningKey::from_seed([byte; 32]).public());
        assert!(ring.retired(old).is_some() && ring.public() == [new]);
        assert_eq!(ring.reveal(), stored);
        assert!(ring.with_old_keys_retired(|_| false).retired(old).is_none());
    }
}
