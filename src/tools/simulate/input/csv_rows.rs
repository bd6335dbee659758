//! The rows of a CSV trace: views, or the segment requests of playback sessions.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::row::{MAX_SEGMENTS, RowContent, SegmentRow, TraceOptions, TraceRow};
use super::table::{CsvHeader, CsvTable};
use super::{Error, TextInput, time};
use crate::policy::UnitId;
use crate::tools::simulate::model::DEFAULT_UNIT_BYTES;

const MAX_NODE_NAMES: usize = 1_000_000;
/// The columns of a session trace, in their order if there is no header.
const SESSION_COLUMNS: [&str; 6] = ["time", "node", "video", "rendition", "segment", "is_start"];
/// Alternative names for each column, as used in analytics exports.
const COLUMN_ALIASES: [(&str, &[&str]); 3] = [
    ("video", &["url", "uri", "path", "request_uri"]),
    ("time", &["timestamp", "ts", "datetime", "date_time", "date"]),
    ("size", &["bytes", "bytes_sent", "body_bytes_sent", "content_length"]),
];
/// The default segment size in bytes for the rendition of rank 0.
const DEFAULT_SEGMENT_BYTES: u64 = 1_000_000;
const MAX_RANK: u32 = 15;

/// Maps the hash of a node's name to its number, in order of first appearance.
pub(super) type NodeNames = HashMap<u64, i64>;

pub(super) struct CsvTraceReader {
    pub table: CsvTable,
    video: usize,
    time: Option<usize>,
    size: Option<usize>,
    node: Option<usize>,
    session_columns: Option<SessionColumns>,
    /// Whether times are spreadsheet serial dates (day numbers).
    has_serial_dates: bool,
    /// User-facing messages that state how the columns were interpreted.
    pub notes: Vec<String>,
}

struct SessionColumns {
    rendition: Option<usize>,
    segment: usize,
    is_start: usize,
}

impl CsvTraceReader {
    /// Detects the header of a CSV trace in `preview`.
    pub fn detect_header(preview: &str) -> Option<CsvHeader> {
        let is_session_row = |fields: &[String]| {
            [3, 4].iter().all(|&at| parse_integer(&fields[at], u32::MAX).is_some())
                && parse_bool(&fields[5]).is_ok()
        };
        CsvHeader::find(preview, &["video", "time", "size", "node"])
            .or_else(|| CsvHeader::infer_from_first_row(preview, &SESSION_COLUMNS, is_session_row))
    }

    /// The header of a list of URLs, which has no client column.
    pub fn detect_url_list_header(preview: &str) -> Option<CsvHeader> {
        CsvHeader::find_by(preview, |names| {
            names.iter().any(|name| COLUMN_ALIASES[0].1.contains(&name.as_str()))
        })
    }

    /// If `is_merged`, the file is merged with others by time, so it requires a `time` column.
    pub fn new(
        input: TextInput,
        mut header: CsvHeader,
        preview: &str,
        options: &TraceOptions,
        is_merged: bool,
    ) -> Result<Self, Error> {
        let apply_alias = |(column, others)| {
            let alias = header.apply_alias(column, others)?;
            Some(format!("the column {alias:?} was read as {column:?}"))
        };
        let mut notes = Vec::from_iter(COLUMN_ALIASES.into_iter().filter_map(apply_alias));
        let is_export = !notes.is_empty();
        let has_day_numbers = time::are_day_numbers(&header.sample_column(preview, "time"));
        notes.extend(has_day_numbers.map(|are_days| match are_days {
            true => "times were read as a spreadsheet's day numbers".into(),
            false => "times were read as seconds; if they are a spreadsheet's day numbers, format them like 2024-05-01 12:00:00".into(),
        }));
        let table = CsvTable::open(input, header)?;
        if table.has_column("segment") != table.has_column("is_start") {
            let note = "each row was read as one view of a whole unit; for playback sessions, give \
                        both a \"segment\" and an \"is_start\" column";
            notes.push(note.into());
        }
        let time = table.find_column("time")?;
        if is_merged && time.is_none() {
            return Err(
                table.create_file_error("several traces are merged by time; add a \"time\" column")
            );
        }
        if options.needs_time && time.is_none() {
            return Err(table.create_file_error(
                "a --window that is a duration needs a \"time\" column; add one, or give a count \
                 of requests",
            ));
        }
        let video = table.require_column("video")?;
        let (size, node) = (table.find_column("size")?, table.find_column("node")?);
        // Exports usually have a size column, so a missing one suggests an unknown alias.
        if size.is_none() && is_export {
            notes.push(
                "no column was read as \"size\", so every row has the bytes of --size".into(),
            );
        }
        let session_columns = match table.has_column("segment") && table.has_column("is_start") {
            true => Some(SessionColumns {
                rendition: table.find_column("rendition")?,
                segment: table.require_column("segment")?,
                is_start: table.require_column("is_start")?,
            }),
            false => None,
        };
        let has_serial_dates = has_day_numbers == Some(true);
        Ok(Self { table, video, time, size, node, session_columns, has_serial_dates, notes })
    }

