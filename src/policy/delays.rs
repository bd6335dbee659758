//! The sibling delay `d` and origin delay `D`: configured, or latency plus size over throughput.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::PolicySettings;
use crate::placement::{self, DEFAULT_ORIGIN_DELAY, DEFAULT_SIBLING_DELAY};

/// The minimum link latency in seconds. Lower values are imperceptible, and mostly noise.
const MIN_LATENCY_SECONDS: f64 = 0.004;
/// The minimum transfer time per byte (250 MB/s). Lower values are measurement noise.
const MIN_SECONDS_PER_BYTE: f64 = 4e-9;
/// The minimum transfer size for a throughput sample. Smaller transfers arrive in one burst.
const MIN_SAMPLE_BYTES: u64 = 16 * 1024;
/// A published delay changes only when the measured delay differs by more than this factor.
const HYSTERESIS_FACTOR: f64 = 1.5;
/// The approximate number of transfers in a moving average.
const AVERAGING_WINDOW: f64 = 64.0;
const DEFAULT_DELAY_RATIO: f64 = DEFAULT_ORIGIN_DELAY / DEFAULT_SIBLING_DELAY;
/// Below this start-up delay, capacity is better used to save backhaul. So the origin delay is
/// raised to [`DEFAULT_DELAY_RATIO`] times the sibling delay, up to this value in seconds.
const IMPERCEPTIBLE_DELAY_SECONDS: f64 = 0.25;
/// The maximum valid link delay in seconds, about ten years.
const MAX_DELAY_SECONDS: f64 = 3.2e8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TransferLink {
    Sibling,
    Origin(u8),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum LinkDelay {
    #[default]
    Unknown,
    Fixed(f64),
    Measured {
        latency: f64,
        seconds_per_byte: f64,
    },
}

impl LinkDelay {
    fn estimate_seconds(self, size: u64) -> Option<f64> {
        match self {
            Self::Unknown => None,
            Self::Fixed(seconds) => Some(seconds),
            Self::Measured { latency, seconds_per_byte } => {
                Some(latency + seconds_per_byte * size as f64)
            }
        }
    }

    /// The median of `delays`, which ignores one slow node. Configured delays override measured.
    fn from_node_delays(delays: impl Iterator<Item = Self>) -> Self {
        let (mut fixed, mut latencies, mut byte_times) = (Vec::new(), Vec::new(), Vec::new());
        for delay in delays {
            match delay {
                Self::Unknown => {}
                Self::Fixed(seconds) => fixed.push(seconds),
                Self::Measured { latency, seconds_per_byte } => {
                    latencies.push(latency);
                    byte_times.push(seconds_per_byte);
                }
            }
        }
        match [fixed, latencies, byte_times].map(compute_median) {
            [Some(seconds), ..] => Self::Fixed(seconds),
            [_, Some(latency), Some(seconds_per_byte)] => {
                Self::Measured { latency, seconds_per_byte }
            }
            _ => Self::Unknown,
        }
    }
}

fn compute_median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// The delay to siblings and to each origin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SourceDelays {
    sibling: LinkDelay,
    origins: Vec<LinkDelay>,
}

impl SourceDelays {
    /// Converts `unit` to a [`placement::Unit`] with `popularity` and these delays.
    pub fn build_placement_unit(&self, unit: super::Unit, popularity: f64) -> placement::Unit {
        let origin = self.origin_delay(unit.origin.into());
        let origin_seconds = origin.estimate_seconds(unit.size).unwrap_or(DEFAULT_ORIGIN_DELAY);
        let unmeasured = || match origin {
            LinkDelay::Measured { .. } => origin_seconds / DEFAULT_DELAY_RATIO,
            _ => DEFAULT_SIBLING_DELAY,
        };
        let sibling_seconds = self.sibling.estimate_seconds(unit.size).unwrap_or_else(unmeasured);
        // Backhaul is the bottleneck: origin delay ≥ 2 × sibling delay, unless both are configured.
        let (sibling_delay, origin_delay) = match (self.sibling, origin) {
            (LinkDelay::Fixed(_), LinkDelay::Fixed(_)) => (sibling_seconds, origin_seconds),
            (_, LinkDelay::Fixed(_)) => (sibling_seconds.min(origin_seconds / 2.0), origin_seconds),
            _ => {
                let floor =
                    (DEFAULT_DELAY_RATIO * sibling_seconds).min(IMPERCEPTIBLE_DELAY_SECONDS);
                (sibling_seconds, origin_seconds.max(2.0 * sibling_seconds).max(floor))
            }
        };
        let unit = placement::Unit::new(unit.id.0, popularity, unit.size);
        placement::Unit { sibling_delay, origin_delay, ..unit }
    }

