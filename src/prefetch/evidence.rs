//! Collects the evidence for each kind of speculative request, for [`decide_speculation`].

use std::sync::Arc;

use super::response_history::ResponseHistory;
use super::series::is_same_series;
use super::speculation::{
    DemandSource, ResponseEvidence, SpeculationEvidence, UrlSource, decide_speculation,
};
use crate::cache::{Cache, FetchedBytes, ObjectRequest};
use crate::catalog::{FULL_SPAN, Opening, OpeningPart, PartRole, Segment};
use crate::coordinator::UnitCoordinator;
use crate::http::{Head, Key, strip_query};
use crate::policy::UnitId;
use crate::store::Store;

pub(crate) struct SpeculationGuard {
    cache: Arc<Cache>,
    store: Arc<Store>,
    coordinator: Arc<UnitCoordinator>,
    history: ResponseHistory,
}

impl SpeculationGuard {
    pub(super) fn new(
        cache: Arc<Cache>,
        store: Arc<Store>,
        coordinator: Arc<UnitCoordinator>,
    ) -> Self {
        Self { cache, store, coordinator, history: ResponseHistory::new() }
    }

    pub(super) fn record_response(&self, request: &ObjectRequest, head: &Head) {
        self.history.record_response(request, head);
    }

    /// Fetches up to about `limit` bytes into the store, and records the response as evidence.
    /// Returns the number of bytes fetched.
    pub async fn fetch_and_record_response(
        &self,
        request: ObjectRequest,
        limit: u64,
    ) -> Option<FetchedBytes> {
        let request = Arc::new(request);
        let reply = self.cache.get_response(&request, request.range_spec).await.ok()?;
        self.record_response(&request, &reply.head);
        reply.drain_body(limit).await
    }

    /// Whether the part of `opening` at `index` may be prefetched.
    pub fn allows_part(&self, opening: &Opening, index: usize, demand: DemandSource) -> bool {
        let responses = self.get_part_evidence(opening, index, demand);
        is_request_allowed(&opening.parts[index].name, get_url_source(opening), responses, demand)
    }

    /// Whether `name`, which has had a storable response before, may be fetched again.
    pub fn allows_refetch(&self, name: &str, demand: DemandSource) -> bool {
        let responses =
            self.get_object_evidence(Key::from_name(name)).unwrap_or(ResponseEvidence::Storable);
        is_request_allowed(name, UrlSource::Unshared, responses, demand)
    }

    /// Whether to prefetch `next`, the successor of a segment served to `viewer` with status 200.
    pub(super) fn allows_segment(&self, viewer: &ObjectRequest, next: &Segment) -> bool {
        let titles = &self.coordinator.titles;
        let Some(opening) = titles.get_opening(next.position.rendition) else { return false };
        let current =
            titles.locate_segment(viewer, viewer.range_spec.bounds().map_or(0, |span| span.start));
        let is_continuous =
            current.is_some_and(|current| current.discontinuity_count == next.discontinuity_count);
        let responses = self.get_successor_evidence(viewer, &next.name, is_continuous);
        let url_source = get_url_source(&opening);
        is_request_allowed(&next.name, url_source, responses, DemandSource::CurrentViewer)
    }

    /// Whether to prefetch the object `name`, which a CMCD hint names but no manifest lists.
    pub(super) fn allows_hint(
        &self,
        viewer: &ObjectRequest,
        name: &str,
        is_reliable: bool,
    ) -> bool {
        let responses = self.get_successor_evidence(viewer, name, true);
        let url_source = UrlSource::Hint { is_reliable };
        is_request_allowed(name, url_source, responses, DemandSource::CurrentViewer)
    }

