//! Selects each key's home node by capacity-weighted rendezvous hashing.

use std::f64::consts::LN_2;

use xxhash_rust::xxh3::xxh3_64;

/// A cache node in a placement problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub(crate) key: u64,
    /// Capacity for units, in bytes.
    pub capacity: u64,
}

impl Node {
    /// The hash of `name` determines which keys have this node as their home.
    pub fn new(name: &str, capacity: u64) -> Self {
        Self { key: xxh3_64(name.as_bytes()), capacity }
    }

    /// Among nodes of equal capacity, the one with the highest hash owns `key`.
    fn hash_key(&self, key: u64) -> u64 {
        mix_bits(key ^ self.key)
    }

    /// The node with the lowest rank owns `key`. Ranks are exponential with `capacity` as their
    /// rate, so ownership is proportional to capacity, and a membership change moves few keys.
    pub(super) fn compute_rank(&self, key: u64) -> (u64, u64) {
        let hash = self.hash_key(key);
        let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        ((approximate_ln(uniform).abs() / (self.capacity as f64 + 1e-9)).to_bits(), !hash)
    }
}

/// The index of the node that owns `key`; `None` only if `nodes` is empty.
pub fn home(key: u64, nodes: &[Node]) -> Option<usize> {
    select_rendezvous_node(key, nodes, 0..nodes.len())
}

/// The first node of `candidates` in the rendezvous order of `key`.
pub(crate) fn select_rendezvous_node(
    key: u64,
    nodes: &[Node],
    candidates: impl Iterator<Item = usize> + Clone,
) -> Option<usize> {
    let capacity = nodes[candidates.clone().next()?].capacity;
    match candidates.clone().all(|node| nodes[node].capacity == capacity) {
        true => candidates.max_by_key(|&node| nodes[node].hash_key(key)),
        false => candidates.min_by_key(|&node| nodes[node].compute_rank(key)),
    }
}

/// The logarithm of `0 < x < 1` to four digits, from arithmetic that every CPU rounds identically.
fn approximate_ln(x: f64) -> f64 {
    let exponent = (x.to_bits() >> 52) as i32 - 1022;
    let fraction = f64::from_bits((x.to_bits() & ((1 << 52) - 1)) | (1022 << 52));
    let z = (fraction - 1.0) / (fraction + 1.0);
    let square = z * z;
    f64::from(exponent) * LN_2 + z * (2.0 + square * (2.0 / 3.0 + square * (0.4 + square * 0.31)))
}

/// Mixes the bits of `x` with SplitMix64's finaliser, since keys may be small consecutive numbers.
pub(super) fn mix_bits(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}