    fn origin_delay(&self, index: usize) -> LinkDelay {
        self.origins.get(index).copied().unwrap_or_default()
    }

    /// The cluster's delays, aggregated from the per-node delays in `all`.
    pub fn from_node_delays(all: &[&Self]) -> Self {
        let origins = all.iter().map(|delays| delays.origins.len()).max().unwrap_or(0);
        let origin =
            |index| LinkDelay::from_node_delays(all.iter().map(|it| it.origin_delay(index)));
        let sibling = LinkDelay::from_node_delays(all.iter().map(|delays| delays.sibling));
        Self { sibling, origins: (0..origins).map(origin).collect() }
    }

    pub fn is_valid(&self) -> bool {
        let is_in_range = |seconds: f64| (0.0..=MAX_DELAY_SECONDS).contains(&seconds);
        self.origins.len() <= 256
            && self.origins.iter().chain([&self.sibling]).all(|delay| match *delay {
                LinkDelay::Unknown => true,
                LinkDelay::Fixed(seconds) => is_in_range(seconds),
                LinkDelay::Measured { latency, seconds_per_byte } => {
                    is_in_range(latency) && is_in_range(seconds_per_byte)
                }
            })
    }
}

/// A moving average of logarithms, which is robust to a stalled transfer, with hysteresis.
#[derive(Clone, Copy, Default)]
struct GeometricAverage {
    log: f64,
    samples: f64,
    published: f64,
}

impl GeometricAverage {
    fn add(&mut self, sample: f64, minimum: f64) {
        self.samples = (self.samples + 1.0).min(AVERAGING_WINDOW);
        self.log += (libm::log(sample.clamp(minimum / 2.0, MAX_DELAY_SECONDS / 2.0)) - self.log)
            / self.samples;
        let mean = libm::exp(self.log).max(minimum);
        if mean > self.published * HYSTERESIS_FACTOR || mean < self.published / HYSTERESIS_FACTOR {
            self.published = mean;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct LinkMeter {
    fixed: Option<Duration>,
    latency: GeometricAverage,
    seconds_per_byte: GeometricAverage,
}

impl LinkMeter {
    fn delay(&self) -> LinkDelay {
        match self.fixed {
            Some(fixed) => LinkDelay::Fixed(fixed.as_secs_f64().min(MAX_DELAY_SECONDS)),
            None if self.latency.samples == 0.0 => LinkDelay::Unknown,
            None => LinkDelay::Measured {
                latency: self.latency.published,
                seconds_per_byte: self.seconds_per_byte.published.max(MIN_SECONDS_PER_BYTE),
            },
        }
    }
}

/// One node's delay measurements for its sibling and origin links.
pub(super) struct DelayMeter {
    sibling: LinkMeter,
    origins: Vec<LinkMeter>,
}

impl DelayMeter {
    pub fn new(settings: &PolicySettings) -> Self {
        let meter = |&fixed| LinkMeter { fixed, ..LinkMeter::default() };
        let origins = settings.origin_delays.iter().take(256).map(meter).collect();
        Self { sibling: meter(&settings.sibling_delay), origins }
    }

    pub fn set_origins(&mut self, origins: &[(Option<usize>, Option<Duration>)]) {
        let meter = |&(previous_index, fixed): &(Option<usize>, _)| {
            let previous = previous_index.and_then(|at| self.origins.get(at));
            LinkMeter { fixed, ..previous.copied().unwrap_or_default() }
        };
        self.origins = origins.iter().map(meter).collect();
    }

    /// Returns whether the published delay of `link` changed.
    pub fn record_transfer(
        &mut self,
        link: TransferLink,
        latency: Duration,
        bytes: u64,
        transfer: Duration,
    ) -> bool {
        let meter = match link {
            TransferLink::Sibling => &mut self.sibling,
            TransferLink::Origin(index) => {
                let index = usize::from(index);
                self.origins.resize(self.origins.len().max(index + 1), LinkMeter::default());
                &mut self.origins[index]
            }
        };
        let before = meter.delay();
        meter.latency.add(latency.as_secs_f64(), MIN_LATENCY_SECONDS);
        if bytes >= MIN_SAMPLE_BYTES {
            meter.seconds_per_byte.add(transfer.as_secs_f64() / bytes as f64, MIN_SECONDS_PER_BYTE);
        }
        meter.delay() != before
    }

    pub fn delays(&self) -> SourceDelays {
        let origins = self.origins.iter().map(LinkMeter::delay).collect();
        SourceDelays { sibling: self.sibling.delay(), origins }
    }
}
