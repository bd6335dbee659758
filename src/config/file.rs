//! Reads a TOML file into entries with line numbers.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigProblem, ConfigSource};
use crate::util::quantity::MIB;
use crate::util::text;

const MAX_FILE_BYTES: u64 = MIB;

/// One key and its value, from a file, a variable or a flag.
#[derive(Clone, Debug)]
pub(super) struct ConfigEntry {
    /// The key in lower case, with `-` replaced by `_`.
    pub key: String,
    /// The key before normalization, with its span in the file.
    pub raw_key: Spanned<String>,
    pub value: ConfigValue,
    pub source: ConfigSource,
}

impl ConfigEntry {
    /// Creates a `ConfigEntry` from the `text` of an environment variable or a flag.
    pub fn from_text(key: String, text: &str, source: ConfigSource) -> Self {
        let raw_key = Spanned::new(0..0, key.clone());
        Self { key, raw_key, value: ConfigValue::Text(text.to_owned()), source }
    }
}

/// A raw config value. Numbers and booleans stay text, so that all sources use the same parsers.
#[derive(Clone, Debug)]
pub(super) enum ConfigValue {
    Text(String),
    List(Vec<ConfigValue>),
    Table(Vec<ConfigEntry>, ConfigSource),
}

impl ConfigValue {
    pub fn as_text(&self) -> Result<&str, String> {
        match self {
            Self::Text(text) => Ok(text.trim()),
            Self::List(_) => Err("this takes one value, not a list; remove the brackets".into()),
            Self::Table(..) => Err("this takes a value, not a table; write `key = value`".into()),
        }
    }

    /// The items of a list. Commas and spaces also separate items, for use in variables.
    pub fn split_items(&self) -> Result<Vec<&str>, String> {
        let texts = match self {
            Self::List(values) => values.iter().map(Self::as_text).collect(),
            other => other.as_text().map(|text| vec![text]),
        };
        let texts = texts.map_err(|_| r#"this takes a list of text; write it like ["a", "b"]"#)?;
        let items = texts.into_iter().flat_map(|text| text.split([',', ' ', '\t', '\r', '\n']));
        Ok(items.filter(|item| !item.is_empty()).collect())
    }
}

/// The top-level entries of the file at `path`, in the order written.
pub(super) fn read_entries(path: &Path) -> Result<Vec<ConfigEntry>, ConfigProblem> {
    let problem = |line, message| {
        let source = ConfigSource::File { path: path.to_owned(), line };
        ConfigProblem { key: None, source, message }
    };
    let text = read_text(path).map_err(|message| problem(None, message))?;
    // TOML forbids bare CR line ends (classic Mac OS), but they are unambiguous.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let document =
        TomlDocument { path, line_ends: text.match_indices('\n').map(|m| m.0).collect() };
    match DeTable::parse(&text) {
        Ok(table) => Ok(document.convert_table(table.get_ref())),
        Err(error) => {
            let line = error.span().map(|span| document.find_line_number(span.start));
            let line_text = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
            let message =
                format!("{}; {}", error.message(), suggest_syntax_fix(error.message(), line_text));
            Err(ConfigProblem { key: extract_key(line_text), ..problem(line, message) })
        }
    }
}

/// Reads a UTF-8 or UTF-16 file of at most `MAX_FILE_BYTES`.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    text::decode_text(&read_bytes(path)?).map(String::from).map_err(|error| error.to_string())
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            format!("cannot read {path:?}: {error}; check the path and its permissions")
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("{path:?} is larger than 1MiB; check that it is the right file"));
    }
    Ok(bytes)
}

/// Returns the key of an unparsable `line`. The value is omitted because it may be a secret.
fn extract_key(line: &str) -> Option<String> {
    let key = line.split_once(['=', ':'])?.0.trim();
    let is_bare_key = key.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
    (is_bare_key && !key.is_empty()).then(|| key.to_owned())
}

fn suggest_syntax_fix(message: &str, line: &str) -> &'static str {
    if message.contains("duplicate") {
        "write each key and [table] once"
    } else if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones (\")"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "replace the no-break spaces with plain ones"
    } else if line.contains('\\') {
        "put text with backslashes in single quotes, like '\\d+'"
    } else {
        "write TOML: `key = \"value\"` with text, sizes and durations in quotes, and `#` before comments"
    }
}

struct TomlDocument<'a> {
    path: &'a Path,
    line_ends: Vec<usize>,
}

impl TomlDocument<'_> {
    fn find_line_number(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }

    fn locate_source(&self, offset: usize) -> ConfigSource {
        ConfigSource::File { path: self.path.to_owned(), line: Some(self.find_line_number(offset)) }
    }

    fn convert_table(&self, table: &DeTable<'_>) -> Vec<ConfigEntry> {
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        let entries = pairs.into_iter().map(|(key, value)| ConfigEntry {
            key: key.get_ref().trim().to_lowercase().replace('-', "_"),
            raw_key: Spanned::new(key.span(), key.get_ref().to_string()),
            value: self.convert_value(value),
            source: self.locate_source(key.span().start),
        });
        entries.collect()
    }

    /// The recursion depth is bounded by the TOML parser's nesting limit.
    fn convert_value(&self, value: &Spanned<DeValue<'_>>) -> ConfigValue {
        match value.get_ref() {
            DeValue::String(text) => ConfigValue::Text(text.to_string()),
            DeValue::Integer(number) => ConfigValue::Text(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => ConfigValue::Text(number.to_string()),
            DeValue::Boolean(flag) => ConfigValue::Text(flag.to_string()),
            DeValue::Datetime(time) => ConfigValue::Text(time.to_string()),
            DeValue::Array(items) => {
                ConfigValue::List(items.iter().map(|v| self.convert_value(v)).collect())
            }
            DeValue::Table(table) => ConfigValue::Table(
                self.convert_table(table),
                self.locate_source(value.span().start),
            ),
        }
    }
}
