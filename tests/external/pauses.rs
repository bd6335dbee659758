//! Paused and slow viewers under the default timeouts, which takes 40 s of real time.

use std::time::Duration;

use crate::harness::*;

#[test]
fn completes_paused_and_slow_transfers_with_default_timeouts() {
    let origin = Origin::start();
    let node = Setup::with_defaults(&origin.url()).start();
    let [paused, mut slow] = ["/a.bin", "/b.bin"]
        .map(|path| (origin.add_file(path, 64 * MIB), node.begin_transfer(&get(path))));

    slow.1.read_body_at_rate(32_000, Duration::from_secs(40));

    for (body, viewer) in [paused, slow] {
        viewer.finish().assert_full_body(&body);
    }
}
