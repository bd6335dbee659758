//! Deterministic response bodies that can be verified at any offset.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use xxhash_rust::xxh3::xxh3_64;

/// The pattern period; prime, so that data shifted by whole blocks or buffers never compares equal.
const PERIOD_BYTES: u64 = 4_194_301;

static RANDOM_BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; PERIOD_BYTES as usize];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
});

/// The content of one version of one object.
#[derive(Clone)]
pub struct Body {
    literal: Option<Arc<[u8]>>,
    content_hash: u64,
    size: u64,
}

impl Body {
    /// Pseudorandom bytes derived from `name` and the offset. Generated on demand.
    pub fn from_seed(name: &str, size: u64) -> Self {
        Self { literal: None, content_hash: xxh3_64(name.as_bytes()), size }
    }

    /// A body that contains exactly `bytes`.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        Self { literal: Some(bytes.into()), content_hash: xxh3_64(bytes), size: bytes.len() as u64 }
    }

    /// Returns the body length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Returns the body's strong `ETag`, including the quotes.
    pub fn etag(&self) -> String {
        format!("\"{:016x}-{:x}\"", self.content_hash, self.size)
    }

    /// Returns the body's bytes in `range`.
    pub fn slice(&self, range: Range<u64>) -> Vec<u8> {
        if let Some(bytes) = &self.literal {
            return bytes[range.start as usize..range.end as usize].to_vec();
        }
        let length = (range.end - range.start) as usize;
        let mut bytes = Vec::with_capacity(length);
        let mut offset = ((self.content_hash % PERIOD_BYTES + range.start) % PERIOD_BYTES) as usize;
        while bytes.len() < length {
            let chunk_length = (length - bytes.len()).min(RANDOM_BYTES.len() - offset);
            bytes.extend_from_slice(&RANDOM_BYTES[offset..offset + chunk_length]);
            offset = 0;
        }
        bytes
    }

    /// Returns all bytes of the body.
    pub fn to_vec(&self) -> Vec<u8> {
        self.slice(0..self.size)
    }

    /// Whether the content at `offset` equals `bytes`.
    pub fn has_bytes_at(&self, offset: u64, bytes: &[u8]) -> bool {
        let end = offset + bytes.len() as u64;
        end <= self.size && self.slice(offset..end) == bytes
    }
}
