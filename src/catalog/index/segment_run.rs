//! A run of consecutive segments with one addressing scheme.

use std::sync::Arc;
use std::time::Duration;

use super::irregular::IrregularSegments;
use super::pattern::NamePattern;
use super::series::PeriodicSeries;
use crate::catalog::FULL_SPAN;
use crate::http::Span;
use crate::media::MAX_ESTIMATE_BYTES;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct SegmentRun {
    /// The position of the run's first segment within the rendition.
    pub position: u32,
    pub count: u32,
    /// The mean segment duration, excluding the last, which is often short and stored separately.
    pub mean_duration_ms: u32,
    pub last_duration_ms: u32,
    pub addresses: RunAddresses,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum RunAddresses {
    Numbered(NamePattern, PeriodicSeries),
    /// Contiguous byte ranges of one file: each range ends where the next begins.
    Ranges {
        name: Arc<str>,
        starts: PeriodicSeries,
        end: u64,
    },
    Irregular(Box<IrregularSegments>),
}

impl SegmentRun {
    /// The index in this run of the segment that contains byte `offset` of the object `name`.
    pub fn find(&self, name: &str, offset: u64) -> Option<u32> {
        match &self.addresses {
            RunAddresses::Numbered(pattern, numbers) => {
                let number = pattern.parse_number(name)?;
                numbers
                    .find_floor_index(number)
                    .filter(|&at| at < self.count && numbers.get(at) == number)
            }
            RunAddresses::Ranges { name: file, starts, end }
                if offset < *end && **file == *name =>
            {
                Some(starts.find_floor_index(offset)?.min(self.count - 1))
            }
            RunAddresses::Ranges { .. } => None,
            RunAddresses::Irregular(list) => list.find(name, offset),
        }
    }

    pub fn get_name(&self, at: u32) -> Arc<str> {
        match &self.addresses {
            RunAddresses::Numbered(pattern, numbers) => pattern.format_name(numbers.get(at)),
            RunAddresses::Ranges { name, .. } => name.clone(),
            RunAddresses::Irregular(list) => list.format_name(at).into(),
        }
    }

    pub fn get_span(&self, at: u32) -> Span {
        match &self.addresses {
            RunAddresses::Numbered(..) => FULL_SPAN,
            RunAddresses::Ranges { starts, end, .. } if at + 1 == self.count => {
                starts.get(at)..*end
            }
            RunAddresses::Ranges { starts, .. } => starts.get(at)..starts.get(at + 1),
            RunAddresses::Irregular(list) => list.get_span(at),
        }
    }

    pub fn get_duration(&self, at: u32) -> Duration {
        Duration::from_millis(
            if at + 1 == self.count { self.last_duration_ms } else { self.mean_duration_ms }.into(),
        )
    }

    /// The size of segment `at`: exact for a range, else computed from `bandwidth` in bit/s.
    pub fn estimate_bytes(&self, at: u32, bandwidth: u64) -> u64 {
        let bytes = match self.get_span(at) {
            span if span == FULL_SPAN => {
                (bandwidth as f64 * self.get_duration(at).as_secs_f64() / 8.0) as u64
            }
            span => span.end - span.start,
        };
        bytes.clamp(1, MAX_ESTIMATE_BYTES)
    }

    /// The literal text from which the segment names are built.
    pub fn name_fragment(&self) -> &str {
        match &self.addresses {
            RunAddresses::Numbered(pattern, _) => &pattern.text,
            RunAddresses::Ranges { name, .. } => name,
            RunAddresses::Irregular(list) => &list.text,
        }
    }

    pub fn estimate_memory(&self) -> usize {
        size_of::<Self>()
            + match &self.addresses {
                RunAddresses::Numbered(_, series) | RunAddresses::Ranges { starts: series, .. } => {
                    32 + self.name_fragment().len() + series.estimate_memory()
                }
                RunAddresses::Irregular(list) => list.estimate_memory(),
            }
    }
}
