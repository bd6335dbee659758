//! Probes media files for openings that no manifest describes: indexes and progressive MP4.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::StatusCode;
use tokio::sync::Semaphore;

use super::deferred_probes::{DeferredProbe, DeferredProbes};
use super::evidence::SpeculationGuard;
use super::response_history::is_reusable;
use super::result_reporter::ResultReporter;
use super::speculation::DemandSource;
use crate::cache::{Cache, ObjectRequest, Requester};
use crate::catalog::{Opening, OpeningPart, Title, TitleKind, UnprobedRendition};
use crate::http::{Head, Key, RangeSpec, strip_query, to_local_url};
use crate::media::{self, FileContents, OpeningProbe, ProbeStep};
use crate::policy::UnitId;
use crate::util::throttle::KeyedThrottle;

/// The size in bytes up to which an MP4 is not probed, and is cached as a standalone object.
const MIN_PROBED_FILE_BYTES: u64 = 64 * 1024;
/// At most this many renditions of one manifest are probed.
const MAX_PROBES_PER_TITLE: usize = 64;
const MAX_CONCURRENT_PROBES: usize = 8;
/// The limit on pending file probes. Further files stay standalone objects until next fetched.
const MAX_PENDING_FILES: usize = 1024;
/// Above this many manifests with pending probes, probing is deferred to the next request.
const MAX_TITLE_TASKS: usize = 256;

pub(crate) struct ProbeRunner {
    cache: Arc<Cache>,
    reporter: Arc<ResultReporter>,
    guard: Arc<SpeculationGuard>,
    deferred: DeferredProbes,
    attempts: KeyedThrottle,
    probe_permits: Semaphore,
    pending_file_count: AtomicUsize,
    title_tasks: Arc<Semaphore>,
    /// The manifests that were probed or reread in the last 10 s.
    pub(super) recent_titles: KeyedThrottle,
}

impl ProbeRunner {
    pub(super) fn new(
        cache: Arc<Cache>,
        reporter: Arc<ResultReporter>,
        guard: Arc<SpeculationGuard>,
    ) -> Self {
        Self {
            guard,
            deferred: DeferredProbes::new(),
            cache,
            reporter,
            attempts: KeyedThrottle::with_default_ttl(),
            probe_permits: Semaphore::new(MAX_CONCURRENT_PROBES),
            pending_file_count: 0.into(),
            title_tasks: Arc::new(Semaphore::new(MAX_TITLE_TASKS)),
            recent_titles: KeyedThrottle::with_default_ttl(),
        }
    }

    /// Whether a probe of any progressive file is queued or running.
    pub fn has_pending_files(&self) -> bool {
        self.pending_file_count.load(Relaxed) > 0
    }

    /// Starts the `probes` of manifest `key` if this node fetched it first (`is_first`). Every node
    /// defers a probe of a file not known to be storable until that file is served.
    pub(super) fn probe_title(
        self: &Arc<Self>,
        viewer: Arc<ObjectRequest>,
        key: Key,
        mut probes: Vec<UnprobedRendition>,
        is_first: bool,
    ) {
        let titles = &self.reporter.coordinator.titles;
        let title = (!probes.is_empty()).then(|| titles.get_title(key)).flatten();
        let Some(Title { digest, index, .. }) = title else { return };
        probes.retain(|UnprobedRendition { id, .. }| {
            index.needs_probe(*id)
                || titles.get_opening(*id).is_some_and(|opening| opening.is_pending)
        });
        let probes = probes.into_iter().take(MAX_PROBES_PER_TITLE);
        let probes =
            probes.map(|unprobed| Arc::new(DeferredProbe { title: key, digest, unprobed }));
        let allowed = Vec::from_iter(probes.filter(|probe| {
            let name = viewer.build_name_mapper().map_url(probe.unprobed.probe.next_read().0);
            name.is_some_and(|name| {
                self.allow_or_defer_probe(probe, &name, DemandSource::CurrentViewer)
            })
        }));
        if is_first {
            self.spawn_probes(viewer, allowed, DemandSource::CurrentViewer);
        }
    }

