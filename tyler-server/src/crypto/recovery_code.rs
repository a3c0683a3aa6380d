//! Recovery codes as people copy and type them: 80 random bits, like `7K2M-9QXD-41TB-VH0E`.

use sha2::{Digest, Sha256};

use super::token::{hex, random};
use crate::access::TokenHash;

/// Crockford's base 32, which has no two signs that look alike.
const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const LENGTH: usize = 16;
const GROUP: usize = 4;

/// Has no `Display` or `Debug`, so that it cannot slip into a log.
pub struct Code([u8; LENGTH]);

impl Code {
    pub fn generate() -> Self {
        Self(random::<LENGTH>().map(|byte| ALPHABET[usize::from(byte) % ALPHABET.len()]))
    }

    /// Forgives case, spaces, the dashes of any keyboard, and letters typed for the digits that they resemble.
    pub fn read(typed: &str) -> Option<Self> {
        let signs = typed.chars().filter(|sign| sign.is_alphanumeric()).take(LENGTH + 1).map(|sign| {
            let sign = match sign.to_ascii_uppercase() {
                'O' => '0',
                'I' | 'L' => '1',
                other => other,
            };
            u8::try_from(sign).ok().filter(|sign| ALPHABET.contains(sign))
        });
        signs.collect::<Option<Vec<u8>>>()?.try_into().ok().map(Self)
    }

    pub fn reveal(&self) -> String {
        self.0.chunks(GROUP).map(String::from_utf8_lossy).collect::<Vec<_>>().join("-")
    }

    /// Without the link secret, so that the codes outlast its loss.
    pub fn hash(&self) -> TokenHash {
        TokenHash(hex(&Sha256::new_with_prefix("recovery code\n").chain_update(self.0).finalize()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_read_however_a_phone_types_it() {
        for typed in ["7K2M-9QXD-41TB-VH0E", " 7k2m 9qxd 4ltb vhoe\n", "7K2M9QXD4ITBVHOE", "7K2M–9QXD—41TB\u{a0}VH0E."]
        {
            assert_eq!(Code::read(typed).unwrap().reveal(), "7K2M-9QXD-41TB-VH0E");
        }
        for typed in ["", "7K2M-9QXD-41TB-VH0", "7K2M-9QXD-41TB-VH0EE", "7K2M-9QXD-41TB-VH0U", "7K2M-9QXD-41TB-VH0É"] {
            assert!(Code::read(typed).is_none(), "{typed}");
        }
    }

    #[test]
    fn what_is_printed_reads_back_as_the_same_code() {
        let code = Code::generate();
        assert_eq!(Code::read(&code.reveal()).unwrap().hash(), code.hash());
        assert_ne!(Code::generate().hash(), code.hash());
    }
}
