//! Writes a command's result to standard output.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::Context;
use clap::ValueEnum;
use serde::Serialize;

/// How a reporting command prints its result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(super) enum OutputFormat {
    /// A human-readable table
    #[default]
    Table,
    /// One JSON document
    Json,
}

impl OutputFormat {
    /// Prints `document` as JSON, or else the result of `format_table`.
    pub fn print_document(
        self,
        document: &impl Serialize,
        format_table: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        match self {
            Self::Json => print_json(document),
            Self::Table => print_text(format_table()),
        }
    }
}

/// Writes `text` to stdout. A broken pipe, as in `closer plan … | head`, is ignored, so the
/// command continues and returns its own exit status.
pub(super) fn print_text(text: impl Display) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    match write!(out, "{text}").and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Prints `document` as one line of JSON.
pub(super) fn print_json(document: &impl Serialize) -> anyhow::Result<()> {
    print_text(serde_json::to_string(document)? + "\n")
}
