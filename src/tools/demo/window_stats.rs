//! Per-window statistics measured by the simulated viewers.

use std::time::Duration;

use crate::metrics::ByteSource;

/// Parses `cache_status`, whose last member is the node that received the request.
pub(super) fn parse_source(cache_status: &str) -> ByteSource {
    let member = cache_status.rsplit(',').next().unwrap_or_default();
    let has_parameter =
        |expected| member.split(';').skip(1).any(|parameter| parameter.trim() == expected);
    match (has_parameter("hit"), has_parameter("detail=sibling")) {
        (true, _) => ByteSource::Store,
        (_, true) => ByteSource::Sibling,
        _ => ByteSource::Origin,
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct WindowStats {
    /// `store`, `sibling` and `origin` count playback starts by their slowest request's source.
    pub store: u32,
    pub sibling: u32,
    pub origin: u32,
    /// The number of viewers with a failed request, before or after their first frame.
    pub failed: u32,
    total_delay_seconds: f64,
    /// Bytes received by viewers, and title bytes sent by the origin for any purpose.
    delivered_bytes: u64,
    origin_bytes: u64,
}

impl WindowStats {
    pub(super) fn record_playback_start(&mut self, delay: Duration, source: ByteSource) {
        self.total_delay_seconds += delay.as_secs_f64();
        *match source {
            ByteSource::Store => &mut self.store,
            ByteSource::Sibling => &mut self.sibling,
            ByteSource::Origin => &mut self.origin,
        } += 1;
    }

    pub(super) fn record_failure(&mut self) {
        self.failed += 1;
    }

    pub(super) fn record_delivery(&mut self, bytes: u64) {
        self.delivered_bytes += bytes;
    }

    pub(super) fn with_origin_bytes(self, origin_bytes: u64) -> Self {
        Self { origin_bytes, ..self }
    }

    pub fn start_count(&self) -> u32 {
        self.store + self.sibling + self.origin
    }

    /// `origin_bytes / delivered_bytes`, or `None` if nothing was delivered.
    pub fn backhaul_ratio(&self) -> Option<f64> {
        (self.delivered_bytes > 0).then(|| self.origin_bytes as f64 / self.delivered_bytes as f64)
    }

    /// The mean start-up delay in seconds, or `None` if there were no starts.
    pub fn mean_delay(&self) -> Option<f64> {
        (self.start_count() > 0).then(|| self.total_delay_seconds / f64::from(self.start_count()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_source_from_last_cache_status_member() {
        assert_eq!(parse_source("a; hit"), ByteSource::Store);
        assert_eq!(parse_source("b; hit, a; fwd=uri-miss; detail=sibling"), ByteSource::Sibling);
        assert_eq!(parse_source("cdn; hit, hit; fwd=uri-miss; detail=origin"), ByteSource::Origin);
        assert_eq!(parse_source(""), ByteSource::Origin);
    }
}
