//! Every released format of the data directory must still load completely.

use std::assert_matches;
use std::fs;
use std::path::Path;

use http::{HeaderMap, StatusCode};

use crate::catalog::ObjectClass;
use crate::config::Config;
use crate::http::RangeSpec;
use crate::policy::UnitId;
use crate::route::{AuthorizedRequest, RequestId, route_name};

/// The origin of the fixtures in `tests/formats`. The test never connects to it.
const ORIGIN: &str = "http://127.0.0.1:18473";

fn copy_directory(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_directory(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::write(to.join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

/// Each directory contains an HLS title of three segments, a revalidated standalone object, a
/// purge and a pin. Each body except the playlist repeats its own path.
#[tokio::test]
async fn loads_data_directory_of_each_released_format() {
    for format in ["1", "2"] {
        assert_format_loads(format).await;
    }
}

async fn assert_format_loads(format: &str) {
    let directory = tempfile::tempdir().unwrap();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(format);
    copy_directory(&source, directory.path());
    let config = Config::new(ORIGIN.parse().unwrap(), directory.path().to_owned());
    let metrics = std::sync::Arc::new(crate::metrics::Metrics::new());
    let files = super::ConfigResources::open(&config, &metrics).unwrap();
    let components =
        super::wiring::build_components(config.into(), "a".into(), files, metrics).unwrap();

    let empty_headers = HeaderMap::new();
    let build_request = |name| {
        let request = route_name(components.config.routes(), RequestId::new(), name).unwrap();
        AuthorizedRequest::new_trusted(request, &empty_headers)
    };
    for name in ["/t/1.ts", "/t/2.ts", "/t/3.ts", "/lone.mp3"] {
        let head = components
            .cache
            .find_response(&build_request(name), &empty_headers, RangeSpec::Whole)
            .await
            .unwrap()
            .head;
        assert_eq!((head.status, head.version.strong), (StatusCode::OK, true));
        assert_eq!(head.headers.contains_key("x-revalidated"), name == "/lone.mp3");
        let chunk = components.store.read(&head, &(0..u64::MAX)).await.unwrap();
        assert_eq!(chunk.read().ok().unwrap(), name.repeat(20));
    }
    assert_eq!(components.metrics.store.damaged.get(), 0);

    let class = |name| {
        components.coordinator.titles.classify_request(&build_request(name), RangeSpec::Whole).class
    };
    assert_matches!(class("/t/2.ts"), ObjectClass::Opening(..));
    assert_matches!(class("/t/3.ts"), ObjectClass::LaterSegment);
    for unit in ["/t/1.ts", "/lone.mp3"].map(UnitId::from_name) {
        assert!(components.coordinator.is_cached(unit));
    }
    assert_ne!(components.hello.build().admin_log, 0);
}
