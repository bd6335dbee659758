//! Probes that are deferred until a viewer receives a storable response for their file.

use std::sync::Arc;
use std::time::Duration;

use crate::catalog::UnprobedRendition;
use crate::http::Key;
use crate::media::SegmentListing;
use crate::util::build_lru;

/// The memory limit of all deferred probes, and the estimated sizes of a probe and of a segment.
const MAX_BYTES: u64 = 8 << 20;
const PROBE_BYTES: usize = 2048;
const SEGMENT_BYTES: usize = 512;
const TTL: Duration = Duration::from_mins(10);

pub(super) struct DeferredProbe {
    /// The cache key of the manifest, and the digest of its parsed body.
    pub title: Key,
    pub digest: u64,
    pub unprobed: UnprobedRendition,
}

/// Deferred probes, indexed by the key of the file to probe.
pub(super) struct DeferredProbes(moka::sync::Cache<Key, Arc<DeferredProbe>>);

impl DeferredProbes {
    pub fn new() -> Self {
        let weigh = |_: &Key, probe: &Arc<DeferredProbe>| estimate_bytes(probe);
        Self(build_lru(MAX_BYTES).weigher(weigh).time_to_live(TTL).build())
    }

    pub fn insert(&self, file: Key, probe: Arc<DeferredProbe>) {
        self.0.insert(file, probe);
    }

    pub fn take_file_probe(&self, file: Key) -> Option<Arc<DeferredProbe>> {
        self.0.contains_key(&file).then(|| self.0.remove(&file)).flatten()
    }

    pub fn take_title_probes(&self, title: Key) -> Vec<Arc<DeferredProbe>> {
        let matching = self.0.iter().filter(|(_, probe)| probe.title == title);
        matching.filter_map(|(file, _)| self.0.remove(&*file)).collect()
    }
}

fn estimate_bytes(probe: &DeferredProbe) -> u32 {
    let listing_bytes = probe.unprobed.listings.iter().map(|listing| match listing {
        SegmentListing::Template { segments, .. } => 2 * SEGMENT_BYTES + size_of_val(&segments[..]),
        SegmentListing::List(segments) => SEGMENT_BYTES * segments.len(),
        SegmentListing::File(_) => SEGMENT_BYTES,
    });
    u32::try_from(PROBE_BYTES + listing_bytes.sum::<usize>()).unwrap_or(u32::MAX)
}
