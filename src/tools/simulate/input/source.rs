//! One file of a trace.

use std::collections::VecDeque;

use super::counters::{RowNote, TraceCounters};
use super::csv_rows::{CsvTraceReader, NodeNames};
use super::log::{LogReader, LogSyntax};
use super::row::{TraceOptions, TraceRow};
use super::table::{CsvHeader, CsvTable};
use super::{Error, TextInput};

/// The maximum number of rows with one timestamp that are buffered per file.
const MAX_BUFFERED_ROWS: usize = 20_000;

/// The type of a trace file's rows: views, session requests or access log lines.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TraceKind {
    Views,
    Sessions,
    Log,
}

impl TraceKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Views => "a CSV of views",
            Self::Sessions => "a CSV of playback sessions",
            Self::Log => "an access log",
        }
    }
}

pub(super) struct TraceFile {
    format: FormatReader,
    /// The remaining rows with the current timestamp.
    buffered_rows: VecDeque<TraceRow>,
    /// The current timestamp, and its total number of rows.
    current_batch: (f64, usize),
    /// The first row with a later timestamp.
    next_batch_row: Option<TraceRow>,
}

enum FormatReader {
    Csv(Box<CsvTraceReader>),
    Log(Box<LogReader>),
}

/// The state shared by all files of a trace.
#[derive(Default)]
pub(super) struct ReadContext {
    pub options: TraceOptions,
    pub counters: TraceCounters,
    pub node_names: NodeNames,
}

impl TraceFile {
    pub fn open(
        mut input: TextInput,
        options: &TraceOptions,
        is_merged: bool,
    ) -> Result<Self, Error> {
        let preview = input.read_preview()?;
        let is_empty = is_merged && preview.trim().is_empty();
        let syntax = LogSyntax::detect_format(&preview).or(is_empty.then_some(LogSyntax::Combined));
        // The field names of a JSON or W3C log could be mistaken for a CSV header.
        let has_names = matches!(syntax, Some(LogSyntax::Json | LogSyntax::W3c(..)));
        let header = |find: fn(&str) -> Option<CsvHeader>| find(&preview).filter(|_| !has_names);
        let open_csv = |input, header| {
            CsvTraceReader::new(input, header, &preview, options, is_merged).map(Box::new)
        };
        let format = if let Some(header) = header(CsvTraceReader::detect_header) {
            FormatReader::Csv(open_csv(input, header)?)
        } else if let Some(syntax) = syntax {
            FormatReader::Log(Box::new(LogReader::new(input, syntax, &preview)))
        } else if let Some(header) = header(LogReader::detect_header) {
            FormatReader::Log(Box::new(LogReader::from_table(CsvTable::open(input, header)?)?))
        } else if let Some(header) = header(CsvTraceReader::detect_url_list_header) {
            FormatReader::Csv(open_csv(input, header)?)
        } else if preview.trim().is_empty() {
            return Err(input
                .create_file_error("the file is empty; give a trace with at least one request"));
        } else {
            return Err(input.create_file_error(
                "this is neither a CSV with a \"video\" or \"url\" column nor an access log in the \
                 combined, JSON, W3C or Squid format; start a CSV with a header like \
                 time,video,size,node",
            ));
        };
        let buffered_rows = VecDeque::new();
        Ok(Self { format, buffered_rows, current_batch: (0.0, 0), next_batch_row: None })
    }

    pub fn kind(&self) -> TraceKind {
        match &self.format {
            FormatReader::Csv(csv) if csv.has_sessions() => TraceKind::Sessions,
            FormatReader::Csv(_) => TraceKind::Views,
            FormatReader::Log(_) => TraceKind::Log,
        }
    }

    /// User-facing messages that state how the CSV columns were interpreted.
    pub fn notes(&self) -> &[String] {
        match &self.format {
            FormatReader::Csv(csv) => &csv.notes,
            FormatReader::Log(_) => &[],
        }
    }

    pub fn has_one_client(&self) -> bool {
        matches!(&self.format, FormatReader::Log(log) if log.has_one_client)
    }

    pub fn set_node(&mut self, node: i64) {
        if let FormatReader::Log(log) = &mut self.format {
            log.assign_node(node);
        }
    }

    pub fn create_file_error(&self, problem: String) -> Error {
        match &self.format {
            FormatReader::Csv(csv) => csv.table.create_file_error(problem),
            FormatReader::Log(log) => log.create_file_error(problem),
        }
    }

    /// The next row's merge key: its time, and its relative position among the rows of that time.
    /// Logs have whole seconds, and the files' rows of one second must be interleaved evenly.
    pub fn peek_merge_key(
        &mut self,
        context: &mut ReadContext,
    ) -> Result<Option<(f64, f64)>, Error> {
        if self.buffered_rows.is_empty() {
            let Some(first) = self.next_row(context)? else { return Ok(None) };
            let time = first.time;
            self.buffered_rows.push_back(first);
            while self.buffered_rows.len() < MAX_BUFFERED_ROWS && self.next_batch_row.is_none() {
                match self.read_row(context)? {
                    // Timestamps may decrease, because requests are logged on completion.
                    Some(row) if row.time <= time => self.buffered_rows.push_back(row),
                    Some(row) => self.next_batch_row = Some(row),
                    None => break,
                }
            }
            self.current_batch = (time, self.buffered_rows.len());
        }
        let (time, rows) = self.current_batch;
        Ok(Some((time, 1.0 - (self.buffered_rows.len() as f64 - 0.5) / rows as f64)))
    }

    pub fn next_row(&mut self, context: &mut ReadContext) -> Result<Option<TraceRow>, Error> {
        match self.buffered_rows.pop_front().or_else(|| self.next_batch_row.take()) {
            Some(row) => Ok(Some(row)),
            None => self.read_row(context),
        }
    }

    fn read_row(&mut self, context: &mut ReadContext) -> Result<Option<TraceRow>, Error> {
        let ReadContext { options, counters, node_names } = context;
        loop {
            let row = match &mut self.format {
                FormatReader::Csv(csv) => csv.read_row(options, node_names),
                FormatReader::Log(log) => log.read_row(options, counters),
            };
            match row {
                Err(Error::Row { .. }) if options.skip_bad_rows => {
                    counters.count_note(RowNote::Invalid, true)
                }
                row => return row,
            }
        }
    }
}
