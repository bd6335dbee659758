//! Parsers for the input files of `closer plan` and `closer simulate`.

mod counters;
mod csv_rows;
mod file;
mod infer;
mod log;
mod number;
mod row;
mod segments;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod trace;
mod videos;

pub(crate) use file::TextInput;
pub(crate) use row::TraceOptions;
pub(crate) use trace::TraceReader;
pub(crate) use videos::{VideoList, read_videos};

/// An input error, with its file name and, for a row, its line and column.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot read {file}: {cause}")]
    Unreadable { file: String, cause: std::io::Error },
    #[error("{file}: {problem}")]
    File { file: String, problem: String },
    #[error("{file}, line {line}, column {column}: {problem}")]
    Row { file: String, line: u64, column: String, problem: String },
}

/// Quotes and escapes untrusted `text` for a message, truncated to 60 characters.
fn quote_excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
