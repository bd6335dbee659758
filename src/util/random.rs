//! System randomness, for values that must differ between processes or be unpredictable.
//!
//! `fastrand` is seeded from the clock, so simultaneously started processes can get equal values.

use aws_lc_rs::rand::{SecureRandom, SystemRandom};

pub(crate) fn generate_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// A nonzero id below 2^53, so that a JavaScript number represents it exactly.
pub(crate) fn generate_id() -> u64 {
    (u64::from_le_bytes(generate_bytes()) >> 11).max(1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn generates_distinct_ids_with_equal_fastrand_seeds() {
        let ids = [(); 2].map(|()| {
            fastrand::seed(1);
            super::generate_id()
        });
        assert!(ids[0] != ids[1] && ids.iter().all(|id| *id < 1 << 53), "{ids:?}");
    }
}
