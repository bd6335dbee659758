//! Parses proxied manifests in the background, so that no response waits for a parse, and reparses
//! manifests whose title or segment index is missing from the catalog.

use std::sync::Arc;

use http::StatusCode;
use http::header::LAST_MODIFIED;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use url::Url;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::evidence::SpeculationGuard;
use super::pending::{PendingGuard, PendingManifests};
use super::probes::ProbeRunner;
use super::result_reporter::ResultReporter;
use crate::auth::privacy::placeholders;
use crate::cache::{Cache, ObjectRequest, ReceivedText, Requester};
use crate::catalog::{
    FULL_SPAN, LiveListing, OpeningPart, PartRole, SegmentIndex, Title, TitleKind,
    UnprobedRendition,
};
use crate::http::{Key, RangeSpec, SharingScope, headers, strip_query, to_local_url};
use crate::media::{self, UrlEvidence, limits};
use crate::route::mapping;
use crate::util::clock;

const DEFAULT_PLAYLIST_BYTES: u64 = 2048;
const MAX_CONCURRENT_PARSERS: usize = 2;
/// Above this many concurrent rereads, a reread is deferred to a later request for the title.
const MAX_REREAD_TASKS: usize = 256;

pub(crate) struct ManifestReader {
    cache: Arc<Cache>,
    reporter: Arc<ResultReporter>,
    probes: Arc<ProbeRunner>,
    guard: Arc<SpeculationGuard>,
    pending: PendingManifests,
    parsers: Semaphore,
    reread_tasks: Arc<Semaphore>,
}

impl ManifestReader {
    pub(super) fn new(
        cache: Arc<Cache>,
        reporter: Arc<ResultReporter>,
        probes: Arc<ProbeRunner>,
        guard: Arc<SpeculationGuard>,
    ) -> Self {
        let (pending, parsers) =
            (PendingManifests::default(), Semaphore::new(MAX_CONCURRENT_PARSERS));
        let reread_tasks = Arc::new(Semaphore::new(MAX_REREAD_TASKS));
        Self { cache, reporter, probes, guard, pending, parsers, reread_tasks }
    }

