//! A lenient CSV reader: accepts common delimiters, a preamble, blank rows and any header case.

use std::io::BufRead;

use csv::{ByteRecord, Reader, ReaderBuilder};

use super::number::DecimalSeparator;
use super::{Error, TextInput, quote_excerpt};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The maximum number of non-blank rows before the header.
const MAX_PREAMBLE_ROWS: usize = 20;

pub(super) struct CsvTable {
    reader: Reader<TextInput>,
    header: Vec<String>,
    record: ByteRecord,
    /// The number of lines consumed before `reader` was created.
    skipped_lines: u64,
    line_number: u64,
    pub decimals: DecimalSeparator,
}

/// A table's column names, delimiter and data offset.
pub(super) struct CsvHeader {
    /// The number of lines before the first data row.
    lines: usize,
    delimiter: u8,
    names: Vec<String>,
}

impl CsvHeader {
    /// Finds the leading row with the most `expected` column names. It must include `expected[0]`.
    pub fn find(preview: &str, expected: &[&str]) -> Option<Self> {
        let count_missing =
            |header: &Self| expected.iter().filter(|name| !header.has_column(name)).count();
        Self::iter_candidates(preview)
            .filter(|header| header.has_column(expected[0]))
            .min_by_key(count_missing)
    }

    /// The first leading row whose names satisfy `predicate`.
    pub fn find_by(preview: &str, predicate: impl Fn(&[String]) -> bool) -> Option<Self> {
        Self::iter_candidates(preview)
            .find(|header| header.names.len() > 1 && predicate(&header.names))
    }

    fn iter_candidates(preview: &str) -> impl Iterator<Item = Self> {
        let lines = preview.lines().enumerate().filter(|(_, text)| !text.trim().is_empty());
        lines.take(MAX_PREAMBLE_ROWS + 1).flat_map(|(line, text)| {
            DELIMITERS.map(|delimiter| Self {
                lines: line + 1,
                delimiter,
                names: split_names(text, delimiter),
            })
        })
    }

    /// If `column` is missing, renames the first of `other_names` present and returns that alias.
    pub fn apply_alias<'a>(&mut self, column: &str, other_names: &[&'a str]) -> Option<&'a str> {
        let other =
            other_names.iter().find(|other| self.has_column(other) && !self.has_column(column))?;
        self.names.iter_mut().filter(|name| name == other).for_each(|name| *name = column.into());
        Some(other)
    }

    /// Returns the non-empty values of `column` in the first `MAX_PREAMBLE_ROWS` data rows.
    pub fn sample_column(&self, preview: &str, column: &str) -> Vec<String> {
        let at = self.names.iter().position(|name| name == column);
        let rows = preview.lines().skip(self.lines).take(MAX_PREAMBLE_ROWS);
        let values = rows.filter_map(|row| split_names(row, self.delimiter).into_iter().nth(at?));
        values.filter(|value| !value.is_empty() && value != column).collect()
    }

    /// Uses `columns` as the header if the first row has as many values and satisfies `predicate`.
    pub fn infer_from_first_row(
        preview: &str,
        columns: &[&str],
        predicate: impl Fn(&[String]) -> bool,
    ) -> Option<Self> {
        let is_filler = |c: char| c.is_whitespace() || DELIMITERS.map(char::from).contains(&c);
        let is_row = |text: &str| !text.chars().all(is_filler) && !text.starts_with("sep=");
        let (lines, first) = preview.lines().enumerate().find(|(_, text)| is_row(text))?;
        let delimiter = DELIMITERS.into_iter().find(|&delimiter| {
            let values = split_names(first, delimiter);
            values.iter().rposition(|value| !value.is_empty()) == Some(columns.len() - 1)
                && predicate(&values)
        })?;
        Some(Self { lines, delimiter, names: columns.iter().map(|&name| name.into()).collect() })
    }

    fn has_column(&self, column: &str) -> bool {
        self.names.iter().any(|name| name == column)
    }
}

fn create_reader_builder(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    builder
}

fn split_names(line: &str, delimiter: u8) -> Vec<String> {
    let record =
        create_reader_builder(delimiter).from_reader(line.as_bytes()).into_records().next();
    record.and_then(Result::ok).iter().flatten().map(normalize_column_name).collect()
}

/// Normalises `text`, so that `Sibling Delay` becomes `sibling_delay`.
fn normalize_column_name(text: &str) -> String {
    trim_field(text)
        .trim_start_matches('#')
        .trim()
        .to_lowercase()
        .replace([' ', '-', '\u{a0}'], "_")
}

/// Trims whitespace from `field`, and quotes that the CSV reader missed after leading whitespace.
fn trim_field(field: &str) -> &str {
    let trimmed =
        field.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a'));
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| field.starts_with(char::is_whitespace)).unwrap_or(trimmed)
}

impl CsvTable {
    pub fn open(mut input: TextInput, header: CsvHeader) -> Result<Self, Error> {
        for _ in 0..header.lines {
            input.skip_until(b'\n').map_err(|cause| input.to_read_error(cause))?;
        }
        Ok(Self {
            reader: create_reader_builder(header.delimiter).from_reader(input),
            header: header.names,
            record: ByteRecord::new(),
            skipped_lines: header.lines as u64,
            line_number: header.lines as u64,
            decimals: if header.delimiter == b',' {
                DecimalSeparator::Point
            } else {
                DecimalSeparator::Either
            },
        })
    }

