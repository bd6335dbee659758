//! A digest of the bytes already sent, to verify that another response has the same prefix.

use xxhash_rust::xxh3::Xxh3Default;

/// The maximum length in bytes of a sent prefix that is refetched for comparison.
pub(super) const MAX_COMPARED_BYTES: u64 = 256 << 20;
const FIRST_CHECKPOINT_BYTES: u64 = 4096;

#[derive(Default)]
pub(super) struct PrefixDigest {
    hasher: Box<Xxh3Default>,
    length: u64,
    /// The digest at each doubling of `length`, so that a different body is detected early.
    checkpoints: Vec<u128>,
}

impl PrefixDigest {
    pub fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let checkpoint = (self.length + 1).next_power_of_two().max(FIRST_CHECKPOINT_BYTES);
            let (chunk, remaining) =
                bytes.split_at((checkpoint - self.length).min(bytes.len() as u64) as usize);
            self.hasher.update(chunk);
            self.length += chunk.len() as u64;
            self.checkpoints.extend((self.length == checkpoint).then(|| self.compute_digest()));
            bytes = remaining;
        }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn compute_digest(&self) -> u128 {
        self.hasher.digest128()
    }

    /// Whether `other` matches at every checkpoint so far. The result is exact at equal lengths.
    pub fn matches_prefix(&self, other: &Self) -> bool {
        self.checkpoints.starts_with(&other.checkpoints)
            && (other.length < self.length || other.compute_digest() == self.compute_digest())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest_in_chunks(bytes: &[u8], chunk_size: usize) -> PrefixDigest {
        let mut digest = PrefixDigest::default();
        bytes.chunks(chunk_size).for_each(|chunk| digest.update(chunk));
        digest
    }

    #[test]
    fn detects_mismatch_at_next_checkpoint_for_any_chunk_size() {
        let mut bytes = vec![7; 100_000];
        let sent = digest_in_chunks(&bytes, 999);
        assert!(sent.matches_prefix(&digest_in_chunks(&bytes[..50_000], 4096)));
        assert!(sent.matches_prefix(&digest_in_chunks(&bytes, 70_000)));
        bytes[99_999] = 0;
        assert!(!sent.matches_prefix(&digest_in_chunks(&bytes, 999)));
        bytes[5000] = 0;
        assert!(!sent.matches_prefix(&digest_in_chunks(&bytes[..10_000], 1)));
    }
}
