//! The list of videos that `closer plan` places.

use foldhash::HashMap;

use super::table::{CsvHeader, CsvTable};
use super::{Error, TextInput, quote_excerpt};
use crate::placement::Unit;
use crate::policy::UnitId;
use crate::tools::simulate::LinkDelays;

const MAX_VIDEOS: usize = 10_000_000;
const COLUMNS: [&str; 5] = ["video", "popularity", "size", "sibling_delay", "origin_delay"];

pub(crate) struct VideoList {
    pub names: Vec<Box<str>>,
    pub units: Vec<Unit>,
}

/// Parses the video list in `input`. Uses `default` for delays that are absent or blank.
pub(crate) fn read_videos(mut input: TextInput, default: LinkDelays) -> Result<VideoList, Error> {
    let preview = input.read_preview()?;
    let Some(header) = CsvHeader::find(&preview, &COLUMNS) else {
        let problem =
            if preview.trim().is_empty() { "is empty" } else { "has no \"video\" column" };
        let fix = "start it with the header video,popularity,size";
        return Err(input.create_file_error(format!("the file {problem}; {fix}")));
    };
    let mut table = CsvTable::open(input, header)?;
    let columns = VideoColumns {
        video: table.require_column("video")?,
        popularity: table.require_column("popularity")?,
        size: table.require_column("size")?,
        sibling_delay: table.find_column("sibling_delay")?,
        origin_delay: table.find_column("origin_delay")?,
    };
    let mut videos = VideoList { names: Vec::new(), units: Vec::new() };
    let mut lines = HashMap::default();
    while table.next_row()? {
        let (name, unit) = columns.parse_row(&table, default)?;
        if let Some(first) = lines.insert(unit.key, table.line_number()) {
            let problem = format!(
                "{} is a duplicate of line {first}; list each video once",
                quote_excerpt(name)
            );
            return Err(table.create_row_error(columns.video, problem));
        }
        if lines.len() > MAX_VIDEOS {
            return Err(table.create_file_error(
                "there are over 10,000,000 videos; leave out the least viewed",
            ));
        }
        videos.names.push(name.into());
        videos.units.push(unit);
    }
    if videos.units.is_empty() {
        return Err(
            table.create_file_error("there are no videos; add a row for each under the header")
        );
    }
    if videos.units.iter().all(|unit| unit.popularity == 0.0) {
        return Err(
            table.create_file_error("every popularity is 0; give at least one video some views")
        );
    }
    if videos.ends_with_total() {
        return Err(table.create_file_error(
            "the last row is a total of the others; remove it, or move it up if it is a video",
        ));
    }
    Ok(videos)
}

impl VideoList {
    fn ends_with_total(&self) -> bool {
        let (Some(name), Some((last, rest))) = (self.names.last(), self.units.split_last()) else {
            return false;
        };
        let sum: f64 = rest.iter().map(|unit| unit.popularity).sum();
        let name = name.to_lowercase();
        (name.contains("total") || name.starts_with("sum"))
            && (last.popularity - sum).abs() < 1e-6 * sum
    }
}

struct VideoColumns {
    video: usize,
    popularity: usize,
    size: usize,
    sibling_delay: Option<usize>,
    origin_delay: Option<usize>,
}

impl VideoColumns {
    fn parse_row<'a>(
        &self,
        table: &'a CsvTable,
        default: LinkDelays,
    ) -> Result<(&'a str, Unit), Error> {
        let name = table.parse_value(self.video, Ok)?;
        let popularity =
            table.parse_value(self.popularity, |text| table.decimals.parse_popularity(text))?;
        let size = table.parse_value(self.size, |text| table.decimals.parse_size(text))?;
        let delay = |column: Option<usize>, default: f64| match column {
            Some(at) if !table.get_text(at)?.is_empty() => {
                table.parse_value(at, |text| table.decimals.parse_delay(text))
            }
            _ => Ok(default),
        };
        let sibling_delay = delay(self.sibling_delay, default.sibling)?;
        let origin_delay = delay(self.origin_delay, default.origin)?;
        if sibling_delay >= origin_delay {
            let problem = format!(
                "sibling_delay ({sibling_delay} s) must be less than origin_delay ({origin_delay} s); correct one of them"
            );
            let given =
                [(self.origin_delay, origin_delay != default.origin), (self.sibling_delay, true)];
            let column = given.iter().find_map(|&(column, is_cause)| column.filter(|_| is_cause));
            return Err(table.create_row_error(column.unwrap_or(self.video), problem));
        }
        let unit = Unit::new(UnitId::from_name(name).0, popularity, size);
        Ok((name, Unit { sibling_delay, origin_delay, ..unit }))
    }
}
