//! Parses Squid's native log format, which Traffic Server also writes.

use super::entry::{LogRecord, LogSyntaxError, parse_byte_count};

/// Reads `1714564800.123 12 client TCP_MISS/200 1234 GET http://host/path`.
pub(super) fn parse_record(line: &str) -> Result<LogRecord<'_>, LogSyntaxError> {
    let fields = Vec::from_iter(line.split_whitespace().take(7));
    let field = |index: usize| fields.get(index).copied();
    let expected = |index: usize, description| LogSyntaxError {
        column: (index + 1).to_string(),
        expected: description,
    };
    let time = field(0).and_then(|text| text.parse().ok()).filter(|time: &f64| time.is_finite());
    let status = field(3).and_then(|result| result.split_once('/')?.1.parse().ok());
    Ok(LogRecord {
        time: time.ok_or_else(|| expected(0, "a time like 1714564800.123"))?,
        client: field(2).unwrap_or_default(),
        status: status.ok_or_else(|| expected(3, "a result like TCP_MISS/200"))?,
        bytes: field(4)
            .and_then(parse_byte_count)
            .ok_or_else(|| expected(4, "a count of bytes"))?,
        method: field(5).unwrap_or_default(),
        target: field(6).ok_or_else(|| expected(6, "a URL"))?.into(),
        ..LogRecord::default()
    })
}