    pub fn has_sessions(&self) -> bool {
        self.session_columns.is_some()
    }

    pub fn read_row(
        &mut self,
        options: &TraceOptions,
        names: &mut NodeNames,
    ) -> Result<Option<TraceRow>, Error> {
        if !self.table.next_row()? {
            return Ok(None);
        }
        let (table, decimals) = (&self.table, self.table.decimals);
        let read_time = |text: &str| {
            let time = if self.has_serial_dates {
                time::parse_day_number(text)
            } else {
                time::parse_time(text)
            };
            // If the window size is a request count, a view trace may have unknown date formats.
            let is_optional = !options.needs_time
                && !self.has_sessions()
                && text.contains(|c: char| c.is_ascii_digit());
            time.or(is_optional.then_some(0.0))
                .ok_or("is not a time; give seconds, or a date like 2024-05-01T12:00:00Z")
        };
        let time = self.time.map(|column| table.parse_value(column, read_time)).transpose()?;
        let id = options.compute_unit_id(table.parse_value(self.video, Ok)?);
        let size =
            self.size.map(|column| table.parse_value(column, |text| decimals.parse_size(text)));
        let size = size.transpose()?;
        let node =
            self.node.map(|column| table.parse_value(column, |text| parse_node(text, names)));
        let content = match (id, &self.session_columns) {
            (None, _) => RowContent::Unmatched,
            (Some(id), None) => {
                RowContent::View { id, size: size.or(options.size).unwrap_or(DEFAULT_UNIT_BYTES) }
            }
            (Some(id), Some(columns)) => {
                RowContent::SegmentRow(columns.parse_segment_row(table, id, size, options)?)
            }
        };
        Ok(Some(TraceRow { content, node: node.transpose()?, time: time.unwrap_or(0.0) }))
    }
}

impl SessionColumns {
    fn parse_segment_row(
        &self,
        table: &CsvTable,
        title: UnitId,
        size: Option<u64>,
        options: &TraceOptions,
    ) -> Result<SegmentRow, Error> {
        let rank = |text| parse_integer(text, MAX_RANK).ok_or("is not a rendition; give 0 to 15");
        let rank = self.rendition.map_or(Ok(0), |column| table.parse_value(column, rank))?;
        let position = table.parse_value(self.segment, |text| {
            parse_integer(text, MAX_SEGMENTS - 1).ok_or("is not a segment; give 0 to 1048575")
        })?;
        let by_rank = options.size.unwrap_or(DEFAULT_SEGMENT_BYTES).saturating_mul(1 << rank);
        let size = size.unwrap_or(by_rank.min(crate::util::quantity::MAX_SIZE_BYTES));
        let is_start = table.parse_value(self.is_start, parse_bool)?;
        Ok(SegmentRow { title, rank: rank as u8, position, size, is_start })
    }
}

/// Parses an integer up to `max_value`. Accepts `3.0`, which data frames write.
fn parse_integer(text: &str, max_value: u32) -> Option<u32> {
    let digits = text.strip_suffix(".0").or_else(|| text.strip_suffix(",0")).unwrap_or(text);
    digits.parse().ok().filter(|&number| number <= max_value)
}

fn parse_bool(text: &str) -> Result<bool, &'static str> {
    match parse_integer(text, 1) {
        Some(number) => Ok(number == 1),
        None => {
            text.to_ascii_lowercase().parse().map_err(|_| "is neither 1 nor 0; give one of them")
        }
    }
}

fn parse_node(text: &str, names: &mut NodeNames) -> Result<i64, &'static str> {
    if let Ok(number) = text.parse() {
        return Ok(number);
    }
    match text.parse::<f64>() {
        Ok(number) if number.fract() == 0.0 && number.abs() < 1e15 => return Ok(number as i64),
        Ok(number) if number.fract() != 0.0 => {
            return Err("is not a node; give an integer or a name");
        }
        _ => {}
    }
    let (key, next) = (xxh3_64(text.as_bytes()), names.len());
    match names.get(&key) {
        Some(&number) => Ok(number),
        None if next < MAX_NODE_NAMES => Ok(*names.entry(key).or_insert(next as i64)),
        None => Ok(key as i64),
    }
}
