//! Hit throughput scaling from one thread to two, without sockets: `cargo bench --bench threads`.
//!
//! A hit covers the fast path between the socket read and write: parsing, routing, cache lookup,
//! counters and head encoding. As a control, two threads also run on separate nodes.

#[path = "../tests/harness/mod.rs"]
pub mod harness;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use closer::bench::HitBenchmark;
use harness::*;

const ROUNDS: usize = 15;
const ROUND_DURATION: Duration = Duration::from_millis(150);
const VIEWERS: u8 = 16;
const SEGMENT_BYTES: u64 = 2 * KIB;

fn main() {
    let origin = Origin::start();
    let title = |n| {
        Title::new(&format!("/title-{n}"), SEGMENT_BYTES).with_segment_count(40).publish(&origin)
    };
    let titles = Vec::from_iter((0..100).map(title));
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [first, second] =
        directories.each_ref().map(|it| HitBenchmark::start(&origin.url(), it.path()).unwrap());
    let paths = titles.iter().flat_map(|title| (1..=40).map(|n| title.segment(n).0));
    let paths = Vec::from_iter(paths);
    for node in [&first, &second] {
        let mut viewer = Connection::open(node.address).unwrap();
        for path in titles.iter().map(Title::id).chain(paths.clone()).chain(paths.clone()) {
            viewer.send(&get(&path)).unwrap().assert_status(200);
        }
    }

    println!(
        "| objects | one thread, hits a second | two threads | two nodes |\n|---|--:|--:|--:|"
    );
    for (name, paths) in
        [("4,000 segments of 100 titles", &paths[..]), ("one first segment", &paths[..1])]
    {
        let requests =
            Vec::from_iter(paths.iter().map(|it| format!("GET {it} HTTP/1.1\r\nHost: a\r\n\r\n")));
        let cases = [&[&first][..], &[&first, &first], &[&first, &second]];
        let rounds = Vec::from_iter(
            (0..ROUNDS).map(|_| cases.map(|nodes| measure_hits_per_second(nodes, &requests))),
        );
        let median = |select: fn(&[f64; 3]) -> f64| {
            let mut values = Vec::from_iter(rounds.iter().map(select));
            *values.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1
        };
        let (one, two, two_nodes) =
            (median(|it| it[0]), median(|it| it[1] / it[0]), median(|it| it[2] / it[0]));
        println!("| {name} | {one:.0} | {two:.2}× | {two_nodes:.2}× |");
    }
}

/// Returns hits per second, with one thread per node in `nodes`. Viewers cycle through `requests`.
fn measure_hits_per_second(nodes: &[&HitBenchmark], requests: &[String]) -> f64 {
    // Each call uses new client addresses, so that no benchmark case inherits playback sessions.
    static ADDRESS: AtomicU32 = AtomicU32::new(10 << 24);
    let rates = run_in_parallel(nodes.len(), |thread| {
        let connect =
            |_| nodes[thread].open_connection(ADDRESS.fetch_add(1, Relaxed).to_be_bytes().into());
        let (mut viewers, start_time, mut iteration) =
            (Vec::from_iter((0..VIEWERS).map(connect)), Instant::now(), 0);
        while start_time.elapsed() < ROUND_DURATION {
            for (n, hit) in viewers.iter_mut().enumerate() {
                let request = &requests[(iteration + 1009 * thread + 241 * n) % requests.len()];
                assert_eq!(hit(request.as_bytes()), Some(SEGMENT_BYTES), "no hit for {request}");
            }
            iteration += 1;
        }
        (iteration * viewers.len()) as f64 / start_time.elapsed().as_secs_f64()
    });
    rates.iter().sum()
}
