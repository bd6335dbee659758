//! One line of an nginx or Apache access log, in the combined or common format.

use super::super::time;
use super::entry::{LogRecord, LogSyntaxError, parse_byte_count, split_quoted, split_word};

/// Reads `client - user [time] "GET /path HTTP/1.1" 200 1234`, and any further fields.
pub(super) fn parse_record(line: &str) -> Result<LogRecord<'_>, LogSyntaxError> {
    let expected = |rest: &str, description| LogSyntaxError {
        column: (line[..line.len() - rest.len()].chars().count() + 1).to_string(),
        expected: description,
    };
    let time_error = |rest| expected(rest, "a time like [01/May/2024:12:00:00 +0000]");
    let (before, rest) = line.split_once(" [").ok_or_else(|| time_error(line))?;
    let (time, after_time) = rest.split_once("] ").ok_or_else(|| time_error(rest))?;
    let time = time::parse_common_log_time(time)
        .or_else(|| time::parse_iso_time(time))
        .ok_or_else(|| time_error(rest))?;
    let (request, rest) =
        split_quoted(after_time).ok_or_else(|| expected(after_time, "a quoted request"))?;
    let (status, after_status) = split_word(rest);
    let status = status.parse().map_err(|_| expected(rest.trim_start(), "a status like 200"))?;
    let (bytes, extra_fields) = split_word(after_status);
    let bytes = parse_byte_count(bytes);
    let bytes = bytes.ok_or_else(|| expected(after_status.trim_start(), "a count of bytes"))?;
    // Apache can put the virtual host first, so the client is third from the end.
    let client = before.split_whitespace().rev().take(3).last().unwrap_or_default();
    let (method, rest) = split_word(request);
    // Skip the first quoted field, which is the referrer.
    let mut quotes =
        std::iter::successors(split_quoted(extra_fields), |(_, rest)| split_quoted(rest)).skip(1);
    let [user_agent, forwarded_for] = [(); 2].map(|()| quotes.next().unwrap_or_default().0);
    let (target, range) = (split_word(rest).0.into(), extra_fields.into());
    Ok(LogRecord { time, method, target, status, bytes, client, forwarded_for, user_agent, range })
}