    /// Starts the probes that were deferred until `head`, the response to `viewer`.
    pub(super) fn resume_file_probes(self: &Arc<Self>, viewer: &Arc<ObjectRequest>, head: &Head) {
        if is_reusable(head) && !viewer.is_personal() {
            let probes = Vec::from_iter(self.deferred.take_file_probe(viewer.key()));
            self.spawn_probes(viewer.clone(), probes, DemandSource::CurrentViewer);
        }
    }

    /// Starts the deferred probes of the manifest of `request`, which an operator has requested.
    pub(super) fn resume_title_probes(self: &Arc<Self>, request: Arc<ObjectRequest>) {
        let probes = self.deferred.take_title_probes(request.key());
        self.spawn_probes(request, probes, DemandSource::Operator);
    }

    /// Returns whether `probe` may read the file `name`. Otherwise adds it to `deferred`.
    fn allow_or_defer_probe(
        &self,
        probe: &Arc<DeferredProbe>,
        name: &str,
        demand: DemandSource,
    ) -> bool {
        let UnprobedRendition { id, listings, .. } = &probe.unprobed;
        let Some(opening) = self.reporter.coordinator.titles.get_opening(*id) else { return false };
        let is_allowed = self.guard.allows_probe(&opening, name, listings.len() == 1, demand);
        if !is_allowed {
            self.deferred.insert(Key::from_name(name), probe.clone());
        }
        is_allowed
    }

    /// All `probes` must belong to the same manifest.
    fn spawn_probes(
        self: &Arc<Self>,
        viewer: Arc<ObjectRequest>,
        probes: Vec<Arc<DeferredProbe>>,
        demand: DemandSource,
    ) {
        let Some(key) = probes.first().map(|probe| probe.title) else { return };
        let Ok(permit) = self.title_tasks.clone().try_acquire_owned() else { return };
        self.recent_titles.try_acquire(key.0);
        let probing = self.clone().run_title_probes(viewer, key, probes, demand);
        tokio::spawn(async move { (probing.await, permit) });
    }

    async fn run_title_probes(
        self: Arc<Self>,
        viewer: Arc<ObjectRequest>,
        key: Key,
        probes: Vec<Arc<DeferredProbe>>,
        demand: DemandSource,
    ) {
        let titles = &self.reporter.coordinator.titles;
        let (runner, reporter, viewer) = (&self, &self.reporter, &viewer);
        let probing = probes.into_iter().map(|deferred| async move {
            let UnprobedRendition { id, probe, listings } = &deferred.unprobed;
            // `viewer` has received a storable response for its own file, so that may be probed.
            let may_read = |name: &str| {
                name == &**viewer.name() || runner.allow_or_defer_probe(&deferred, name, demand)
            };
            let found =
                runner.run_probe(probe.clone(), viewer, may_read).await?.inspect_err(|error| {
                    reporter.report_parse_error(viewer.path(), &error.to_string())
                });
            let (mut title, mapper) = (titles.get_title(key)?, viewer.build_name_mapper());
            title.complete_opening(*id, found.ok(), listings, deferred.digest, &mapper)?;
            Some(reporter.coordinator.insert_title(title))
        });
        if futures_util::future::join_all(probing).await.contains(&Some(true)) {
            self.reporter.clone().announce_title(key).await;
        }
    }

