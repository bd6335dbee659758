//! A live playlist returns 503 and then 404 while its viewers keep polling.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use super::entry_points::TLS_NODE_COUNT;
use super::{FaultRun, NODE_COUNT};
use crate::harness::*;

const VIEWER_COUNT: usize = 90;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const ORIGIN_LATENCY: Duration = Duration::from_millis(250);
const ERROR_STATUSES: [u16; 2] = [503, 404];
/// The duration of each error status, measured from the origin's first response with that status.
const STATUS_DURATION: Duration = Duration::from_millis(1500);
const PLAYLIST: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n0.ts\n";

#[derive(Default)]
struct OriginState {
    /// The HTTP error status that the origin returns, or 0 while it serves the playlist.
    error_status: AtomicU16,
    error_count: AtomicU64,
}

pub(super) fn run_error_storm(run: &FaultRun, round: usize) {
    let (path, state) = (format!("/live-{round}/main.m3u8"), Arc::new(OriginState::default()));
    let origin_state = state.clone();
    run.content.origin.set_handler(&path, move |_| match origin_state.error_status.load(SeqCst) {
        0 => Reply::with_status(200).body(&Body::from_bytes(PLAYLIST)),
        status => {
            origin_state.error_count.fetch_add(1, SeqCst);
            Reply::with_status(status).with_latency(ORIGIN_LATENCY)
        }
    });
    let (is_finished, playlist_count) = (AtomicBool::new(false), AtomicU64::new(0));
    let wait_for_playlists = |description| {
        let expected_count = playlist_count.load(SeqCst) + VIEWER_COUNT as u64;
        wait_until(description, || playlist_count.load(SeqCst) >= expected_count);
    };

    thread::scope(|scope| {
        let _finish_guard = SetFlagOnDrop(&is_finished);
        for viewer in 0..VIEWER_COUNT {
            let node = TLS_NODE_COUNT + viewer % (NODE_COUNT - TLS_NODE_COUNT);
            let (path, is_finished, playlist_count) = (&path, &is_finished, &playlist_count);
            scope.spawn(move || {
                while !is_finished.load(SeqCst) {
                    playlist_count.fetch_add(poll_playlist(run, node, path).into(), SeqCst);
                    thread::sleep(POLL_INTERVAL);
                }
            });
        }
        wait_for_playlists("the viewers receive the playlist");
        let start = Instant::now();
        for status in ERROR_STATUSES {
            state.error_status.store(status, SeqCst);
            let earlier_count = state.error_count.load(SeqCst);
            wait_until("the origin fails", || state.error_count.load(SeqCst) > earlier_count);
            thread::sleep(STATUS_DURATION);
        }
        state.error_status.store(0, SeqCst);

        // Each node has at most one request in flight, even if it is partitioned from the others.
        let max_count =
            NODE_COUNT as u64 * (start.elapsed().div_duration_f64(ORIGIN_LATENCY) as u64 + 2);
        let count = state.error_count.load(SeqCst);
        assert!(
            count <= max_count,
            "the storm cost {count} origin requests, of {max_count} allowed"
        );
        wait_for_playlists("the viewers receive the playlist again");
    });
}

/// Returns whether the response was the playlist. Any other response except the origin's errors
/// fails the run, unless `node` was killed or suspended.
fn poll_playlist(run: &FaultRun, node: usize, path: &str) -> bool {
    let outage_count = run.outages[node].load(SeqCst);
    if outage_count % 2 == 1 {
        return false;
    }
    let response =
        Connection::open(run.cluster[node].address()).and_then(|mut it| it.send(&get(path)));
    let is_playlist =
        response.as_ref().is_ok_and(|it| it.is_full_body(&Body::from_bytes(PLAYLIST)));
    // The origin's errors have an empty body, unlike errors that the node generates.
    let is_origin_error =
        response.as_ref().is_ok_and(|it| ERROR_STATUSES.contains(&it.status) && it.body.is_empty());
    let had_outage = run.outages[node].load(SeqCst) != outage_count;
    assert!(is_playlist || is_origin_error || had_outage, "{path} at node {node}: {response:?}");
    is_playlist
}
