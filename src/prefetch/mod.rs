//! Discovers the structure of titles from proxied responses, and prefetches for their players.

mod deferred_probes;
mod demand;
mod evidence;
mod hint_accuracy;
mod hints;
mod manifests;
mod pending;
mod prefetcher;
mod probes;
mod read_ahead;
mod response_history;
mod result_reporter;
mod series;
mod speculation;
mod tracker;
mod video_rules;

pub(crate) use read_ahead::ContinuationRate;
pub(crate) use speculation::DemandSource;
pub(crate) use video_rules::VideoRules;

use std::sync::Arc;

use http::StatusCode;

use crate::cache::{Cache, FillObserver, ObjectRequest, PendingParse, ReceivedText, Requester};
use crate::catalog::{ObjectClass, TitleKind};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::coordinator::{self, UnitCoordinator};
use crate::http::{Head, RangeSpec};
use crate::media::{self, limits};
use crate::metrics::Metrics;
use crate::store::Store;
use crate::upstream::Upstream;
use evidence::SpeculationGuard;
use hints::HintFollower;
use manifests::ManifestReader;
use prefetcher::Prefetcher;
use probes::ProbeRunner;
use read_ahead::ReadAhead;
use result_reporter::ResultReporter;

pub(crate) struct PrefetchService {
    cache: Arc<Cache>,
    coordinator: Arc<UnitCoordinator>,
    pub manifests: Arc<ManifestReader>,
    pub probes: Arc<ProbeRunner>,
    pub prefetcher: Arc<Prefetcher>,
    pub read_ahead: Arc<ReadAhead>,
    pub guard: Arc<SpeculationGuard>,
    pub hints: Arc<HintFollower>,
}

impl PrefetchService {
    /// Creates the service, and registers it as the fill observer of `cache` until it is dropped.
    pub fn new(
        config: &Config,
        cache: Arc<Cache>,
        store: Arc<Store>,
        coordinator: Arc<UnitCoordinator>,
        cluster: Arc<Cluster>,
        upstream: Arc<Upstream>,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let guard =
            Arc::new(SpeculationGuard::new(cache.clone(), store.clone(), coordinator.clone()));
        let reporter = Arc::new(ResultReporter::new(coordinator.clone(), cluster, metrics.clone()));
        let probes = Arc::new(ProbeRunner::new(cache.clone(), reporter.clone(), guard.clone()));
        let manifests =
            Arc::new(ManifestReader::new(cache.clone(), reporter, probes.clone(), guard.clone()));
        let prefetcher = Arc::new(Prefetcher::new(
            config,
            cache.clone(),
            store,
            coordinator.clone(),
            metrics.clone(),
            guard.clone(),
            manifests.clone(),
        ));
        let read_ahead = Arc::new(ReadAhead::new(config, upstream, prefetcher.clone()));
        let hints = Arc::new(HintFollower::new(prefetcher.clone(), metrics));
        let service =
            Self { cache, coordinator, manifests, probes, prefetcher, read_ahead, guard, hints };
        let service = Arc::new(service);
        service.cache.set_observer(Arc::<Self>::downgrade(&service));
        service
    }

    /// Records the storability of `head`, and starts the prefetches and probes deferred until then.
    pub fn handle_response(&self, request: &Arc<ObjectRequest>, head: &Head, is_stored: bool) {
        self.guard.record_response(request, head);
        if matches!(request.requester, Requester::Sibling { for_viewer: true, .. }) {
            self.prefetcher.demand.record_request(request.key());
        }
        self.prefetcher.start_opening(request, true);
        self.hints.resume_hints(request, head);
        self.probes.resume_file_probes(request, head);
        self.update_catalog(request, head, is_stored);
    }

    /// Parses a manifest again if the response shows that the catalog lacks it, its probe results
    /// or its segment index.
    fn update_catalog(&self, request: &Arc<ObjectRequest>, head: &Head, is_stored: bool) {
        let is_ok = head.status == StatusCode::OK;
        let name = match request.class() {
            ObjectClass::Unknown
                if is_stored && is_ok && coordinator::is_probable_manifest(head) =>
            {
                Some(request.name().clone())
            }
            ObjectClass::Opening(opening, _) if opening.is_pending => {
                self.coordinator.titles.get_summary(opening.title).map(|title| title.name)
            }
            _ => None,
        };
        name.into_iter().for_each(|name| _ = self.manifests.reread_manifest(&name, request));
        if !is_ok || matches!(request.class(), ObjectClass::Unknown | ObjectClass::LiveSegment) {
            return;
        }
        for (name, kind) in
            self.coordinator.titles.list_unindexed_titles(request, request.range_spec)
        {
            match kind {
                TitleKind::File => self.probes.probe_file(request, head),
                _ => _ = self.manifests.reread_manifest(&name, request),
            }
        }
    }

    /// Fetches a prefix of `name`, classifies it and adds it to the catalog. Probes continue in the
    /// background. Returns the response head, or an error message.
    pub async fn discover_title(&self, name: &str) -> Result<Arc<Head>, String> {
        let request = |range_spec| {
            let request =
                self.cache.build_internal_request(name, range_spec, Requester::Revalidation, None);
            request.map(Arc::new).map_err(|failure| failure.to_string())
        };
        let first = request(RangeSpec::from_span(0..limits::SNIFF_BYTES as u64))?;
        let reply = self.cache.get_response(&first, first.range_spec).await;
        let mut reply = reply.map_err(|failure| failure.to_string())?;
        if reply.head.status != StatusCode::OK {
            return Err(format!("the origin returned {}", reply.head.status));
        }
        let start =
            reply.cursor.next_chunk().await.ok().flatten().and_then(|(chunk, _)| chunk.read().ok());
        match media::sniff_format(&start.unwrap_or_default()) {
            Some(media::MediaFormat::Mp4) => self.probes.probe_file(&first, &reply.head),
            None if !coordinator::is_probable_manifest(&reply.head) => {}
            _ => match self.manifests.load_manifest(request(RangeSpec::Whole)?).await {
                Some(TitleKind::Live { .. }) => return Err("a live stream has no opening".into()),
                Some(TitleKind::Unreadable) | None => {
                    return Err("cannot parse the manifest; `closer inspect` shows why".into());
                }
                Some(_) => self.probes.resume_title_probes(first),
            },
        }
        Ok(reply.head)
    }
}

impl FillObserver for PrefetchService {
    fn on_admitted(&self, request: &Arc<ObjectRequest>) {
        self.prefetcher.start_opening(request, true);
    }

    fn on_mp4(&self, request: &Arc<ObjectRequest>, head: &Head) {
        self.probes.probe_file(request, head);
    }

    fn on_text(&self, text: ReceivedText) -> PendingParse {
        let (coordinator, request, head) =
            (self.coordinator.clone(), text.request.clone(), text.head.clone());
        let (may_change_title, parse) = self.manifests.start_parse(text);
        let result = async move {
            video_rules::decide_manifest_storage(&coordinator, &request, &head, parse.await)
        };
        PendingParse { may_change_title, result: Box::pin(result) }
    }
}