    /// Probes a file with an MP4 signature for its opening, unless this version was already probed.
    pub(super) fn probe_file(self: &Arc<Self>, viewer: &Arc<ObjectRequest>, head: &Head) {
        let Some(length) = head.length.filter(|length| *length > MIN_PROBED_FILE_BYTES) else {
            return;
        };
        if !head.is_storable() || self.pending_file_count.load(Relaxed) >= MAX_PENDING_FILES {
            return;
        }
        let digest = if head.version.strong { head.version.id } else { length };
        let summary = self.reporter.coordinator.titles.get_summary(head.key);
        let is_known = summary.is_some_and(|title| title.digest == digest && !title.lacks_index);
        let Some(url) = to_local_url(&head.name).filter(|_| !is_known) else { return };
        if !self.attempts.try_acquire(head.key.0 ^ digest) {
            return;
        }
        self.reporter.coordinator.titles.record_reindex_attempt(head.key);
        let mut title =
            Title::new(head.name.clone(), TitleKind::File, digest, head.freshness.timing.validated);
        let (runner, viewer) = (self.clone(), viewer.clone());
        let probing = async move {
            let (config, reporter) = (viewer.context.config(), &runner.reporter);
            let may_read =
                |_: &str| runner.guard.allows_refetch(viewer.name(), DemandSource::CurrentViewer);
            match runner
                .run_probe(OpeningProbe::for_mp4(url, config.opening), &viewer, may_read)
                .await?
            {
                Ok((listed, files)) => {
                    reporter.metrics.manifests_read.inc();
                    let (name, key) = (title.name.clone(), title.key());
                    // Keep the requested name, which URL parsing may have normalized differently.
                    let rename_part = |part: OpeningPart| OpeningPart {
                        name: name.clone(),
                        key,
                        length: Some(length),
                        ..part
                    };
                    let parts = viewer
                        .build_name_mapper()
                        .map_parts(&[], &listed)
                        .into_iter()
                        .map(rename_part)
                        .collect();
                    let (id, origin) = (UnitId(key.0), viewer.context.route().index);
                    let opening =
                        Opening { id, name, title: key, origin, parts, is_pending: false };
                    title = Title { openings: vec![Arc::new(opening)], ..title };
                    title.index_file(files.first().and_then(|file| file.duration));
                }
                Err(media::Error::Unrecognised) => {}
                Err(error) => {
                    reporter.report_parse_error(strip_query(&title.name), &error.to_string())
                }
            }
            let key = title.key();
            reporter.coordinator.insert_title(title).then_some(())?;
            reporter.clone().announce_title(key).await;
            Some(())
        };
        self.pending_file_count.fetch_add(1, Relaxed);
        let runner = self.clone();
        tokio::spawn(async move {
            probing.await;
            runner.pending_file_count.fetch_sub(1, Relaxed);
        });
    }

    /// Runs `probe` to completion. `None` if a range that it needs cannot be fetched now.
    async fn run_probe(
        &self,
        mut probe: OpeningProbe,
        viewer: &ObjectRequest,
        may_read: impl Fn(&str) -> bool,
    ) -> Option<Result<(Vec<media::MediaPart>, Vec<FileContents>), media::Error>> {
        let _permit = self.probe_permits.acquire().await.ok()?;
        loop {
            let (url, range) = probe.next_read();
            let name = viewer.build_name_mapper().map_url(url)?;
            let range_spec = RangeSpec::from_span(range.first..range.last + 1);
            if !may_read(&name) {
                return None;
            }
            let (cache, viewer) = (&self.cache, Some(viewer));
            let request =
                cache.build_internal_request(&name, range_spec, Requester::Prefetch, viewer);
            let request = Arc::new(request.ok()?);
            let mut reply = self.cache.get_response(&request, range_spec).await.ok()?;
            self.guard.record_response(&request, &reply.head);
            let total = reply.head.length.filter(|_| reply.head.status == StatusCode::OK)?;
            let bytes = reply.cursor.collect_bytes(range.len() as usize).await?;
            match tokio::task::spawn_blocking(move || probe.feed_bytes(&bytes, total)).await.ok()? {
                Ok(ProbeStep::More(next)) => probe = next,
                Ok(ProbeStep::Done(parts, files)) => return Some(Ok((parts, files))),
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
