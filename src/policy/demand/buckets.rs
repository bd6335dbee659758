//! Histogram buckets of segment positions. Later buckets are wider, as viewer retention flattens.

/// The bucket count that covers 16,384 segments. Later positions share the last bucket.
pub(super) const BUCKET_COUNT: usize = 96;
/// Each power-of-two range of positions has 2³ buckets, so positions 0 to 15 have one each.
const SUB_BUCKET_BITS: u32 = 3;

pub(super) fn to_bucket_index(position: u32) -> usize {
    let shift = (position | 1).ilog2().saturating_sub(SUB_BUCKET_BITS);
    (((shift << SUB_BUCKET_BITS) + (position >> shift)) as usize).min(BUCKET_COUNT - 1)
}

fn compute_bucket_start(bucket: usize) -> u32 {
    let shift = (bucket as u32 >> SUB_BUCKET_BITS).saturating_sub(1);
    (bucket as u32 - (shift << SUB_BUCKET_BITS)) << shift
}

/// The number of positions in `bucket`, for a title of `length` segments; at least 1.
pub(super) fn compute_bucket_width(bucket: usize, length: u32) -> u32 {
    let end = if bucket + 1 < BUCKET_COUNT {
        compute_bucket_start(bucket + 1).min(length)
    } else {
        length
    };
    end.saturating_sub(compute_bucket_start(bucket)).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_widths_match_position_counts_for_any_title_length() {
        for length in [1, 16, 17, 60, 1800, 40_000] {
            let mut counted = [0; BUCKET_COUNT];
            (0..length).for_each(|position| counted[to_bucket_index(position)] += 1);
            assert!(
                (0..=to_bucket_index(length - 1))
                    .all(|bucket| counted[bucket] == compute_bucket_width(bucket, length))
            );
        }
        assert_eq!(to_bucket_index(u32::MAX), BUCKET_COUNT - 1);
    }
}
