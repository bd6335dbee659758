//! Detects and parses the line-oriented log formats.

use serde_json::{Map, Value};

use super::entry::{LogRecord, LogSyntaxError, split_quoted, split_word};
use super::fields::LogColumns;
use super::{combined, squid};

/// The number of leading lines used to detect a log's format.
const MAX_DETECTION_LINES: usize = 100;
/// The maximum JSON nesting depth that is searched. Caddy logs request headers at this depth.
const MAX_JSON_DEPTH: usize = 3;

#[derive(Clone)]
pub(in super::super) enum LogSyntax {
    Combined,
    Squid,
    Json,
    /// The field names and column indices from the latest `#Fields` directive.
    W3c(Vec<String>, Box<LogColumns>),
}

impl LogSyntax {
    pub fn detect_format(preview: &str) -> Option<Self> {
        preview.lines().take(MAX_DETECTION_LINES).find_map(|line| match line {
            _ if parse_fields_directive(line).is_some() => {
                Some(Self::W3c(Vec::new(), Box::default()))
            }
            _ if serde_json::from_str::<Map<_, _>>(line).is_ok() => Some(Self::Json),
            _ if combined::parse_record(line).is_ok() => Some(Self::Combined),
            _ => squid::parse_record(line).ok().map(|_| Self::Squid),
        })
    }

    /// Calls `convert` with the record in `line`. Returns `Ok(None)` for a blank line or a comment.
    pub(super) fn parse_line<T>(
        &mut self,
        line: &str,
        convert: impl FnOnce(Option<LogRecord>) -> T,
    ) -> Result<Option<T>, LogSyntaxError> {
        let line_error = |expected| LogSyntaxError { column: "1".into(), expected };
        if let (Self::W3c(names, columns), Some(list)) = (&mut *self, parse_fields_directive(line))
        {
            *names = list.split_whitespace().map(String::from).collect();
            **columns = LogColumns::from_names(list.split_whitespace());
            return columns
                .find_missing_field()
                .map_or(Ok(None), |expected| Err(line_error(expected)));
        }
        if line.trim().is_empty() || line.starts_with('#') {
            return Ok(None);
        }
        Ok(Some(match self {
            Self::Combined => convert(Some(combined::parse_record(line)?)),
            Self::Squid => convert(Some(squid::parse_record(line)?)),
            Self::W3c(names, columns) => {
                let values = split_w3c_values(line);
                if values.len() != names.len() {
                    return Err(line_error("a value for each name in the #Fields line above"));
                }
                convert(Some(columns.parse_record(|at| Some((&names[at], values[at])))?))
            }
            Self::Json => {
                let object = serde_json::from_str(line).map_err(|error| LogSyntaxError {
                    column: error.column().to_string(),
                    expected: "one JSON object on the line",
                })?;
                let cells = flatten_json(object);
                let columns = LogColumns::from_names(cells.iter().map(|(name, _)| name.as_str()));
                match columns.find_missing_field() {
                    // Skip JSON lines with no request field, such as other server messages.
                    _ if !columns.has_request_field() => convert(None),
                    Some(expected) => return Err(line_error(expected)),
                    None => convert(Some(
                        columns.parse_record(|at| Some((&cells[at].0, &cells[at].1)))?,
                    )),
                }
            }
        }))
    }
}

fn parse_fields_directive(line: &str) -> Option<&str> {
    let (directive, names) = line.split_once(':')?;
    directive.eq_ignore_ascii_case("#fields").then_some(names)
}

/// Splits `line` at tabs if it has any, and otherwise at spaces outside quotes.
fn split_w3c_values(line: &str) -> Vec<&str> {
    let mut rest = line.trim_end_matches('\n');
    if rest.contains('\t') {
        return rest.split('\t').map(|value| value.trim().trim_matches('"')).collect();
    }
    let next = || {
        let value;
        (value, rest) =
            split_quoted(rest).or(Some(split_word(rest)).filter(|(value, _)| !value.is_empty()))?;
        Some(value)
    };
    std::iter::from_fn(next).collect()
}

/// Flattens `object` to (key, value) pairs, outermost first. An array gives its first element.
fn flatten_json(object: Map<String, Value>) -> Vec<(String, String)> {
    let (mut cells, mut level) = (Vec::new(), Vec::from_iter(object));
    for _ in 0..MAX_JSON_DEPTH {
        for (name, mut value) in std::mem::take(&mut level) {
            if let Value::Array(members) = value {
                value = members.into_iter().next().unwrap_or_default();
            }
            match value {
                Value::Object(inner) => level.extend(inner),
                Value::String(text) => cells.push((name, text)),
                Value::Number(number) => cells.push((name, number.to_string())),
                _ => cells.push((name, "-".into())),
            }
        }
    }
    cells
}
