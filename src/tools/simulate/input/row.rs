//! One row of a trace, independent of the file format.

use regex_lite::Regex;

use crate::policy::UnitId;

#[derive(Clone, Debug, Default)]
pub(crate) struct TraceOptions {
    /// The object size in bytes for a CSV with no `size` column. Overrides the sizes in a log.
    pub size: Option<u64>,
    /// Seeds the random choice of node when a CSV has no `node` column.
    pub seed: u64,
    /// The number of origins, over which titles are distributed uniformly.
    pub origins: u8,
    /// Whether rows need a timestamp, as when the window size is a duration, not a request count.
    pub needs_time: bool,
    /// Filters videos or URLs. The first capture group, if any, is the unit's name.
    pub match_pattern: Option<Regex>,
    pub ignore_query: bool,
    pub skip_bad_rows: bool,
    /// The number of segments in a rendition's opening, for access logs.
    pub opening_segments: u32,
}

impl TraceOptions {
    pub(super) fn normalize_name<'a>(&self, name: &'a str) -> &'a str {
        match name.split_once('?') {
            Some((path, _)) if self.ignore_query => path,
            _ => name,
        }
    }

    /// Returns `None` if `name` does not match `match_pattern`.
    pub(super) fn compute_unit_id(&self, name: &str) -> Option<UnitId> {
        let name = self.normalize_name(name);
        let Some(pattern) = &self.match_pattern else { return Some(UnitId::from_name(name)) };
        Some(UnitId::from_name(pattern.captures(name)?.get(1).map_or(name, |group| group.as_str())))
    }

    pub(super) fn select_origin(&self, title: UnitId) -> u8 {
        ((title.0 >> 32) % u64::from(self.origins.max(1))) as u8
    }
}

pub(super) struct TraceRow {
    pub time: f64,
    pub node: Option<i64>,
    pub content: RowContent,
}

pub(super) enum RowContent {
    /// The row does not match [`TraceOptions::match_pattern`].
    Unmatched,
    View {
        id: UnitId,
        size: u64,
    },
    SegmentRow(SegmentRow),
    Download(LoggedDownload),
}

/// A request whose row gives its position in a session.
pub(super) struct SegmentRow {
    pub title: UnitId,
    pub rank: u8,
    pub position: u32,
    pub size: u64,
    pub is_start: bool,
}

/// A successful `GET` from an access log, before session inference.
pub(super) struct LoggedDownload {
    pub name: String,
    /// A hash of the fields that identify a viewer.
    pub viewer: u64,
    pub bytes: u64,
    /// Whether the response status was 206 (Partial Content).
    pub is_partial: bool,
    /// The offset of the first byte of the range, if it was logged.
    pub offset: Option<u64>,
}

/// The maximum number of segments in a title.
pub(super) const MAX_SEGMENTS: u32 = 1 << 20;

/// The id of part `number` of the object `object`.
pub(super) fn derive_part_id(object: UnitId, number: u64) -> UnitId {
    UnitId(xxhash_rust::xxh3::xxh3_64_with_seed(&number.to_le_bytes(), object.0))
}
