//! The title kinds: on-demand, live, unreadable, progressive file and group.

use serde::{Deserialize, Serialize};

use crate::media;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum TitleKind {
    OnDemand,
    /// A live manifest, with its segment duration and update interval in milliseconds.
    Live {
        segment_ms: u64,
        update_interval_ms: u64,
    },
    Unreadable,
    /// A progressive MP4 file. The title has no opening if the probe found none.
    File,
    Group,
}

impl TitleKind {
    pub(super) fn from_live_timing(live: media::LiveTiming) -> Self {
        let step = live.part.unwrap_or(live.segment).as_millis() as u64;
        Self::Live { segment_ms: live.segment.as_millis() as u64, update_interval_ms: step }
    }
}
