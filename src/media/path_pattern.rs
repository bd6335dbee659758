//! Matches a title's segments by the structure of their paths.
//!
//! A path consists of literal text and up to six trailing runs of digits. A pattern hashes the
//! literal text and the runs that are constant across segments. Only 17 sets of variable runs are
//! allowed, so a lookup can try them all.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

const MAX_DIGIT_RUNS: usize = 6;
/// Bit masks of the digit runs that may vary, most specific first; bit 0 is the path's last run.
const VARIABLE_RUN_MASKS: [u8; 17] = [
    0, 0b1, 0b10, 0b100, 0b1000, 0b1_0000, 0b10_0000, 0b11, 0b101, 0b110, 0b1100, 0b1_1000,
    0b11_0000, 0b111, 0b1111, 0b1_1111, 0b11_1111,
];

/// A hash of URL paths that differ only in some digit runs. Every node computes the same hash.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct PathPattern(pub u64);

impl PathPattern {
    /// Returns the at most 17 patterns that could match `path` (no query), most specific first.
    pub(crate) fn list_candidates(path: &str) -> impl Iterator<Item = Self> + use<> {
        let (host, path) = crate::http::split_host(path);
        let (hashes, host_hash) = (PathHashes::from_path(path), Self(0).with_host(host).0);
        let masks =
            VARIABLE_RUN_MASKS.into_iter().filter(move |mask| mask >> hashes.run_count == 0);
        masks.map(move |mask| Self(hashes.to_pattern(mask).0 ^ host_hash))
    }

    /// Returns this pattern for paths prefixed with `host`, as virtual-host object names are.
    pub(crate) fn with_host(self, host: &str) -> Self {
        if host.is_empty() { self } else { Self(self.0 ^ xxh3_64_with_seed(host.as_bytes(), 0)) }
    }

    /// The pattern that matches only `path`.
    pub(crate) fn from_exact_path(path: &str) -> Self {
        PathHashes::from_path(path).to_pattern(0)
    }
}

/// Finds a small set of patterns that covers a list of paths.
#[derive(Default)]
pub(super) struct PathPatternBuilder {
    /// Maps `literal_hash` to the first path's hashes and a bit mask of the varying digit runs.
    groups: BTreeMap<u64, (PathHashes, u8)>,
}

impl PathPatternBuilder {
    /// Adds `path`, treating the last `counters` digit runs of its file name as variable.
    pub(super) fn add_path(&mut self, path: &str, counters: usize) {
        let hashes = PathHashes::from_path(path);
        let (first, varying) = self.groups.entry(hashes.literal_hash).or_insert((hashes, 0));
        // A number in a directory name is more likely a title id than a segment counter.
        *varying |= (1 << counters.min(hashes.file_name_run_count)) - 1;
        for run in (0..MAX_DIGIT_RUNS).filter(|&run| first.runs[run] != hashes.runs[run]) {
            *varying |= 1 << run;
        }
    }

    pub(super) fn into_patterns(self) -> impl Iterator<Item = PathPattern> {
        self.groups.into_values().filter_map(|(hashes, varying)| {
            VARIABLE_RUN_MASKS
                .into_iter()
                .find(|mask| mask & varying == varying)
                .map(|mask| hashes.to_pattern(mask))
        })
    }
}

/// The hashes of a path's literal text and digit runs.
#[derive(Clone, Copy)]
struct PathHashes {
    literal_hash: u64,
    /// The hash of each digit run, in reverse order of position in the path.
    runs: [u64; MAX_DIGIT_RUNS],
    run_count: usize,
    file_name_run_count: usize,
}

impl PathHashes {
    fn from_path(path: &str) -> Self {
        let file_name = path.rfind('/').map_or(0, |slash| slash + 1);
        // The digit in an extension such as `.m4s` is not a digit run.
        let stem = path
            .rfind('.')
            .filter(|&dot| dot >= file_name && is_extension(&path.as_bytes()[dot + 1..]))
            .unwrap_or(path.len());
        let (mut rest, extension) = path.as_bytes().split_at(stem);
        let mut hashes = Self {
            literal_hash: xxh3_64_with_seed(extension, 0),
            runs: [0; MAX_DIGIT_RUNS],
            run_count: 0,
            file_name_run_count: 0,
        };
        while hashes.run_count < MAX_DIGIT_RUNS
            && let Some(last) = rest.iter().rposition(u8::is_ascii_digit)
        {
            let first = rest[..last].iter().rposition(|b| !b.is_ascii_digit()).map_or(0, |i| i + 1);
            hashes.literal_hash = xxh3_64_with_seed(&rest[last + 1..], hashes.literal_hash);
            hashes.runs[hashes.run_count] =
                xxh3_64_with_seed(&rest[first..=last], hashes.run_count as u64);
            hashes.run_count += 1;
            hashes.file_name_run_count += usize::from(first >= file_name);
            rest = &rest[..first];
        }
        hashes.literal_hash = xxh3_64_with_seed(rest, hashes.literal_hash);
        hashes
    }

    fn to_pattern(self, mask: u8) -> PathPattern {
        let fixed = (0..self.run_count).filter(|run| mask >> run & 1 == 0);
        PathPattern(fixed.fold(self.literal_hash, |sum, run| sum.wrapping_add(self.runs[run])))
    }
}

fn is_extension(text: &[u8]) -> bool {
    matches!(text, [b'a'..=b'z' | b'A'..=b'Z', ..])
        && text.len() <= 4
        && text.iter().all(u8::is_ascii_alphanumeric)
}
