//! Values that a spec may write in more than one shape.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::spec_error::SpecError;

/// A string, a list of strings or a table. Unlike an untagged enum, it keeps the error for a misspelt key
/// inside the table.
#[derive(Clone)]
pub(crate) enum Form<T = IgnoredAny> {
    Text(String),
    List(Vec<String>),
    Table(T),
}

impl Form {
    /// The strings of `key`, which takes one or a list.
    pub(crate) fn texts(&self, key: &str) -> Result<&[String], SpecError> {
        match self {
            Self::Text(text) => Ok(std::slice::from_ref(text)),
            Self::List(texts) => Ok(texts),
            Self::Table(_) => Err(SpecError::new(key, "write a string or a list of strings, not a table")),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Form<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FormVisitor(PhantomData))
    }
}

struct FormVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for FormVisitor<T> {
    type Value = Form<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text in quotes, a list or a table")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Form::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Form::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(table)).map(Form::Table)
    }
}

/// Reads `01 A0 ff`, `01a0ff` or `0x01, 0xa0`.
pub(crate) fn parse_hex(key: &str, text: &str) -> Result<Vec<u8>, SpecError> {
    let groups = text.split(|c: char| c.is_whitespace() || c == ',' || c == ':');
    let bytes: Result<Vec<_>, _> = groups.map(|group| hex::decode(group.trim_start_matches("0x"))).collect();
    bytes.ok().map(|groups| groups.concat()).filter(|bytes| !bytes.is_empty()).ok_or_else(|| {
        SpecError::new(key, format!(r#"{text:?} is not hex; write two digits a byte, like "01 a0 ff""#))
    })
}
