//! A document told as its differences from an earlier one. It proves nothing: the result gets a document's checks.

use std::collections::BTreeMap;

use memchr::memmem::find;
use serde::{Deserialize, Serialize};

use crate::{Invalid, MAX_DOCUMENT_BYTES};

pub const MAX_PATCH_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patch {
    /// The version of the document that it copies from.
    pub base: u64,
    pub parts: Vec<PatchPart>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum PatchPart {
    Text(String),
    /// A list's name, or none for `blocked`; how far after that array's `[` the bytes begin; and how many they are.
    Copy(Option<String>, u32, u32),
}

impl Patch {
    /// `None` for anything else, such as a document.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        // serde would also fill a struct from an array.
        let may_be_one = bytes.len() <= MAX_PATCH_BYTES && bytes.trim_ascii_start().starts_with(b"{");
        may_be_one.then(|| serde_json::from_slice(bytes).ok())?
    }

    /// The document that it describes, given the one that is held and its version.
    pub fn apply(&self, version: u64, document: &[u8]) -> Result<Vec<u8>, Invalid> {
        if version != self.base {
            return Err(Invalid(format!("the patch is for version {}, and version {version} is held", self.base)));
        }
        let (mut arrays, mut pieces, mut size) = (BTreeMap::new(), Vec::new(), 0);
        for part in &self.parts {
            let piece = match part {
                PatchPart::Text(text) => Some(text.as_bytes()),
                PatchPart::Copy(list, offset, length) => {
                    let array = *arrays.entry(list).or_insert_with(|| from_array_on(document, list.as_deref()));
                    array.and_then(|array| array.get(*offset as usize..)?.get(..*length as usize))
                }
            };
            let piece = piece.ok_or_else(|| Invalid("the patch copies bytes that the document held lacks".into()))?;
            size += piece.len();
            if size > MAX_DOCUMENT_BYTES {
                return Err(Invalid("the patch makes a document that is larger than 32 MiB".into()));
            }
            pieces.push(piece);
        }
        Ok(pieces.concat())
    }
}

fn from_array_on<'a>(document: &'a [u8], list: Option<&str>) -> Option<&'a [u8]> {
    let after = |text: &'a [u8], start: &str| text.get(find(text, start.as_bytes())? + start.len()..);
    match list {
        None => after(document, r#""blocked":["#),
        Some(name) => after(after(document, r#""lists":{"#)?, &format!(r#""{name}":["#)),
    }
}
