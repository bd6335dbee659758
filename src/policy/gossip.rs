//! Gossip about a node's viewer requests, piggybacked on its requests to siblings.
//!
//! A later segment's home sees only its share of a title's requests, and reports are too
//! infrequent. With gossip every node receives all requests, with a lag of a few requests.

use std::collections::VecDeque;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{PlaybackStep, SegmentPosition, UnitId};
use crate::placement::MAX_NODES;

/// The maximum requests per gossip message. At up to 35 bytes each, the JSON is under 1 KiB.
const MAX_REQUESTS_PER_MESSAGE: usize = 21;
/// The maximum number of session starts in a message that samples a longer backlog.
const MAX_STARTS: usize = 15;
const MAX_ENCODED_BYTES: usize = 1024;
/// The maximum number of requests queued for gossip. Older requests are dropped.
const MAX_BACKLOG: usize = 255;

/// Recent viewer requests, piggybacked on a request to a sibling. The default has no entries.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RequestGossip {
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "compact")]
    pub(super) seen: Vec<GossipEntry>,
}

/// A viewer request, in postcard format: changing it needs a new field in [`RequestGossip`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct GossipEntry {
    pub position: SegmentPosition,
    pub is_start: bool,
    /// The number of requests that this entry represents, if the backlog was sampled.
    pub weight: u8,
}

impl GossipEntry {
    pub fn step(&self) -> PlaybackStep {
        if self.is_start { PlaybackStep::Start } else { PlaybackStep::Other }
    }
}

/// The latest requests of this node's own viewers, and how many were sent to each sibling.
#[derive(Default)]
pub(super) struct GossipOutbox {
    latest: VecDeque<GossipEntry>,
    count: u64,
    /// Sent entry counts by sibling name hash. Never iterated, so the hash seed has no effect.
    sent_counts: HashMap<UnitId, u64>,
}

impl GossipOutbox {
    pub fn push(&mut self, segment: &SegmentPosition, step: PlaybackStep) {
        if self.latest.len() == MAX_BACKLOG {
            self.latest.pop_front();
        }
        let is_start = step == PlaybackStep::Start;
        self.latest.push_back(GossipEntry { position: *segment, is_start, weight: 1 });
        self.count += 1;
    }

    pub fn take(&mut self, sibling: &str) -> RequestGossip {
        if self.sent_counts.len() > 4 * MAX_NODES {
            self.sent_counts.clear();
        }
        let sent_count =
            self.sent_counts.insert(UnitId::from_name(sibling), self.count).unwrap_or(0);
        let unsent_count = (self.count - sent_count).min(self.latest.len() as u64) as usize;
        let backlog = self.latest.range(self.latest.len() - unsent_count..);
        if unsent_count <= MAX_REQUESTS_PER_MESSAGE {
            return RequestGossip { seen: backlog.copied().collect() };
        }
        // Send the latest session starts, and a uniform weighted sample of the other requests.
        let starts = backlog.clone().filter(|seen| seen.is_start).count();
        let (mut remaining_starts, mut other_count) = (starts.min(MAX_STARTS), 0);
        let stride =
            (unsent_count - starts).div_ceil(MAX_REQUESTS_PER_MESSAGE - remaining_starts).max(1);
        let mut seen = Vec::with_capacity(MAX_REQUESTS_PER_MESSAGE);
        for request in backlog.rev() {
            if !request.is_start {
                if other_count % stride == 0 {
                    let weight = stride.min(unsent_count - starts - other_count) as u8;
                    seen.push(GossipEntry { weight, ..*request });
                }
                other_count += 1;
            } else if remaining_starts > 0 {
                seen.push(*request);
                remaining_starts -= 1;
            } else {
                break;
            }
        }
        seen.reverse();
        RequestGossip { seen }
    }
}

/// Base64 postcard encoding, as a JSON entry takes 200 bytes. Malformed input decodes as empty.
mod compact {
    use super::*;

    pub fn serialize<S: Serializer>(
        seen: &[GossipEntry],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let bytes = postcard::to_vec(seen).map_err(serde::ser::Error::custom)?;
        serializer.serialize_str(&BASE64.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<GossipEntry>, D::Error> {
        let text =
            Some(String::deserialize(deserializer)?).filter(|text| text.len() <= MAX_ENCODED_BYTES);
        let bytes = text.and_then(|text| BASE64.decode(text).ok());
        Ok(bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or_default())
    }
}
