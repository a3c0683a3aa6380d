//! Tyler's signed snapshot, as `spec/README.md` specifies it. Nothing here does I/O or reads a clock.
//!
//! The server fills a [`Draft`] and signs it. An agent hands the bytes to a [`Verifier`], the only
//! source of a [`Verified`] snapshot.
#![forbid(unsafe_code)]

mod canonical;
mod coverage;
mod key;
mod list;
mod patch;
mod quick;
mod range;
mod report;
mod sign;
mod usage;
mod verify;

pub use coverage::{Coverage, Span};
pub use key::{Fingerprint, PublicKey, SigningKey};
pub use list::{Entry, ListName};
#[doc(hidden)]
pub use patch::{MAX_PATCH_BYTES, Patch, PatchPart};
pub use range::Range;
pub use report::Report;
#[doc(hidden)]
pub use report::{FullReport, Guarding};
#[doc(hidden)]
pub use sign::Outline;
pub use sign::{Draft, EncodedList, EncodedRanges};
#[doc(hidden)]
pub use usage::Usage;
pub use verify::{Rejection, Verified, Verifier};

/// The largest document an agent accepts.
pub const MAX_DOCUMENT_BYTES: usize = 32 << 20;

const FORMAT: u64 = 1;
const SIGNED_PREFIX: &str = "tyler-snapshot-v1\n";
/// Every JSON tool holds integers up to here exactly.
const MAX_INTEGER: u64 = (1 << 53) - 1;

/// Text that is not what it should be. The message names the value and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

/// Quotes outside text for a message: escaped, and cut to a length that fits a log line.
pub fn quoted(text: &str) -> String {
    const LONGEST: usize = 80;
    match text.char_indices().nth(LONGEST) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// Implements serde for a type through its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
use serde_as_text;
