//! Converts rows with a title, a rendition and a segment position to requests.

use super::row::{MAX_SEGMENTS, SegmentRow, derive_part_id};
use crate::policy::{PlaybackStep, SegmentPosition, SessionTracker, Unit, UnitId};
use crate::tools::simulate::SimulatedRequest;
use crate::util::GenerationalMap;

/// The number of title lengths in one generation of the map.
const TITLE_CAPACITY: usize = 1_000_000;

pub(super) struct SegmentRowConverter {
    /// Each title's length in segments: the highest requested position plus one.
    lengths: GenerationalMap<UnitId, u32>,
    sessions: SessionTracker,
    /// The count of rows that start no session; `orphan_rows` counts those that continue none.
    non_start_rows: u64,
    orphan_rows: u64,
}

impl SegmentRowConverter {
    pub fn new() -> Self {
        Self {
            lengths: GenerationalMap::new(TITLE_CAPACITY),
            sessions: SessionTracker::default(),
            non_start_rows: 0,
            orphan_rows: 0,
        }
    }

    /// Warns if most non-start rows match no session, the only symptom of relative times in ms.
    pub fn build_note(&self) -> Option<String> {
        (self.orphan_rows > self.non_start_rows / 2).then(|| {
            format!(
                "{} rows are not starts, and follow no row of the last five minutes at their node; \
                 give times in seconds, and each session one node",
                crate::util::table::format_thousands(self.orphan_rows)
            )
        })
    }

    pub fn build_request(
        &mut self,
        segment: &SegmentRow,
        origin: u8,
        node: i64,
        time: f64,
    ) -> SimulatedRequest {
        let SegmentRow { title, rank, position, size, is_start } = *segment;
        let length = self.lengths.get_or_insert_with(title, || 0);
        *length = (position + 1).max(*length);
        let rendition = derive_part_id(title, rank.into());
        let title_position =
            SegmentPosition { rank, ..SegmentPosition::new(title, rendition, position, *length) };
        let inferred_step =
            classify_request(&mut self.sessions, node as u64, &title_position, time);
        self.non_start_rows += u64::from(!is_start);
        self.orphan_rows += u64::from(!is_start && inferred_step == PlaybackStep::Start);
        let step = match inferred_step {
            _ if is_start => PlaybackStep::Start,
            PlaybackStep::Start => PlaybackStep::Other,
            step => step,
        };
        let id = if position == 0 { rendition } else { derive_part_id(rendition, position.into()) };
        SimulatedRequest::from_view(Unit { id, size, origin }, node, time)
            .with_position(title_position, step)
    }
}

/// Classifies a request as the server would.
pub(super) fn classify_request(
    sessions: &mut SessionTracker,
    viewer: u64,
    title_position: &SegmentPosition,
    time: f64,
) -> PlaybackStep {
    // Use a constant `length`: a growing value would be interpreted as a shorter segment duration.
    let title_position = SegmentPosition { length: MAX_SEGMENTS, ..*title_position };
    sessions.classify_request(viewer, &title_position, (time * 1e3).min(1e18) as u64)
}
