use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::future::join_all;
use http::header::{CACHE_CONTROL, COOKIE, ETAG};
use http::{HeaderMap, Request, Response, StatusCode};
use parking_lot::Mutex;

use super::*;
use crate::catalog::Catalog;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::coordinator::UnitCoordinator;
use crate::http::{FallbackTtl, Head, Key, RangeSpec, build_header_map};
use crate::metrics::{ByteSource, Metrics};
use crate::policy::{self, PolicyEngine};
use crate::prefetch::VideoRules;
use crate::route::{AuthorizedRequest, LiveConfig, RoutedRequest};
use crate::stats::TitleStats;
use crate::store::{BlockWrite, StorageTier, Store, StoreLimits};
use crate::upstream::testing::{MockOrigin, build_client, build_upstream};

const CAPACITY: u64 = 10_000_000;
const PLAYLIST: &str = "#EXTM3U\n#EXTINF:4,\n1.ts\n#EXT-X-ENDLIST\n";

/// A cache with no siblings and no observer.
struct CacheFixture {
    cache: Arc<Cache>,
    store: Arc<Store>,
    origin: MockOrigin,
    _directory: tempfile::TempDir,
}

fn build_origin_response(request: &Request<()>) -> Response<Bytes> {
    let response = Response::builder().header(ETAG, "\"1\"");
    match request.uri().path() {
        "/guarded.ts" if !request.headers().contains_key(COOKIE) => response.status(401),
        "/guarded.ts" => response,
        _ => response.header(CACHE_CONTROL, "max-age=3600"),
    }
    .body(if request.uri().path().ends_with(".m3u8") {
        PLAYLIST.into()
    } else {
        request.uri().to_string().into()
    })
    .unwrap()
}

impl CacheFixture {
    async fn start() -> Self {
        let (origin, directory) =
            (MockOrigin::start(build_origin_response).await, tempfile::tempdir().unwrap());
        let config = Config::new(origin.url.parse().unwrap(), directory.path().to_owned());
        let metrics = Arc::new(Metrics::new());
        let limits =
            StoreLimits { capacity: CAPACITY, memory: CAPACITY, open_files: 16, variants: 8 };
        let store =
            Arc::new(Store::open(directory.path(), &limits, metrics.store.clone()).unwrap());
        let policy = PolicyEngine::new(policy::PolicySettings::new(
            policy::PolicyKind::Adaptive,
            "node",
            CAPACITY / 2,
        ));
        let coordinator = UnitCoordinator::new(
            policy,
            Catalog::new(1 << 20),
            store.clone(),
            CAPACITY / 2,
            metrics.views.clone(),
        );
        let cluster = Cluster::new(
            "node".into(),
            None,
            build_client(),
            Duration::from_secs(60),
            Box::new(|_| {}),
        );
        let config = Arc::new(LiveConfig::new(config.into()));
        let title_stats = Arc::new(TitleStats::new(coordinator.titles.clone(), 0));
        let (coordinator, upstream) = (Arc::new(coordinator), build_upstream().into());
        let rules = Arc::new(VideoRules(coordinator.clone()));
        let cache = Cache::new(
            config,
            store.clone(),
            coordinator,
            cluster.into(),
            upstream,
            metrics,
            title_stats,
            rules,
        );
        Self { cache: cache.into(), store, origin, _directory: directory }
    }

    /// Requests `name`, and returns the status, cache outcome and body once the fill has ended.
    async fn get(&self, name: &str, headers: &HeaderMap) -> (StatusCode, CacheOutcome, Bytes) {
        let request = self
            .cache
            .build_internal_request(name, RangeSpec::Whole, Requester::Viewer, None)
            .unwrap();
        let (access, class) = (
            AuthorizedRequest::new_trusted(RoutedRequest::clone(&request), headers),
            request.classification,
        );
        let request = Arc::new(ObjectRequest::new(
            access,
            headers,
            RangeSpec::Whole,
            class,
            Requester::Viewer,
        ));
        let mut reply = self.cache.get_response(&request, RangeSpec::Whole).await.unwrap();
        let body = reply.cursor.collect_bytes(1000).await.unwrap();
        self.cache.wait_for_fill(request.key()).await;
        (reply.head.status, reply.outcome, body)
    }

    async fn get_source(&self, name: &str) -> ByteSource {
        self.get(name, &HeaderMap::new()).await.1.source()
    }
}

#[tokio::test]
async fn collapses_concurrent_requests_then_serves_hit() {
    let (fixture, empty_headers) = (CacheFixture::start().await, HeaderMap::new());
    let replies = join_all((0..5).map(|_| fixture.get("/a.ts", &empty_headers))).await;

    assert!(replies.iter().all(|(_, _, body)| body == "/a.ts"));
    let collapsed = replies
        .iter()
        .filter(|reply| matches!(reply.1, CacheOutcome::Forwarded { collapsed: true, .. }));
    assert_eq!(collapsed.count(), 4);
    assert_eq!(fixture.get_source("/a.ts").await, ByteSource::Store);
    assert_eq!(fixture.origin.requests().len(), 1);
}

#[tokio::test]
async fn does_not_store_response_when_anonymous_probe_is_denied() {
    let fixture = CacheFixture::start().await;
    let (status, ..) = fixture.get("/guarded.ts", &build_header_map(&[("cookie", "member")])).await;

    assert_eq!(status, StatusCode::OK);
    assert!(fixture.cache.is_unshareable(Key::from_name("/guarded.ts")));
    assert_eq!(fixture.get("/guarded.ts", &HeaderMap::new()).await.0, StatusCode::UNAUTHORIZED);
}

#[tokio::test]
async fn purges_only_matching_url_and_its_live_ranges() {
    let fixture = CacheFixture::start().await;
    for name in ["/a.ts", "/b.ts"] {
        fixture.get_source(name).await;
    }
    let (head, chunks) =
        (Arc::new(Head::new_for_test("/a.ts bytes=0-0", 1, &[])), vec![Bytes::from("/")]);
    let (tier, cancelled) = (StorageTier::Memory, Arc::default());
    fixture.store.put(BlockWrite { head, span: 0..1, chunks, tier, cancelled }).await;

    let urls = HashSet::from_iter([Key::from_name("/a.ts")]);
    assert_eq!(fixture.cache.purge(urls, None::<fn(Key, &str) -> bool>).await, 2);

    assert_eq!(
        (fixture.get_source("/a.ts").await, fixture.get_source("/b.ts").await),
        (ByteSource::Origin, ByteSource::Store)
    );
}

#[tokio::test]
async fn passes_complete_manifest_to_observer_once() {
    #[derive(Default)]
    struct RecordingObserver(Mutex<Vec<Option<Bytes>>>);
    impl FillObserver for RecordingObserver {
        fn on_admitted(&self, _: &Arc<ObjectRequest>) {}
        fn on_mp4(&self, _: &Arc<ObjectRequest>, _: &Head) {}
        fn on_text(&self, text: ReceivedText) -> PendingParse {
            self.0.lock().push(text.body);
            let storage = (FallbackTtl::Fixed(Duration::from_hours(1)), StorageTier::Disk);
            PendingParse { may_change_title: false, result: Box::pin(async move { storage }) }
        }
    }
    let (fixture, recorder) = (CacheFixture::start().await, Arc::<RecordingObserver>::default());
    fixture.cache.set_observer(Arc::<RecordingObserver>::downgrade(&recorder));

    for name in ["/a.ts", "/a.m3u8", "/a.m3u8"] {
        fixture.get_source(name).await;
    }

    assert_eq!(*recorder.0.lock(), [Some(PLAYLIST.into())]);
}
