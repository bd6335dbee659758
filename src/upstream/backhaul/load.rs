//! Measures a link's traffic in the current and previous period, in total and per title.

use foldhash::HashMap;

use super::report::LinkUsage;

/// The measurement period in microseconds. Usage covers the previous and the current period.
const PERIOD_MICROS: u64 = 4_000_000;
/// The maximum number of titles tracked per period. Further titles count only in the total.
const MAX_TITLES: usize = 4096;

#[derive(Default)]
pub(super) struct LinkLoad {
    period_number: u64,
    current: PeriodCounters,
    last: PeriodCounters,
}

#[derive(Default)]
struct PeriodCounters {
    bytes: u64,
    titles: HashMap<u64, u64>,
    fastest: u64,
}

impl LinkLoad {
    pub fn record_bytes(&mut self, title: u64, bytes: u64, now: u64) {
        let period = self.advance_period(now);
        period.bytes += bytes;
        if period.titles.len() < MAX_TITLES || period.titles.contains_key(&title) {
            *period.titles.entry(title).or_default() += bytes;
        }
    }

    pub fn record_transfer(&mut self, rate: u64, now: u64) {
        let period = self.advance_period(now);
        period.fastest = period.fastest.max(rate);
    }

    pub fn compute_usage(&mut self, now: u64) -> LinkUsage {
        self.advance_period(now);
        let mut titles = self.last.titles.clone();
        for (title, bytes) in &self.current.titles {
            *titles.entry(*title).or_default() += bytes;
        }
        let (time, max_title_bytes) =
            (PERIOD_MICROS + now % PERIOD_MICROS, titles.values().copied().max().unwrap_or(0));
        LinkUsage {
            total: compute_bitrate(self.last.bytes + self.current.bytes, time),
            busiest: compute_bitrate(max_title_bytes, time),
            // The threshold excludes titles with only a manifest or a poster.
            streams: titles.values().filter(|bytes| **bytes > max_title_bytes / 10).count() as u64,
            fastest: self.last.fastest.max(self.current.fastest),
        }
    }

    fn advance_period(&mut self, now: u64) -> &mut PeriodCounters {
        let number = now / PERIOD_MICROS;
        if number > self.period_number {
            let ended = std::mem::take(&mut self.current);
            self.last =
                if number == self.period_number + 1 { ended } else { PeriodCounters::default() };
            self.period_number = number;
        }
        &mut self.current
    }
}

pub(super) fn compute_bitrate(bytes: u64, microseconds: u64) -> u64 {
    (bytes as f64 * 8e6 / microseconds.max(1) as f64) as u64
}