    pub fn has_column(&self, column: &str) -> bool {
        self.header.iter().any(|name| name == column)
    }

    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        self.header.iter().map(String::as_str)
    }

    pub fn file_name(&self) -> &str {
        &self.reader.get_ref().name
    }

    /// Returns the index of the column `name`. Fails on a duplicate or a near match.
    pub fn find_column(&self, name: &str) -> Result<Option<usize>, Error> {
        let mut matches = (0..self.header.len()).filter(|&at| self.header[at] == name);
        let found = matches.next();
        if let Some(duplicate) = matches.next() {
            return Err(
                self.create_row_error(duplicate, "the header has this column twice; remove one")
            );
        }
        // Ignoring a near match such as `size (MB)` or `sizes` would silently use the default.
        let is_similar = |other: &String| {
            other.starts_with(&format!("{name}_"))
                || other.starts_with(&format!("{name}("))
                || name.len() > 4 && strsim::osa_distance(other, name) == 1
                || other.strip_suffix('s') == Some(name)
        };
        match self.header.iter().position(is_similar) {
            Some(at) if found.is_none() => Err(self.create_row_error(
                at,
                format!(
                    "if this is the {name} column, call it {name:?} and put any unit in the \
                     values; if not, give it a name less like that"
                ),
            )),
            _ => Ok(found),
        }
    }

    pub fn require_column(&self, name: &str) -> Result<usize, Error> {
        self.find_column(name)?.ok_or_else(|| {
            self.create_file_error(format!(
                "the header on line {} has no {name:?} column; add it",
                self.line_number
            ))
        })
    }

    /// Moves to the next row of data. Returns false at the end of the file.
    pub fn next_row(&mut self) -> Result<bool, Error> {
        loop {
            match self.reader.read_byte_record(&mut self.record) {
                Ok(false) => return Ok(false),
                Ok(true) => self.reader.get_mut().mark_row_end(),
                Err(error) => {
                    return Err(
                        self.create_file_error(format!("after line {}: {error}", self.line_number))
                    );
                }
            }
            // The reader reaches end of file within a record only if a quote is unclosed.
            let is_unclosed = self.reader.get_ref().is_exhausted;
            let newlines = self.record.as_slice().iter().filter(|&&byte| byte == b'\n').count();
            let ends = newlines as u64 + u64::from(!is_unclosed);
            self.line_number = self.skipped_lines + self.reader.position().line() - ends;
            if is_unclosed {
                return Err(self
                    .create_row_error(self.record.len() - 1, "a quote is never closed; close it"));
            }
            if self.is_data_row()? {
                return Ok(true);
            }
        }
    }

    fn is_data_row(&self) -> Result<bool, Error> {
        let text = |at: usize| String::from_utf8_lossy(self.record.get(at).unwrap_or_default());
        let is_non_empty = |&at: &usize| !trim_field(&text(at)).is_empty();
        let Some(last) = (0..self.record.len()).rfind(is_non_empty) else { return Ok(false) };
        if last >= self.header.len() {
            let problem = format!(
                "the row has {} values and the header {}; quote any value that holds the delimiter",
                last + 1,
                self.header.len()
            );
            return Err(self.create_row_error(last, problem));
        }
        // Concatenated files repeat their header.
        let names = |at: usize| {
            !self.record.get(at).is_some_and(|field| field.iter().any(u8::is_ascii_digit))
                && normalize_column_name(&text(at)) == self.header[at]
        };
        Ok(self.header.len() == 1 || !(0..self.header.len()).all(names))
    }

    /// The text of `column` in the current row; empty if the row has fewer columns.
    pub fn get_text(&self, column: usize) -> Result<&str, Error> {
        match std::str::from_utf8(self.record.get(column).unwrap_or_default()) {
            Ok(text) => Ok(trim_field(text)),
            Err(_) => {
                Err(self
                    .create_row_error(column, "this is not valid UTF-8; save the file as UTF-8"))
            }
        }
    }

    /// Parses the required value in `column` with `read`, whose error explains a rejected value.
    pub fn parse_value<'a, T>(
        &'a self,
        column: usize,
        read: impl FnOnce(&'a str) -> Result<T, &'static str>,
    ) -> Result<T, Error> {
        match self.get_text(column)? {
            "" => {
                Err(self
                    .create_row_error(column, "the value is missing; fill it in or remove the row"))
            }
            text => read(text).map_err(|reason| {
                self.create_row_error(column, format!("{} {reason}", quote_excerpt(text)))
            }),
        }
    }

    pub fn line_number(&self) -> u64 {
        self.line_number
    }

    pub fn create_row_error(&self, column: usize, problem: impl Into<String>) -> Error {
        let problem = problem.into();
        let column = match self.header.get(column) {
            Some(name) if !name.is_empty() => format!("{} ({})", column + 1, name.escape_debug()),
            _ => (column + 1).to_string(),
        };
        Error::Row { file: self.file_name().to_owned(), line: self.line_number, column, problem }
    }

    pub fn create_file_error(&self, problem: impl Into<String>) -> Error {
        self.reader.get_ref().create_file_error(problem)
    }
}
