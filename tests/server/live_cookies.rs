//! Live viewers that each send a cookie, to an origin that sends no TTL.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    fetches_playlist_once_per_ttl_when_it_changes_during_probe,
    does_not_share_playlist_with_per_viewer_urls,
    denies_anonymous_viewers_after_playlist_becomes_restricted,
);

/// Returns a live playlist with 1 s segments, so its assumed TTL is 500 ms.
fn create_playlist(first: u32, query: &str) -> Reply {
    let segments: String =
        (first..first + 3).map(|number| format!("#EXTINF:1,\n{number}.ts{query}\n")).collect();
    let text = format!("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:{first}\n{segments}");
    Reply::ok(&Body::from_bytes(text)).without_header("Cache-Control")
}

fn get_playlist_with_cookie(edge: &Topology, cookie: &str) -> Response {
    edge.send(&get("/live.m3u8").header("Cookie", cookie))
}

fn fetches_playlist_once_per_ttl_when_it_changes_during_probe(route: RequestRoute) {
    let (edge, sequence) = (Topology::start(route), AtomicU32::default());
    edge.origin.set_handler("/live.m3u8", move |_| {
        create_playlist(sequence.fetch_add(1, SeqCst), "").with_latency(Duration::from_millis(30))
    });

    let started = Instant::now();
    let poll_counts = run_in_parallel(30, |viewer| {
        let mut poll_count = 0;
        while poll_count < 10 || started.elapsed() < Duration::from_secs(2) {
            get_playlist_with_cookie(&edge, &format!("_ga={viewer}")).assert_status(200);
            sleep_until(Instant::now() + Duration::from_millis(50));
            poll_count += 1;
        }
        poll_count
    });

    // Allow one origin request per 500 ms TTL, plus 6 for the first fetches and their probes.
    let max_count = started.elapsed().as_millis() as usize / 500 + 6;
    let (count, poll_count) = (edge.origin.get_log().len(), poll_counts.iter().sum::<usize>());
    assert!(count <= max_count, "{count} origin requests for {poll_count} polls");
}

fn does_not_share_playlist_with_per_viewer_urls(route: RequestRoute) {
    let (edge, sequence) = (Topology::start(route), AtomicU32::default());
    edge.origin.set_handler("/live.m3u8", move |request| {
        let query = request.headers.get("Cookie").map(|cookie| format!("?{cookie}"));
        create_playlist(sequence.fetch_add(1, SeqCst), &query.unwrap_or_default())
    });

    run_in_parallel(8, |viewer| {
        for _ in 0..5 {
            let cookie = format!("user={viewer}");
            let text = get_playlist_with_cookie(&edge, &cookie).text();
            assert!(text.ends_with(&format!(".ts?{cookie}\n")), "{cookie} got {text}");
        }
    });
}

fn denies_anonymous_viewers_after_playlist_becomes_restricted(route: RequestRoute) {
    let (edge, requires_login) = (Topology::start(route), Arc::new(AtomicBool::default()));
    let (is_restricted, sequence) = (requires_login.clone(), AtomicU32::default());
    edge.origin.set_handler("/live.m3u8", move |request| {
        let is_member = request.headers.get("Cookie").as_deref() == Some("session=member");
        match is_restricted.load(SeqCst) && !is_member {
            true => Reply::with_status(403),
            false => create_playlist(sequence.fetch_add(1, SeqCst), ""),
        }
    });
    get_playlist_with_cookie(&edge, "session=member").assert_status(200);
    edge.nodes.await_fills();

    requires_login.store(true, SeqCst);

    wait_until("an anonymous viewer is refused", || {
        get_playlist_with_cookie(&edge, "session=member").assert_status(200);
        get_playlist_with_cookie(&edge, "_ga=1").status == 403
    });
}
