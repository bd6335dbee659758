//! Rate-limits a response body.

use std::future::poll_fn;
use std::time::Duration;

use futures_util::stream;
use tokio::time::Instant;

use crate::http::failure::TransferError;
use crate::proxy::Body;
use crate::store::Chunk;

const SLICES_PER_SECOND: u64 = 40;
const MIN_SLICE_BYTES: u64 = 1024;
/// The maximum pacing duration per body: a longer transfer is a download, not a player's segment.
pub(super) const MAX_PACING_TIME: Duration = Duration::from_secs(20);

struct PacedBody {
    body: Body,
    bytes_per_second: u64,
    started_at: Instant,
    sent_bytes: u64,
    pending: Chunk,
}

/// Limits `body` to `rate` bit/s.
pub(super) fn pace_body(body: Body, rate: u64) -> Body {
    let (length, bytes_per_second) = (body.remaining_bytes(), (rate / 8).max(1));
    let paced = PacedBody {
        body,
        bytes_per_second,
        started_at: Instant::now(),
        sent_bytes: 0,
        pending: Chunk::default(),
    };
    let slices =
        stream::unfold(paced, |mut paced| async { Some((paced.next_slice().await?, paced)) });
    Body::from_stream(slices, length)
}

/// The transfer time of `bytes` at `rate` bit/s.
pub(super) fn compute_transfer_time(bytes: u64, rate: u64) -> Duration {
    Duration::from_millis(bytes.saturating_mul(8000) / rate.max(1))
}

impl PacedBody {
    async fn next_slice(&mut self) -> Option<Result<Chunk, TransferError>> {
        while self.pending.is_empty() {
            match poll_fn(|context| self.body.poll_chunk(context)).await? {
                Ok(chunk) => self.pending = chunk,
                error => return Some(error),
            }
        }
        if self.compute_target_elapsed() >= MAX_PACING_TIME {
            return Some(Ok(std::mem::take(&mut self.pending)));
        }
        let size = (self.bytes_per_second / SLICES_PER_SECOND).max(MIN_SLICE_BYTES);
        let size = size.min(self.pending.len() as u64) as usize;
        let slice = self.pending.slice(0..size);
        self.pending = self.pending.slice(size..self.pending.len());
        self.sent_bytes += size as u64;
        // Measured from `started_at`, so a late timer or a slow source does not lower the rate.
        tokio::time::sleep_until(
            self.started_at + self.compute_target_elapsed().min(MAX_PACING_TIME),
        )
        .await;
        Some(Ok(slice))
    }

    /// The transfer time of `sent_bytes` at `bytes_per_second`.
    fn compute_target_elapsed(&self) -> Duration {
        compute_transfer_time(self.sent_bytes, 8 * self.bytes_per_second)
    }
}
