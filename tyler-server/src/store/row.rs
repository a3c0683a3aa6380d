//! Records as rows: a field is a column, a yes or no is an integer, and a collection is JSON text.

use serde::Serialize;
use serde::de::value::MapDeserializer;
use serde::de::{DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde_json::{Error, Value as Json};

use super::driver::{Rows, StoreError, Value};

pub fn cells(record: &impl Serialize) -> Result<Vec<(String, Value)>, StoreError> {
    let Ok(Json::Object(fields)) = serde_json::to_value(record) else {
        return Err(StoreError::Failed("a record has no row form".into()));
    };
    let cell = |field: Json| match field {
        Json::Null => Value::Null,
        Json::Bool(yes) => Value::Integer(yes.into()),
        Json::String(text) => Value::Text(text),
        other => other.as_i64().map_or_else(|| Value::Text(other.to_string()), Value::Integer),
    };
    Ok(fields.into_iter().map(|(column, field)| (column, cell(field))).collect())
}

pub fn records<T: DeserializeOwned>(Rows { columns, rows }: Rows) -> Result<Vec<T>, Error> {
    let record = |row: Vec<Value>| T::deserialize(MapDeserializer::new(columns.iter().map(String::as_str).zip(row)));
    rows.into_iter().map(record).collect()
}

impl IntoDeserializer<'_, Error> for Value {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Value {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Null => visitor.visit_unit(),
            Self::Integer(number) => visitor.visit_i64(number),
            Self::Text(text) => visitor.visit_string(text),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self == Self::Integer(1))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self == Self::Null { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Text(json) => serde_json::from_str::<Json>(&json)?.deserialize_seq(visitor),
            other => other.deserialize_any(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self {
            Self::Text(word) => visitor.visit_enum(word.into_deserializer()),
            other => other.deserialize_any(visitor),
        }
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        tuple tuple_struct map struct identifier ignored_any
    }
}