    /// Waits for pending parses, which a segment request may race. Returns whether it waited.
    pub async fn wait_for_pending_parses(&self) -> bool {
        self.pending.wait_for_current_parses().await
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Registers a parse. Returns whether it may change a known title, and the future that runs it.
    pub(super) fn start_parse(
        self: &Arc<Self>,
        received: ReceivedText,
    ) -> (bool, impl Future<Output = TitleKind> + Send + use<>) {
        let known = self.reporter.coordinator.titles.get_stable_digest(received.head.key);
        let changes_title = known.is_some_and(|known| known != compute_digest(&received));
        // Only parsing a live manifest shows whether its broadcast has restarted.
        let may_change_title = changes_title || received.request.classification.last_live.is_some();
        let pending = self.pending.register();
        (may_change_title, self.clone().process_manifest(received, pending, changes_title))
    }

    /// Reparses the manifest `title` if this node lacks its segment index, and awaits the parse.
    pub(super) async fn load_index(self: &Arc<Self>, title: Key, viewer: &ObjectRequest) {
        let summary = self.reporter.coordinator.titles.get_summary(title);
        let summary = summary.filter(|it| it.lacks_index && it.kind == TitleKind::OnDemand);
        if let Some(task) = summary.and_then(|it| self.reread_manifest(&it.name, viewer)) {
            _ = task.await;
        }
    }

    /// Rereads the manifest `name` on behalf of `viewer`: from the store, or else from its source.
    pub(super) fn reread_manifest(
        self: &Arc<Self>,
        name: &str,
        viewer: &ObjectRequest,
    ) -> Option<JoinHandle<()>> {
        let (permit, key) =
            (self.reread_tasks.clone().try_acquire_owned().ok()?, Key::from_name(name));
        if !self.probes.recent_titles.try_acquire(key.0) {
            return None;
        }
        let local = self.build_request(name, Some(viewer))?.with_only_if_cached();
        let remote = Arc::new(self.build_request(name, Some(viewer))?);
        self.reporter.coordinator.titles.record_reindex_attempt(key);
        let (reader, pending) = (self.clone(), self.pending.register());
        Some(tokio::spawn(async move {
            let stored = reader.fetch_manifest(Arc::new(local)).await;
            // Drop `pending` only after `start_parse` has registered its own guard.
            let mut parse = stored.map(|received| reader.start_parse(received));
            drop(pending);
            if parse.is_none() && reader.guard.allows_reread(remote.name()) {
                let fetched = reader.fetch_manifest(remote).await;
                parse = fetched.map(|received| {
                    reader.guard.record_response(&received.request, &received.head);
                    reader.start_parse(received)
                });
            }
            if let Some((_, parse)) = parse {
                parse.await;
            }
            drop(permit);
        }))
    }

    /// Parses this node's stored copy of the manifest `name`, even if stale. Nothing is fetched.
    pub async fn parse_stored_copy(self: &Arc<Self>, name: &str) -> Option<TitleKind> {
        for encoding in ["identity", "gzip"] {
            let request = self.build_request(name, None)?;
            let request = Arc::new(request.with_encoding(encoding).with_only_if_cached());
            let reply = self.cache.get_stored_copy(&request).await;
            let Some(mut reply) = reply.filter(|it| it.head.status == StatusCode::OK) else {
                continue;
            };
            let body = Some(reply.cursor.collect_bytes(limits::MAX_MANIFEST_BYTES).await?);
            let received = ReceivedText { request, head: reply.head, body, is_first: false };
            return Some(self.start_parse(received).1.await);
        }
        None
    }

    pub(super) async fn load_manifest(
        self: &Arc<Self>,
        request: Arc<ObjectRequest>,
    ) -> Option<TitleKind> {
        Some(self.start_parse(self.fetch_manifest(request).await?).1.await)
    }

    fn build_request(&self, name: &str, viewer: Option<&ObjectRequest>) -> Option<ObjectRequest> {
        self.cache.build_internal_request(name, RangeSpec::Whole, Requester::Prefetch, viewer).ok()
    }

    async fn fetch_manifest(&self, request: Arc<ObjectRequest>) -> Option<ReceivedText> {
        let reply = self.cache.get_response(&request, RangeSpec::Whole).await.ok();
        let mut reply = reply.filter(|reply| reply.head.status == StatusCode::OK)?;
        let body = Some(reply.cursor.collect_bytes(limits::MAX_MANIFEST_BYTES).await?);
        Some(ReceivedText { request, head: reply.head, body, is_first: true })
    }

    /// Parses a manifest. The first node to fetch it also probes its media and notifies siblings.
    async fn process_manifest(
        self: Arc<Self>,
        received: ReceivedText,
        pending: PendingGuard,
        changes_title: bool,
    ) -> TitleKind {
        let (request, is_first) = (received.request.clone(), received.is_first);
        let (read_at, received_at) = (received.head.freshness.timing.validated, clock::now());
        let parsed = {
            let _parser = self.parsers.acquire().await;
            let reporter = self.reporter.clone();
            tokio::task::spawn_blocking(move || {
                let (mut title, probes, listing) = parse_title(&received, &reporter);
                title.live_state.iter_mut().for_each(|live| live.set_received_at(received_at));
                let titles = &reporter.coordinator.titles;
                let live_announcement =
                    listing.and_then(|it| titles.record_live_listing(it, read_at, received_at));
                let (key, kind) = (title.key(), title.kind);
                (key, kind, reporter.coordinator.insert_title(title), probes, live_announcement)
            })
        };
        let Ok((key, kind, should_announce, probes, live_announcement)) = parsed.await else {
            return TitleKind::Unreadable;
        };
        drop(pending);
        if let Some(listing) = live_announcement {
            self.reporter.announce_live_listing(listing).await;
        }
        if should_announce && is_first {
            let announcing = tokio::spawn(self.reporter.clone().announce_title(key));
            let summary = self.reporter.coordinator.titles.get_summary(key);
            if changes_title || summary.is_some_and(|title| title.changed_at >= read_at) {
                let _ = announcing.await;
            }
        }
        self.probes.probe_title(request, key, probes, is_first);
        kind
    }
}

/// Hashes a manifest without gzip and per-viewer tokens. Includes `Last-Modified`, as a rewritten
/// file is a new version even with equal text. Excludes `ETag`, which may vary by encoding.
fn compute_digest(ReceivedText { request, head, body, .. }: &ReceivedText) -> u64 {
    let body = body.as_deref().unwrap_or_default();
    let text =
        strip_session_ids(body, request).map(Into::into).or_else(|| media::inflate_body(body).ok());
    let (text, tokens) = (text.unwrap_or(body.into()), request.tokens());
    let without_tokens = tokens
        .has_ignored_parts()
        .then(|| placeholders::strip_token_arguments(str::from_utf8(&text).ok()?, tokens));
    let modified = headers::parse_date(&head.headers, LAST_MODIFIED).unwrap_or(0);
    xxh3_64_with_seed(
        without_tokens.flatten().as_ref().map_or(&text, |without_tokens| without_tokens.as_bytes()),
        modified,
    )
}

/// `body` without the matches of the route's `key.strip`, or `None` if the route has no such rule.
fn strip_session_ids(body: &[u8], request: &ObjectRequest) -> Option<Vec<u8>> {
    let rule = Some(&request.context.route().key).filter(|rule| rule.strip.is_some())?;
    let bytes = media::inflate_body(body).ok()?;
    rule.strip_text(&media::decode_document(&bytes), strip_query(&request.forwarded))
        .map(String::into_bytes)
}

/// Returns the title, the probes of its pending openings, and its live listing, if any.
fn parse_title(
    received: &ReceivedText,
    reporter: &ResultReporter,
) -> (Title, Vec<UnprobedRendition>, Option<LiveListing>) {
    let ReceivedText { request, head, body, .. } = received;
    let (config, path) = (request.context.config(), request.path());
    let read_at = head.freshness.timing.validated;
    let title =
        Title::new(head.name.clone(), TitleKind::OnDemand, compute_digest(received), read_at);
    let (parent, imports) = reporter.coordinator.titles.find_parent(&head.name).unzip();
    let rewritten = body.as_ref().and_then(|body| mapping::rewrite_origin_urls(request, body, ""));
    let text = rewritten.as_deref().or(body.as_deref());
    let stripped = text.and_then(|text| strip_session_ids(text, request));
    // Keep the query, which variables may import; `path` already has session ids stripped.
    let query = &request.forwarded[strip_query(&request.forwarded).len()..];
    let read = match (stripped.as_deref().or(text), to_local_url(&format!("{path}{query}"))) {
        (Some(bytes), Some(url)) => {
            media::parse_manifest(bytes, &url, config.opening, &imports.unwrap_or_default())
                .map(|manifest| (manifest, url))
                .map_err(|error| error.to_string())
        }
        (_, None) => Err("the manifest URL is not valid".to_owned()),
        (None, _) => Err(format!("the manifest exceeds {} bytes", limits::MAX_MANIFEST_BYTES)),
    };
    let Ok((manifest, url)) = read.inspect_err(|cause| reporter.report_parse_error(path, cause))
    else {
        return (Title { kind: TitleKind::Unreadable, ..title }, Vec::new(), None);
    };
    reporter.metrics.manifests_read.inc();

    let mapper = request.build_name_mapper();
    let parent_key = parent.as_deref().map(Key::from_name);
    let listing = LiveListing::from_manifest(&manifest, &head.name, parent_key, &mapper);
    let is_ignored = |name: &str| request.context.route().key.is_ignored(name);
    // Any URL text that `key.strip` removes is a session id, and so counts as a credential.
    let plain_text = || media::inflate_body(text?).ok();
    let url_evidence = match stripped.is_some_and(|it| plain_text().as_deref() != Some(&it)) {
        true => UrlEvidence::Credentials,
        false => UrlEvidence::from_manifest(
            &manifest,
            &url,
            clock::get_wall_clock_ms() / 1000,
            is_ignored,
        ),
    };
    let mut title = Title { url_evidence, ..title };
    let external_url = manifest.absolute_urls.iter().find(|url| !request.is_proxy_url(url));
    if rewritten.is_some() || external_url.is_some() {
        reporter.metrics.absolute_urls.inc();
        if external_url.is_some() || !config.manifests.rewrite_origin_urls {
            reporter.report_bypass(path, external_url.and_then(Url::host_str));
        }
    }
    let own_part = OpeningPart {
        length: head.length,
        ..OpeningPart::new(head.name.clone(), FULL_SPAN, PartRole::Manifest, 0)
    };
    let parent = parent
        .map(|name| OpeningPart::new(name, FULL_SPAN, PartRole::Manifest, DEFAULT_PLAYLIST_BYTES));
    let leading: Vec<_> = parent
        .into_iter()
        .chain([own_part])
        .filter(|_| head.sharing >= SharingScope::Shared)
        .collect();
    let probes =
        title.populate_from_manifest(manifest, &leading, request.context.route().index, &mapper);
    // Discard names with tokens: names reach siblings, the disk and the placement page.
    if has_token_in_names(&title, request) {
        let (openings, children, index) = (Vec::new(), Vec::new(), SegmentIndex::new([]));
        return (Title { openings, children, index, ..title }, Vec::new(), None);
    }
    (title, probes, listing)
}

fn has_token_in_names(title: &Title, request: &ObjectRequest) -> bool {
    let parts = title.openings.iter().flat_map(|opening| &opening.parts);
    let names =
        parts.map(|part| &*part.name).chain(title.children.iter().map(|child| &*child.name));
    // A token in the manifest's own name is not secret.
    let tokens = request.tokens();
    !tokens.is_empty()
        && !tokens.occur_in_name(request.name())
        && tokens
            .occur_in_name(&Vec::from_iter(names.chain(title.index.name_fragments())).join(" "))
}