    /// Whether to probe the file `name` of a pending `opening`. A multi-period rendition may
    /// contain ads, so its manifest implies that the file is storable only if `is_single_period`.
    pub(super) fn allows_probe(
        &self,
        opening: &Opening,
        name: &str,
        is_single_period: bool,
        demand: DemandSource,
    ) -> bool {
        let manifest_evidence = if is_single_period {
            ResponseEvidence::SeriesStorable
        } else {
            ResponseEvidence::Unknown
        };
        let responses = self.get_object_evidence(Key::from_name(name)).unwrap_or(manifest_evidence);
        is_request_allowed(name, get_url_source(opening), responses, demand)
    }

    /// Whether to refetch the manifest `name`. An opening lists only manifests that are shareable.
    pub(super) fn allows_reread(&self, name: &str) -> bool {
        let key = Key::from_name(name);
        let openings = self.coordinator.titles.list_openings(key);
        let is_listed = openings.iter().flat_map(|it| &it.parts).any(|part| part.key == key);
        let opening_evidence =
            if is_listed { ResponseEvidence::Storable } else { ResponseEvidence::Unknown };
        let responses = self.get_object_evidence(key).unwrap_or(opening_evidence);
        is_request_allowed(name, UrlSource::Unshared, responses, DemandSource::CurrentViewer)
    }

    /// Whether the node responsible for `opening` may be allowed to prefetch it.
    pub(super) fn may_be_prefetched(&self, opening: &Opening) -> bool {
        get_url_source(opening) == UrlSource::SharedManifest
            && self.history.serves_storable_segments(opening.origin)
    }

    /// Whether `name` and the first, middle and last segments of `rendition` share one URL pattern,
    /// with no discontinuity. `None` if this node has no segment index of `rendition`.
    pub(super) fn is_uniform(&self, rendition: UnitId, name: &str) -> Option<bool> {
        let titles = &self.coordinator.titles;
        let length = titles.get_segment(rendition, 0)?.position.length;
        let positions = [0, length / 2, length - 1].into_iter();
        let mut samples = positions.filter_map(|position| titles.get_segment(rendition, position));
        Some(samples.all(|it| it.discontinuity_count == 0 && is_same_series(&it.name, name)))
    }

    /// Whether the object `key` is storable, according to `history` and `store`; `None` if unknown.
    fn get_object_evidence(&self, key: Key) -> Option<ResponseEvidence> {
        let is_stored = || self.store.get_name_and_length(key).is_some();
        match self.history.get_unstorable_status(key) {
            // A 5xx response does not make an already stored object unstorable.
            Some(status) if status.is_server_error() && is_stored() => {
                Some(ResponseEvidence::Storable)
            }
            Some(_) => Some(ResponseEvidence::Unstorable),
            None => is_stored().then_some(ResponseEvidence::Storable),
        }
    }

    /// The storability of `name`. `is_continuous` means no discontinuity since `viewer`'s segment.
    fn get_successor_evidence(
        &self,
        viewer: &ObjectRequest,
        name: &str,
        is_continuous: bool,
    ) -> ResponseEvidence {
        let is_storable = !self.cache.is_unshareable(viewer.key())
            && self.history.get_unstorable_status(viewer.key()).is_none();
        match self.get_object_evidence(Key::from_name(name)) {
            Some(responses) => responses,
            None if is_storable && name == &**viewer.name() => ResponseEvidence::Storable,
            None if is_storable && is_continuous && is_same_series(viewer.name(), name) => {
                ResponseEvidence::SeriesStorable
            }
            None => ResponseEvidence::Unknown,
        }
    }

