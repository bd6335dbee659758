//! The segment index is not saved, so a restarted node reads it from the stored manifest.

use crate::harness::*;

const MANIFESTS_READ_METRIC: &str = r#"closer_manifests_total{result="read"}"#;

#[test]
fn reindexes_cached_manifest_on_segment_request_after_restart() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let title = Title::new("/film", 9000).publish(&origin);
    title.start_playback(&mut node.connect());
    node.await_fills();
    node.stop();
    node.start();

    let (path, body) = title.segment(2);
    node.get(&path).assert_full_body(&body);

    node.await_metric(MANIFESTS_READ_METRIC, 1);
    origin.assert_request_count(&title.id(), 1);
}
