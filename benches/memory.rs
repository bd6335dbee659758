//! A node's peak memory under three floods: `cargo bench --bench memory [WORD]`. Linux only.
//!
//! Each flood runs against a new node with default settings, limited to `DATA_LIMIT_BYTES`. The run
//! fails if the node exits, stops serving, or exceeds the bound in `docs/internals/testing.md`.

#[path = "../tests/harness/mod.rs"]
pub mod harness;

use std::time::Instant;

use harness::*;

const DATA_LIMIT_BYTES: u64 = 512 * MIB;
const IDLE_CONNECTIONS: usize = 10_000;
const STALLED_READERS: usize = 50;
const URL_COUNT: usize = 1_000_000;
const CLIENT_COUNT: usize = 8;

fn main() {
    println!("{:<52} {:>9} {:>9} {:>9} {:>7}", "flood", "at rest", "peak", "bound", "time");
    measure_peak_memory("10,000 idle connections", 256 * MIB, open_idle_connections);
    measure_peak_memory(
        "50 stalled readers of an uncacheable 1 GiB body",
        256 * MIB,
        |origin, node| start_stalled_readers(origin, node, "no-store"),
    );
    measure_peak_memory(
        "50 stalled readers of a cacheable 1 GiB body",
        256 * MIB,
        |origin, node| start_stalled_readers(origin, node, "max-age=3600"),
    );
    // The 512 MiB bound sums the limits in docs/reference/guarantees.md for 480,000 stored objects.
    measure_peak_memory("1,000,000 distinct URLs", 512 * MIB, request_distinct_urls);
}

/// The return value of `flood` is kept alive while the node is checked.
fn measure_peak_memory<T>(name: &str, bound: u64, flood: impl FnOnce(&Origin, &Node) -> T) {
    if std::env::args().skip(1).any(|word| !word.starts_with('-') && !name.contains(&word)) {
        return;
    }
    let origin = Origin::start();
    let node = Setup::with_defaults(&origin.url())
        .flag("--threads", 2)
        .shell_prelude(&format!("ulimit -d {}", DATA_LIMIT_BYTES / KIB))
        .start();
    let (baseline, start_time) = (node.read_memory_bytes("VmHWM"), Instant::now());

    let _connections = flood(&origin, &node);

    let body = origin.add_file("/afterwards.m4s", 300_000);
    node.get("/afterwards.m4s").assert_full_body(&body);
    node.get("/afterwards.m4s").assert_full_body(&body);
    let peak = node.read_memory_bytes("VmHWM");
    let [baseline, peak_text, max] =
        [baseline, peak, bound].map(|bytes| format!("{} MiB", bytes / MIB));
    println!(
        "{name:<52} {baseline:>9} {peak_text:>9} {max:>9} {:>5.0} s",
        start_time.elapsed().as_secs_f64()
    );
    assert!(peak <= bound);
}

/// Each connection has completed one request, so its buffers are allocated.
fn open_idle_connections(origin: &Origin, node: &Node) -> Vec<Connection> {
    let body = origin.add_file("/a.m4s", 9000);
    let open_connection = |_| {
        let mut connection = node.connect();
        connection.send(&get("/a.m4s")).unwrap().assert_full_body(&body);
        connection
    };
    let mut connections: Vec<Connection> = (0..IDLE_CONNECTIONS).map(open_connection).collect();
    connections[0].send(&get("/a.m4s")).expect("the first was closed before the last was open");
    connections
}

fn start_stalled_readers(
    origin: &Origin,
    node: &Node,
    cache_control: &str,
) -> Vec<StreamingResponse> {
    origin.add_file_with("/huge.bin", 1 << 30, |reply| reply.cache_control(cache_control));
    let readers = (0..STALLED_READERS).map(|_| node.begin_transfer(&get("/huge.bin"))).collect();
    wait_for_stable_value(|| origin.count_bytes_sent("/huge.bin"));
    readers
}

fn request_distinct_urls(origin: &Origin, node: &Node) {
    let body = Body::from_seed("any", 200);
    origin.set_reply("*", Reply::ok(&body));
    run_in_parallel(CLIENT_COUNT, |client| {
        let mut connection = node.connect();
        for index in (client..URL_COUNT).step_by(CLIENT_COUNT) {
            let path = format!("/library/title-{index:07}/video/1080p/segment-00001.m4s");
            connection.send(&get(&path)).unwrap().assert_full_body(&body);
            if index % 10_000 == 0 {
                origin.take_log();
            }
        }
    });
    node.close_window();
}