    fn get_part_evidence(
        &self,
        opening: &Opening,
        index: usize,
        demand: DemandSource,
    ) -> ResponseEvidence {
        let part = &opening.parts[index];
        if let Some(responses) = self.get_response_evidence(part, demand) {
            return responses;
        }
        let is_storable = |part: &OpeningPart| {
            self.get_response_evidence(part, demand) == Some(ResponseEvidence::Storable)
        };
        let is_media = |part: &&OpeningPart| part.role == PartRole::Media;
        let is_series_storable = match part.role {
            PartRole::Manifest => true,
            // An init segment is as storable as the first media part that follows it.
            PartRole::Header => (index..opening.parts.len())
                .find(|index| opening.parts[*index].role == PartRole::Media)
                .is_some_and(|media_index| {
                    let responses = self.get_part_evidence(opening, media_index, demand);
                    matches!(
                        responses,
                        ResponseEvidence::Storable | ResponseEvidence::SeriesStorable
                    )
                }),
            PartRole::Media => {
                let mut media = opening.parts.iter().filter(is_media);
                let discontinuity_count = self.count_discontinuities(opening, part);
                let is_continuous =
                    |other| self.count_discontinuities(opening, other) == discontinuity_count;
                media.any(|other| {
                    is_storable(other)
                        && is_same_series(&other.name, &part.name)
                        && is_continuous(other)
                }) || (part.view_offset.is_some()
                    && self.predicts_first_media(opening, index, demand))
            }
        };
        if is_series_storable {
            ResponseEvidence::SeriesStorable
        } else {
            ResponseEvidence::Unknown
        }
    }

    /// The number of discontinuities before `part`; `None` if `opening` has no segment index here.
    fn count_discontinuities(&self, opening: &Opening, part: &OpeningPart) -> Option<u32> {
        let segments =
            (0..).map_while(|position| self.coordinator.titles.get_segment(opening.id, position));
        let mut in_opening = segments.take_while(|segment| segment.position.is_in_opening());
        in_opening.find(|segment| segment.name == part.name).map(|it| it.discontinuity_count)
    }

    fn get_response_evidence(
        &self,
        part: &OpeningPart,
        demand: DemandSource,
    ) -> Option<ResponseEvidence> {
        let has_no_lifetime = || {
            self.store
                .get_fresh_period(part.key, &FULL_SPAN)
                .is_some_and(|lifetime| lifetime.is_empty())
        };
        if part.role != PartRole::Manifest
            && (self.cache.is_unshareable(part.key) || has_no_lifetime())
        {
            return Some(ResponseEvidence::Unstorable);
        }
        // Only a storable response records a part's length or a view for the placement plan.
        let was_viewed = part.view_offset.is_some() && demand != DemandSource::CurrentViewer;
        let was_storable = part.length.is_some() || was_viewed;
        self.get_object_evidence(part.key).or(was_storable.then_some(ResponseEvidence::Storable))
    }

    /// In a rendition with no inserted ads, predicts the first media part's storability from its
    /// init segment, or else from the route's other segments. Saves a round trip on a cold start.
    fn predicts_first_media(&self, opening: &Opening, index: usize, demand: DemandSource) -> bool {
        let mut headers =
            opening.parts[..index].iter().filter(|part| part.role == PartRole::Header);
        let is_predicted = match headers.find_map(|part| self.get_response_evidence(part, demand)) {
            Some(responses) => responses == ResponseEvidence::Storable,
            None => self.history.serves_storable_segments(opening.origin),
        };
        is_predicted && self.is_uniform(opening.id, &opening.parts[index].name) == Some(true)
    }
}

/// Whether the URLs of `opening` come from a shareable manifest, which is then one of its parts.
fn get_url_source(opening: &Opening) -> UrlSource {
    let is_own_manifest =
        |part: &OpeningPart| part.role == PartRole::Manifest && part.key == opening.title;
    match opening.parts.iter().any(is_own_manifest) {
        true => UrlSource::SharedManifest,
        false => UrlSource::Unshared,
    }
}

fn is_request_allowed(
    name: &str,
    url_source: UrlSource,
    responses: ResponseEvidence,
    demand: DemandSource,
) -> bool {
    let decision = decide_speculation(SpeculationEvidence { url_source, responses, demand });
    if let Err(denial) = decision {
        tracing::debug!(path = strip_query(name), ?denial, "speculative request denied");
    }
    decision.is_ok()
}
