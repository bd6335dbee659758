//! Nodes whose clocks are skewed by minutes, or are stepped, by libfaketime.

use std::time::{Duration, Instant, SystemTime};

use crate::harness::*;

fn start_skewed_cluster(origin: &Origin) -> (Cluster, [FakeClock; 3]) {
    let clocks = [-420, 0, 540].map(FakeClock::with_offset);
    let setups = clocks.iter().map(|clock| clock.fake_wall_clock(Setup::new(&origin.url())));
    let cluster = Cluster::from_setups(setups.collect());
    let clock =
        |node: &Node| httpdate::parse_http_date(&node.get("/healthz").header("Date")).unwrap();
    let min_skew = Duration::from_secs(300);
    assert!(
        clock(&cluster[0]) + min_skew < SystemTime::now()
            && clock(&cluster[2]) > SystemTime::now() + min_skew
    );
    (cluster, clocks)
}

#[test]
fn agrees_on_plan_and_shares_and_invalidates_objects_under_clock_skew() {
    let origin = Origin::start();
    let (cluster, _clocks) = start_skewed_cluster(&origin);
    let titles = Title::publish_catalog(&origin, 9, 9000);
    for node in cluster.iter() {
        titles.iter().for_each(|title| _ = title.start_playback(&mut node.connect()));
        cluster.replan();
        cluster.assert_same_plan();
    }
    assert_eq!(origin.get_log().len(), 9 * 5);

    for (index, title) in titles.iter().enumerate() {
        let (path, new) = title.to_reencoded().segment(1);
        origin.set_reply(&path, Reply::ok(&new));
        cluster[index % 3].send(&Request::new("PUT", &path)).assert_status(200);
        for node in cluster.iter() {
            wait_until("the old version is gone", || node.get(&path).is_full_body(&new));
        }
        origin.take_log();
        cluster.iter().for_each(|node| _ = node.get(&path).assert_full_body(&new));
        origin.assert_no_requests();
    }
}

#[test]
fn preserves_age_across_siblings_under_clock_skew() {
    let origin = Origin::start();
    let (cluster, _clocks) = start_skewed_cluster(&origin);
    // Omit `Date`, from which a node whose clock is ahead would compute a large age.
    for path in (0..9).map(|index| format!("/{index}.m4s")) {
        let body = origin.add_file_with(&path, 9000, |reply| reply.cache_control("max-age=120"));
        for node in cluster.iter().chain(cluster.iter()) {
            node.get(&path).assert_full_body(&body);
        }
        origin.assert_request_count(&path, 1);
    }
}

#[test]
fn expires_objects_at_ttl_under_clock_skew() {
    let origin = Origin::start();
    let (cluster, _clocks) = start_skewed_cluster(&origin);
    let publish = |version: &str| {
        let reply = Reply::ok(&Body::from_bytes(version)).cache_control("max-age=3");
        origin.set_handler("*", move |_| {
            reply.clone().header("Date", httpdate::fmt_http_date(SystemTime::now()))
        });
    };
    let fetch_all = |version: &str| {
        for (node, index) in cluster.iter().flat_map(|node| (0..9).map(move |index| (node, index)))
        {
            node.get(&format!("/{index}.m4s")).assert_full_body(&Body::from_bytes(version));
        }
    };

    publish("old");
    fetch_all("old");
    let fetched = Instant::now();
    publish("new");
    sleep_until(fetched + Duration::from_secs(3));

    fetch_all("new");
}

#[test]
fn counts_prefetched_bytes_as_wasted_after_session_timeout() {
    const WASTED_METRIC: &str = "closer_prefetch_bytes_total{outcome=wasted}";
    let (origin, clock) = (Origin::start(), FakeClock::with_offset(0));
    let node = clock.fake_all_clocks(Setup::new(&origin.url())).start();
    let title = Title::new("/film", 50_000).publish(&origin);
    for (path, body) in [title.manifest(), title.segment(0)] {
        node.get(&path).assert_full_body(&body);
        node.await_fills();
    }
    node.await_metric("closer_bytes_total{purpose=prefetch}", 150_000);
    node.get(&title.segment(1).0).assert_status(200);
    node.await_metric("closer_prefetch_bytes_total{outcome=used}", 50_000);
    node.await_fills();
    assert_eq!(node.get_metric(WASTED_METRIC), 0.0);

    clock.set_offset(31);

    node.await_metric(WASTED_METRIC, 100_000);
}

fn build_dated_handler(body: &Body, max_age_seconds: u64) -> impl Fn(&Request) -> Reply + use<> {
    let reply = Reply::ok(body).cache_control(&format!("max-age={max_age_seconds}"));
    move |_| reply.clone().header("Date", httpdate::fmt_http_date(SystemTime::now()))
}

#[test]
fn serves_hits_after_wall_clock_correction() {
    for offset_seconds in [10, 3600, -3600] {
        let (origin, clock, body) =
            (Origin::start(), FakeClock::with_offset(offset_seconds), Body::from_bytes("media"));
        origin.set_handler("*", build_dated_handler(&body, 6));
        let node = clock.fake_wall_clock(Setup::new(&origin.url())).start();

        clock.set_offset(0);

        node.get("/a.m4s").assert_full_body(&body);
        node.await_fills();
        node.get("/a.m4s").assert_full_body(&body).assert_source(Source::Store);
        origin.assert_request_count("/a.m4s", 1);
    }
}

#[test]
fn revalidates_future_dated_objects_once_after_restart() {
    let (origin, clock) = (Origin::start(), FakeClock::with_offset(3600));
    let node = clock.fake_wall_clock(Setup::new(&origin.url())).start();
    clock.set_offset(0);
    let [old, new] = ["old", "new"].map(Body::from_bytes);
    origin.set_handler("*", build_dated_handler(&old, 600));
    for path in ["/kept.m4s", "/changed.m4s"] {
        node.get(path).assert_full_body(&old);
    }
    node.await_fills();
    node.stop();
    origin.set_handler("/changed.m4s", build_dated_handler(&new, 600));
    origin.take_log();

    node.start();
    for _ in 0..2 {
        node.get("/kept.m4s").assert_full_body(&old);
        node.get("/changed.m4s").assert_full_body(&new);
        node.await_fills();
    }
    assert_eq!(Vec::from_iter(origin.get_log().iter().map(|it| it.status)), [304, 200]);
}
