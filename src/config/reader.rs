//! Deserializes a config entry into any type that derives `Deserialize`.
//!
//! The `toml` deserializer is strict about case and types, and its errors include values, which may
//! be secret. This deserializer applies the top-level rules to nested tables:
//!
//! - Struct keys are case-insensitive, and `-` equals `_`. Map keys are not normalized.
//! - Every value is text. A field is a `String`, a `bool`, or a type parsed from a `String`.
//! - A single value or table is accepted as a one-element list.
//! - An unknown, repeated or missing key is rejected, with its line number and a hint.

use std::collections::VecDeque;
use std::fmt::Display;
use std::ops::Range;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};
use serde_spanned::de::{SpannedDeserializer, is_spanned};
use toml::Spanned;

use super::error::{ConfigProblem, ConfigSource};
use super::field::{self, MAX_ITEMS};
use super::file::{ConfigEntry, ConfigValue};
use super::keys;

pub(super) fn deserialize_entry<T: DeserializeOwned>(
    entry: &ConfigEntry,
) -> Result<T, ConfigProblem> {
    let reader = EntryDeserializer::from_entry(entry);
    T::deserialize(reader.clone()).map_err(|error| reader.locate_error(error))
}

/// Builds a problem located at `field` of `entry`, for checks that span several fields.
pub(super) fn reject_field<T>(
    entry: &ConfigEntry,
    field: &Spanned<T>,
    message: String,
) -> ConfigProblem {
    let root = EntryDeserializer::from_entry(entry);
    root.find_by_span(&field.span()).unwrap_or(root).build_problem(message)
}

#[derive(Debug, thiserror::Error)]
enum DeserializeError {
    #[error("{0}")]
    Located(ConfigProblem),
    /// serde raises `Invalid` and `Missing` without a location; `locate_error` adds one.
    #[error("{0}")]
    Invalid(String),
    #[error("`{0}` is missing")]
    Missing(&'static str),
}

impl de::Error for DeserializeError {
    fn custom<T: Display>(message: T) -> Self {
        Self::Invalid(message.to_string())
    }

    fn missing_field(field: &'static str) -> Self {
        Self::Missing(field)
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::Invalid(format!("this is the wrong kind of value; write {expected}"))
    }
}

/// Deserializes one value, and tracks its source location for errors.
#[derive(Clone)]
struct EntryDeserializer<'a> {
    value: &'a ConfigValue,
    /// The full key path, such as `origins.url`.
    key: String,
    /// The entry that contains `value`, directly or as a list item.
    entry: &'a ConfigEntry,
    is_item: bool,
}

impl<'a> EntryDeserializer<'a> {
    fn from_entry(entry: &'a ConfigEntry) -> Self {
        Self { value: &entry.value, key: entry.key.clone(), entry, is_item: false }
    }

    fn enter_field(&self, entry: &'a ConfigEntry) -> Self {
        Self { key: format!("{}.{}", self.key, entry.key), ..Self::from_entry(entry) }
    }

    fn enter_item(&self, value: &'a ConfigValue) -> Self {
        Self { value, is_item: true, ..self.clone() }
    }

    /// Finds the entry in this subtree whose key is at `span`.
    fn find_by_span(&self, span: &Range<usize>) -> Option<Self> {
        match self.value {
            _ if self.entry.raw_key.span() == *span => Some(self.clone()),
            ConfigValue::Text(_) => None,
            ConfigValue::List(values) => {
                values.iter().find_map(|value| self.enter_item(value).find_by_span(span))
            }
            ConfigValue::Table(entries, _) => {
                entries.iter().find_map(|e| self.enter_field(e).find_by_span(span))
            }
        }
    }

    fn build_problem(&self, message: String) -> ConfigProblem {
        ConfigProblem::new(&self.key, &self.entry.source, message)
    }

    fn locate_error(&self, error: DeserializeError) -> ConfigProblem {
        let key = &self.key;
        match error {
            DeserializeError::Located(problem) => problem,
            DeserializeError::Invalid(message) => self.build_problem(message),
            DeserializeError::Missing(field) => {
                let message = match self.is_item {
                    true => format!("the key is missing; add it under this [[{key}]]"),
                    false => format!("the key is missing; add it to `{key}`"),
                };
                ConfigProblem::new(&format!("{key}.{field}"), self.table_source(), message)
            }
        }
    }

    fn table_source(&self) -> &ConfigSource {
        match self.value {
            ConfigValue::Table(_, header) => header,
            _ => &self.entry.source,
        }
    }

