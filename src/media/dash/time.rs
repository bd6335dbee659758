//! Parses DASH durations, and converts between durations and timescale ticks.

use std::num::NonZeroU64;
use std::time::Duration;

use super::xml::Element;
use crate::media::Error;
use crate::media::part::duration_to_ticks;

const NANOS_PER_SECOND: u128 = 1_000_000_000;
const SECONDS_PER_DAY: f64 = 86_400.0;

/// Parses the `xs:duration` attribute `name`, such as `PT1M30.5S`.
pub(super) fn parse_duration(element: &Element, name: &str) -> Result<Option<Duration>, Error> {
    element.parse_attribute(name, "a duration like PT1M30S", |text| {
        let text = text.strip_prefix('P')?;
        let (date, time) = text.split_once('T').unwrap_or((text, ""));
        let days = sum_components(date, &[('Y', 365.0), ('M', 30.0), ('W', 7.0), ('D', 1.0)])?;
        let seconds = sum_components(time, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])?;
        Duration::try_from_secs_f64(days * SECONDS_PER_DAY + seconds).ok()
    })
}

fn sum_components(mut text: &str, units: &[(char, f64)]) -> Option<f64> {
    let mut total = 0.0;
    for &(unit, multiplier) in units {
        if let Some((number, rest)) = text.split_once(unit) {
            total += number.replace(',', ".").parse::<f64>().ok()? * multiplier;
            text = rest;
        }
    }
    text.is_empty().then_some(total)
}

/// A media timescale, in ticks per second.
#[derive(Clone, Copy)]
pub(super) struct Timescale(pub NonZeroU64);

impl Timescale {
    pub(super) fn to_ticks(self, duration: Duration) -> u64 {
        duration_to_ticks(duration, self.0.get())
    }

    pub(super) fn to_duration(self, ticks: u64) -> Duration {
        let nanos = u128::from(ticks) * NANOS_PER_SECOND / u128::from(self.0.get());
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }
}
