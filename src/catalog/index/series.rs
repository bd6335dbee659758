//! Compact storage of increasing numbers: segment numbers, media times or byte offsets.

/// The maximum number of steps in a detected cycle. A segment duration is not a multiple of the
/// audio frame duration, so audio timelines have periodic, unequal steps.
const MAX_CYCLE_LENGTH: usize = 64;
/// The minimum series length; shorter series use less memory as explicit offsets.
const MIN_SERIES_LENGTH: usize = 32;

/// An increasing sequence with periodic differences. An aperiodic one is stored as a single cycle.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct PeriodicSeries {
    first: u64,
    /// The difference between the first values of consecutive cycles; never 0.
    period: u64,
    /// The offset of each later value in a cycle from the cycle's first; empty for a constant step.
    cycle_offsets: Box<[u32]>,
}

impl PeriodicSeries {
    pub fn with_constant_step(first: u64, step: u64) -> Self {
        Self { first, period: step.max(1), cycle_offsets: Box::default() }
    }

    /// Fits a series to the longest possible prefix of `values`, and returns the prefix length (at
    /// least 1). `values` must be non-empty and strictly increasing.
    pub fn fit_prefix(values: &[u64]) -> (Self, usize) {
        if let Some((cycle, count)) = find_cycle(values) {
            return (Self::from_cycle(&values[..cycle], values[cycle] - values[0]), count);
        }
        let max_count = values.partition_point(|value| value - values[0] < u32::MAX.into());
        let mut later = (MIN_SERIES_LENGTH..max_count).step_by(MIN_SERIES_LENGTH);
        let count = later.find(|&at| find_cycle(&values[at..]).is_some()).unwrap_or(max_count);
        (Self::from_cycle(&values[..count], values[count - 1] - values[0] + 1), count)
    }

    fn from_cycle(cycle: &[u64], period: u64) -> Self {
        let cycle_offsets = cycle[1..].iter().map(|value| (value - cycle[0]) as u32).collect();
        Self { first: cycle[0], period, cycle_offsets }
    }

    pub fn get(&self, index: u32) -> u64 {
        let cycle = self.cycle_offsets.len() as u32 + 1;
        let within = (index % cycle).checked_sub(1).map_or(0, |at| self.cycle_offsets[at as usize]);
        self.first + u64::from(index / cycle) * self.period + u64::from(within)
    }

    /// The index of the last number that is at most `value`, treating the series as infinite.
    pub fn find_floor_index(&self, value: u64) -> Option<u32> {
        let distance = value.checked_sub(self.first)?;
        let (cycles, remainder) = (distance / self.period, distance % self.period);
        let within = self.cycle_offsets.partition_point(|&offset| u64::from(offset) <= remainder);
        let index =
            cycles.checked_mul(self.cycle_offsets.len() as u64 + 1)?.checked_add(within as u64)?;
        index.try_into().ok()
    }

    pub fn estimate_memory(&self) -> usize {
        size_of_val(&*self.cycle_offsets)
    }
}

/// The cycle length that matches the longest prefix of `values`, and the length of that prefix.
fn find_cycle(values: &[u64]) -> Option<(usize, usize)> {
    let mut best = None;
    for cycle in 1..=MAX_CYCLE_LENGTH.min(values.len() / 2) {
        if values[cycle - 1] - values[0] > u32::MAX.into() {
            break;
        }
        let period = values[cycle] - values[0];
        let pairs = values.iter().zip(&values[cycle..]);
        let count = cycle + pairs.take_while(|(early, late)| *late - *early == period).count();
        if count == values.len() {
            return Some((cycle, count));
        }
        if count >= MIN_SERIES_LENGTH.max(2 * cycle) && best.is_none_or(|(_, max)| count > max) {
            best = Some((cycle, count));
        }
    }
    best
}