    fn as_text(&self) -> Result<&'a str, DeserializeError> {
        self.value.as_text().map_err(DeserializeError::Invalid)
    }

    /// Returns the table's entries. Fails if a key is duplicated or is not in `fields`.
    fn validate_entries(&self, fields: &[&str]) -> Result<&'a [ConfigEntry], DeserializeError> {
        let ConfigValue::Table(entries, _) = self.value else {
            let (key, examples) = (&self.key, fields[..fields.len().min(2)].join("` and `"));
            return Err(DeserializeError::Invalid(match self.is_item {
                true => {
                    format!("this takes tables; write [[{key}]], with `{examples}` under it")
                }
                false => {
                    format!("this takes a table; write [{key}], with `{examples}` under it")
                }
            }));
        };
        for (index, entry) in entries.iter().enumerate() {
            let key = entry.key.as_str();
            let message = if entries[..index].iter().any(|earlier| earlier.key == key) {
                "the key is written twice; keep one".to_owned()
            } else if fields.contains(&key) {
                continue;
            } else if keys::list_key_names().contains(&key) {
                keys::describe_unknown_key(key, &keys::list_key_names())
            } else if let Some(field) = keys::find_nearest_key(key, fields) {
                format!("unknown key; did you mean `{field}`?")
            } else {
                format!("unknown key; use only {}", fields.join(", "))
            };
            return Err(DeserializeError::Located(self.enter_field(entry).build_problem(message)));
        }
        Ok(entries)
    }
}

impl<'de> de::Deserializer<'de> for EntryDeserializer<'_> {
    type Error = DeserializeError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DeserializeError> {
        match self.value {
            ConfigValue::Text(_) => self.deserialize_str(visitor),
            ConfigValue::List(_) => self.deserialize_seq(visitor),
            ConfigValue::Table(entries, _) => {
                let pairs =
                    entries.iter().map(|e| (e.raw_key.get_ref().as_str(), self.enter_field(e)));
                visitor.visit_map(ChildAccess(pairs.collect()))
            }
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DeserializeError> {
        visitor.visit_str(self.as_text()?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DeserializeError> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DeserializeError> {
        visitor.visit_bool(field::parse_bool(self.as_text()?).map_err(DeserializeError::Invalid)?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DeserializeError> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DeserializeError> {
        let values = match self.value {
            ConfigValue::List(values) => &values[..],
            single_value => std::slice::from_ref(single_value),
        };
        if values.len() > MAX_ITEMS {
            let message = format!("there are {}; keep at most {MAX_ITEMS}", values.len());
            return Err(DeserializeError::Invalid(message));
        }
        visitor.visit_seq(ChildAccess(
            values.iter().map(|value| ("", self.enter_item(value))).collect(),
        ))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, DeserializeError> {
        if is_spanned(name) {
            let span = self.entry.raw_key.span();
            return visitor.visit_map(SpannedDeserializer::new(self, span));
        }
        let pairs = self
            .validate_entries(fields)?
            .iter()
            .map(|entry| (&*entry.key, self.enter_field(entry)));
        visitor.visit_map(ChildAccess(pairs.collect()))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char bytes byte_buf unit unit_struct newtype_struct
        tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, DeserializeError> for EntryDeserializer<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// The keyed values of a table, or the items of a list. Each error gets its value's location.
struct ChildAccess<'a>(VecDeque<(&'a str, EntryDeserializer<'a>)>);

impl<'de> de::SeqAccess<'de> for ChildAccess<'_> {
    type Error = DeserializeError;

    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, DeserializeError>
    where
        S: DeserializeSeed<'de>,
    {
        let Some((_, child)) = self.0.pop_front() else { return Ok(None) };
        seed.deserialize(child.clone())
            .map(Some)
            .map_err(|error| DeserializeError::Located(child.locate_error(error)))
    }
}

impl<'de> de::MapAccess<'de> for ChildAccess<'_> {
    type Error = DeserializeError;

    fn next_key_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, DeserializeError>
    where
        S: DeserializeSeed<'de>,
    {
        let Some((key, child)) = self.0.front() else { return Ok(None) };
        let key = seed.deserialize(key.into_deserializer());
        key.map(Some).map_err(|error| DeserializeError::Located(child.locate_error(error)))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, DeserializeError> {
        let value = de::SeqAccess::next_element_seed(self, seed)?;
        Ok(value.expect("serde asks for a value only after its key"))
    }
}
