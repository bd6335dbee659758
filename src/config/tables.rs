//! Parses `[[units]]`, and defines the field types shared with `[[origins]]`.

use regex_lite::{Regex, RegexBuilder};
use serde::Deserialize;
use serde_json::json;
use toml::Spanned;

use super::error::ConfigProblem;
use super::field::DisplayValue;
use super::file::ConfigEntry;
use super::{UnitRule, reader};

/// The size limit of a compiled regex, which bounds the matching time per request.
const MAX_PATTERN_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
struct UnitTable {
    pattern: Pattern,
    unit: Spanned<String>,
    first: Option<Pattern>,
}

/// Declares field newtypes, each deserialized from text by the given parse function.
macro_rules! fields {
    ($($name:ident($value:ty) = $parse:path;)*) => {$(
        pub(in crate::config) struct $name(pub $value);

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
                let text: String = serde::Deserialize::deserialize(reader)?;
                $parse(&text).map(Self).map_err(serde::de::Error::custom)
            }
        }
    )*};
}

pub(super) use fields;

fields! {
    Pattern(Regex) = compile_regex;
}

pub(super) fn read_unit_rules(entry: &ConfigEntry) -> Result<Vec<UnitRule>, ConfigProblem> {
    let rule = |UnitTable { pattern: Pattern(pattern), unit, first }| {
        let unit = validate_template(unit.get_ref(), &pattern)
            .map_err(|message| reader::reject_field(entry, &unit, message))?;
        Ok(UnitRule { pattern, unit, first: first.map(|first| first.0) })
    };
    reader::deserialize_entry::<Vec<_>>(entry)?.into_iter().map(rule).collect()
}

pub(super) fn format_unit_rules(rules: &[UnitRule]) -> DisplayValue {
    DisplayValue::from_tables(rules.iter().map(|UnitRule { pattern, unit, first }| {
        let first = first.as_ref().map(Regex::as_str);
        let json = json!({"pattern": pattern.as_str(), "unit": unit, "first": first});
        (format!("{pattern} -> {unit}"), json)
    }))
}

fn compile_regex(text: &str) -> Result<Regex, String> {
    if text.is_empty() {
        return Err("the pattern is empty; write one like '^/videos/([^/]+)/'".to_owned());
    }
    RegexBuilder::new(text).size_limit(MAX_PATTERN_BYTES).build().map_err(|error| {
        format!("{text:?} is not a usable pattern: {error}; write one like '^/videos/([^/]+)/'")
    })
}

/// Rejects references to groups missing from `pattern`: they expand to "", which would merge units.
fn validate_template(text: &str, pattern: &Regex) -> Result<String, String> {
    if text.is_empty() {
        return Err("the name is empty; write one like \"$1\"".to_owned());
    }
    for after in text.replace("$$", " ").split('$').skip(1) {
        let group = match after.strip_prefix('{') {
            Some(braced) => braced.split_once('}').map(|(group, _)| group),
            None => after.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next(),
        };
        let group = group.unwrap_or_default();
        let exists = match group.parse::<usize>() {
            Ok(number) => number < pattern.captures_len(),
            Err(_) => pattern.capture_names().any(|name| name == Some(group)),
        };
        if !exists {
            return Err(format!(
                "the pattern has no group {group:?}; name one that it has, \
                 in braces if a letter, digit or _ follows, like ${{1}}_hd"
            ));
        }
    }
    Ok(text.to_owned())
}
