//! Reads the successful `GET` requests from an access log.

mod combined;
mod entry;
mod fields;
mod squid;
mod syntax;
#[cfg(test)]
mod tests;

use std::io::BufRead;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub(super) use syntax::LogSyntax;

use super::counters::{RowNote, TraceCounters};
use super::row::{LoggedDownload, RowContent, TraceOptions, TraceRow};
use super::table::{CsvHeader, CsvTable};
use super::{Error, TextInput};
use entry::{LogRecord, LogSyntaxError};
use fields::{LogColumns, LogField};

pub(super) struct LogReader {
    lines: LogLines,
    /// The node for all viewers in this log, if client addresses cannot select one.
    node: Option<i64>,
    /// Whether all lines in the log's preview have the same client address.
    pub has_one_client: bool,
}

enum LogLines {
    Text { input: TextInput, syntax: LogSyntax, number: u64 },
    Table(Box<CsvTable>, Box<LogColumns>),
}

impl LogReader {
    pub fn new(input: TextInput, syntax: LogSyntax, preview: &str) -> Self {
        let mut preview_syntax = syntax.clone();
        let viewer = |entry: Option<LogRecord>| Some(entry?.viewer_address().to_owned());
        let mut clients =
            preview.lines().filter_map(|line| preview_syntax.parse_line(line, viewer).ok()??);
        let first = clients.next();
        let has_one_client = clients.all(|client| Some(client) == first);
        Self { lines: LogLines::Text { input, syntax, number: 0 }, node: None, has_one_client }
    }

    /// The header of a CSV log: one with a client, status, method or request column.
    pub fn detect_header(preview: &str) -> Option<CsvHeader> {
        CsvHeader::find_by(preview, |names| {
            let columns = LogColumns::from_names(names.iter().map(String::as_str));
            let log_only_fields =
                [LogField::Client, LogField::Status, LogField::Method, LogField::Request];
            columns.has_request_field()
                && log_only_fields.into_iter().any(|field| columns.has_field(field))
        })
    }

    pub fn from_table(table: CsvTable) -> Result<Self, Error> {
        let columns = LogColumns::from_names(table.column_names());
        if let Some(field) = columns.find_missing_field() {
            return Err(table.create_file_error(format!(
                "the header on line {} lacks {field}",
                table.line_number()
            )));
        }
        let lines = LogLines::Table(table.into(), columns.into());
        Ok(Self { lines, node: None, has_one_client: false })
    }

    pub fn assign_node(&mut self, node: i64) {
        self.node = Some(node);
    }

    pub fn create_file_error(&self, problem: String) -> Error {
        match &self.lines {
            LogLines::Text { input, .. } => input.create_file_error(problem),
            LogLines::Table(table, _) => table.create_file_error(problem),
        }
    }

    pub fn read_row(
        &mut self,
        options: &TraceOptions,
        counters: &mut TraceCounters,
    ) -> Result<Option<TraceRow>, Error> {
        loop {
            match self.lines.next(|entry| convert_record(&entry?, self.node, options, counters))? {
                Some(None) => counters.count_note(RowNote::NotDownload, true),
                row => return Ok(row.flatten()),
            }
        }
    }
}

impl LogLines {
    /// Calls `convert` with the next line that is neither blank nor a comment.
    fn next<T>(
        &mut self,
        mut convert: impl FnMut(Option<LogRecord>) -> T,
    ) -> Result<Option<T>, Error> {
        let to_row_error = |file: &str, line, LogSyntaxError { column, expected }| {
            let problem = format!("expected {expected}; fix the line, or add --skip-bad-rows");
            Error::Row { file: file.to_owned(), line, column, problem }
        };
        let mut buffer = Vec::new();
        match self {
            Self::Text { input, syntax, number } => loop {
                buffer.clear();
                let read = input.read_until(b'\n', &mut buffer).map_err(|error| {
                    input.create_file_error(format!("after line {number}: {error}"))
                });
                if read? == 0 {
                    return Ok(None);
                }
                input.mark_row_end();
                *number += 1;
                let converted = syntax.parse_line(&String::from_utf8_lossy(&buffer), &mut convert);
                if let Some(converted) =
                    converted.map_err(|it| to_row_error(&input.name, *number, it))?
                {
                    return Ok(Some(converted));
                }
            },
            Self::Table(table, columns) => {
                if !table.next_row()? {
                    return Ok(None);
                }
                let cells = table
                    .column_names()
                    .enumerate()
                    .map(|(at, name)| Ok((name, table.get_text(at)?)));
                let cells = cells.collect::<Result<Vec<_>, Error>>()?;
                let entry = columns.parse_record(|at| cells.get(at).copied());
                Ok(Some(convert(Some(
                    entry.map_err(|it| to_row_error(table.file_name(), table.line_number(), it))?,
                ))))
            }
        }
    }
}

/// `None` unless `entry` is a GET with status 200 or 206 and a non-empty body.
fn convert_record(
    entry: &LogRecord,
    node: Option<i64>,
    options: &TraceOptions,
    counters: &mut TraceCounters,
) -> Option<TraceRow> {
    let is_get = entry.method.eq_ignore_ascii_case("GET") && !entry.target.is_empty();
    (is_get && matches!(entry.status, 200 | 206) && entry.bytes > 0).then_some(())?;
    let ((host, path), client) = (entry.split_host_and_path(), entry.viewer_address());
    let target = match host.filter(|host| counters.is_other_host(host)) {
        Some(host) => &format!("/{}{path}", host.to_ascii_lowercase()),
        None => path,
    };
    counters.count_note(RowNote::WithQuery, !options.ignore_query && target.contains('?'));
    counters.count_note(RowNote::Forwarded, entry.forwarded_address().is_some());
    counters.count_note(RowNote::WithoutClient, client.is_empty());
    // Hash the client address, so that all of a viewer's requests go to one node.
    let node = node.or((!client.is_empty()).then(|| xxh3_64(client.as_bytes()) as i64));
    let content = match options.match_pattern {
        Some(_) => {
            let id =
                options.compute_unit_id(path).or_else(|| options.compute_unit_id(&entry.target));
            counters.count_note(RowNote::MatchedRange, id.is_some() && entry.status == 206);
            id.map_or(RowContent::Unmatched, |id| RowContent::View {
                id,
                size: options.size.unwrap_or(entry.bytes),
            })
        }
        None => {
            let address = xxh3_64_with_seed(client.as_bytes(), node.unwrap_or(0) as u64);
            RowContent::Download(LoggedDownload {
                name: options.normalize_name(target).to_owned(),
                viewer: xxh3_64_with_seed(entry.user_agent.as_bytes(), address),
                bytes: entry.bytes,
                is_partial: entry.status == 206,
                offset: entry.parse_range_start().filter(|_| entry.status == 206),
            })
        }
    };
    Some(TraceRow { time: entry.time, node, content })
}
