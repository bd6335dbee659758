//! One unit's view counts, which decay exponentially at several rates.

use std::array;

use serde::{Deserialize, Serialize};

/// The number of time scales. Each is four times as long as the previous one.
pub(crate) const SCALE_COUNT: usize = 7;

/// Exponentially decayed view counts, shortest time scale first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct DecayedCounts(pub [f32; SCALE_COUNT]);

impl DecayedCounts {
    pub fn add_counts(self, other: Self) -> Self {
        Self(array::from_fn(|scale| self.0[scale] + other.0[scale]))
    }

    /// The element-wise difference, clamped to zero.
    pub fn saturating_sub(self, other: Self) -> Self {
        Self(array::from_fn(|scale| (self.0[scale] - other.0[scale]).max(0.0)))
    }

    pub fn max(self, other: Self) -> Self {
        Self(array::from_fn(|scale| self.0[scale].max(other.0[scale])))
    }

    pub(super) fn apply_decay(self, factors: &[f64; SCALE_COUNT]) -> Self {
        Self(array::from_fn(|scale| {
            let count = f64::from(self.0[scale]) * factors[scale];
            // Flush to zero, because arithmetic on subnormal floats is very slow.
            if count < 1e-30 { 0.0 } else { count as f32 }
        }))
    }

    /// Keeps each count's exponent and eight mantissa bits, rounded to nearest. A count that is
    /// negligible relative to the longest scale's becomes zero, which encodes as one byte.
    pub fn pack(self) -> PackedCounts {
        PackedCounts(array::from_fn(|scale| {
            let negligible = self.0[scale] < self.0[SCALE_COUNT - 1].min(1.0) * 1e-4;
            let bits = (self.0[scale].abs().min(MAX_COUNT).to_bits() + (1 << 14)) >> 15;
            if negligible { 0 } else { bits as u16 }
        }))
    }
}

/// An upper bound on realistic view counts, low enough that cluster-wide sums cannot overflow.
const MAX_COUNT: f32 = 1e15;

/// [`DecayedCounts`] in serialized form, with 0.2% precision. Every value is a finite count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PackedCounts(pub [u16; SCALE_COUNT]);

impl PackedCounts {
    pub fn unpack(self) -> DecayedCounts {
        DecayedCounts(
            self.0.map(|bits| f32::from_bits((u32::from(bits) << 15).min(MAX_COUNT.to_bits()))),
        )
    }
}

/// The decay factor of each time scale after `age` time constants of the longest scale.
pub(super) fn compute_decay_factors(age: f64) -> [f64; SCALE_COUNT] {
    // Hot path: for a small `age`, the Taylor series has full `f64` precision.
    let mut factor = match age {
        ..1e-4 => 1.0 - age * (1.0 - age * (0.5 - age / 6.0)),
        _ => libm::exp(-age),
    };
    let mut factors = [0.0; SCALE_COUNT];
    for slot in factors.iter_mut().rev() {
        if factor < 1e-30 {
            break;
        }
        *slot = factor;
        factor = (factor * factor) * (factor * factor);
    }
    factors
}

/// Validates a count that was loaded from disk.
pub(crate) fn is_valid_count(count: f32) -> bool {
    (0.0..MAX_COUNT).contains(&count)
}
