//! RFC 8785 for the values a snapshot may hold, to check a copy that was re-indented or re-ordered on its way.
//!
//! The input is not yet authenticated, so it is rewritten as it is read: a tree of 32 MiB of JSON could take a gigabyte.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

const MAX_OBJECT_MEMBERS: usize = 4096;

/// Appends the canonical form of `json`.
pub(crate) fn append(json: &str, output: &mut Vec<u8>) -> serde_json::Result<()> {
    Rewriter(output).deserialize(&mut serde_json::Deserializer::from_str(json))
}

struct Rewriter<'a>(&'a mut Vec<u8>);

impl Rewriter<'_> {
    fn scalar<E: Error>(self, value: impl serde::Serialize) -> Result<(), E> {
        serde_json::to_writer(self.0, &value).map_err(E::custom)
    }

    /// Every item is followed by a comma as it is written; the last one gives way to the bracket.
    fn close(self, bracket: u8) {
        self.0.pop_if(|byte| *byte == b',');
        self.0.push(bracket);
    }
}

impl<'de> DeserializeSeed<'de> for Rewriter<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Rewriter<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON whose numbers are integers")
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.scalar(())
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.0.push(b'[');
        while items.next_element_seed(Rewriter(self.0))?.is_some() {
            self.0.push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let mut sorted = BTreeMap::new();
        while let Some(name) = members.next_key::<String>()? {
            let mut value = Vec::new();
            members.next_value_seed(Rewriter(&mut value))?;
            if sorted.insert(name, value).is_some() || sorted.len() > MAX_OBJECT_MEMBERS {
                return Err(A::Error::custom("an object repeats a name or has too many"));
            }
        }
        self.0.push(b'{');
        for (name, value) in sorted {
            Rewriter(self.0).scalar(name)?;
            self.0.push(b':');
            self.0.extend(value);
            self.0.push(b',');
        }
        self.close(b'}');
        Ok(())
    }
}
