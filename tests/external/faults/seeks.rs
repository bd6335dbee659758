//! Viewers that seek in an MP4 that one node has cached in full, and that fits on no other node.

use fastrand::Rng;

use super::entry_points::ClientProfile;
use super::viewer::fetch_and_verify_object;
use super::{FaultRun, LARGE_NODE_INDEX, NODE_COUNT};
use crate::harness::*;

const VIEWER_COUNT: usize = 8;
const SEEKS_PER_VIEWER: usize = 12;
const MAX_RANGE_BYTES: u64 = 2 * MIB;

pub(super) fn send_seek_requests(run: &FaultRun, mut random: Rng) {
    let (path, body) = &run.content.large_mp4;
    let request = |node, range, random: &mut Rng| {
        let profile = ClientProfile::generate_profile(node, random).with_kind("seeking");
        fetch_and_verify_object(
            run,
            profile,
            (get(path), range),
            || vec![body.clone()],
            &run.counters,
        );
    };
    request(LARGE_NODE_INDEX, None, &mut random);
    let seed = random.u64(..u64::MAX / 2);
    run_in_parallel(VIEWER_COUNT, |viewer| {
        let mut random = Rng::with_seed(seed + viewer as u64);
        for _seek in 0..SEEKS_PER_VIEWER {
            let node =
                if random.u8(..4) == 0 { random.usize(..NODE_COUNT) } else { LARGE_NODE_INDEX };
            let first = random.u64(..body.size() - MAX_RANGE_BYTES);
            let last = first + random.u64(MAX_RANGE_BYTES / 4..MAX_RANGE_BYTES);
            request(node, Some((first, last)), &mut random);
        }
    });
}
