//! Fetches and claims the byte ranges of one warm list title that are routed to this node.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::sync::Semaphore;

use super::list::WarmEntryRef;
use super::{WarmOptions, WarmWorker, renditions};
use crate::cache::Requester;
use crate::catalog::{FULL_SPAN, Opening, PartRole};
use crate::coordinator::UnitExtent;
use crate::http::{Head, Key, RangeSpec, Span, align_span};
use crate::policy::{RouteSource, Sibling};
use crate::store;
use crate::tasks::moves::MAX_CONCURRENT_MOVES;
use crate::tasks::pins::{NotOnDisk, PinCapacityExceeded};
use crate::util::clock;

/// A copy that would expire within this many milliseconds is revalidated.
pub(super) const EXPIRY_MARGIN_MS: u64 = 120_000;
/// An unsegmented file is fetched in chunks of this size, so that the rate limit applies.
const CHUNK_BYTES: u64 = 8 << 20;
/// The bytes per claim in the saved lists, counting both copies that exist during a save.
const SAVED_CLAIM_BYTES: u64 = 64;

#[derive(Debug, thiserror::Error)]
pub(super) enum WarmError {
    #[error("its list has ended, or is outside its hours")]
    Paused,
    #[error("{0}")]
    Unreadable(String),
    #[error(transparent)]
    CapacityExceeded(#[from] PinCapacityExceeded),
    #[error(transparent)]
    NotOnDisk(#[from] NotOnDisk),
    #[error("{0} could not be fetched, or may not be stored")]
    FetchFailed(Arc<str>),
    #[error("it has no media that players request from this cache; `closer inspect` says why")]
    NoMedia,
    #[error("the segments of {0} are endless, or too many to list")]
    TooManySegments(Arc<str>),
    #[error("it has no such rendition; `closer inspect` lists them")]
    NoRendition,
}

/// A byte range to cache.
struct WarmPart {
    name: Arc<str>,
    span: Span,
    role: PartRole,
    is_later: bool,
    /// Disk usage in bytes: an estimate, until the part is stored.
    size: u64,
}

pub(super) struct TitleWarmer<'a> {
    pub worker: &'a WarmWorker,
    /// Shared by all titles, so that at most `MAX_CONCURRENT_MOVES` fetches run concurrently.
    pub fetch_permits: &'a Semaphore,
    pub entry_ref: WarmEntryRef,
    pub title: &'a str,
    pub options: &'a WarmOptions,
}

impl TitleWarmer<'_> {
    /// Warms the openings first, so that they are cached even if the whole title does not fit.
    pub async fn run(&self, is_new: bool) -> Result<(), WarmError> {
        self.wait_for_budget().await?;
        let head = self.worker.pins.read_title(self.title).await.map_err(WarmError::Unreadable)?;
        if is_new {
            // Fetch each rendition's first media part to measure its size before reserving.
            self.reserve_and_fetch_parts(self.list_opening_parts(&head, true)?).await?;
        }
        if is_new || !self.options.whole {
            self.reserve_and_fetch_parts(self.list_opening_parts(&head, false)?).await?;
        }
        if self.options.whole {
            let mut parts = self.list_opening_parts(&head, false)?;
            parts.extend(self.list_later_parts(&head).await?);
            self.reserve_and_fetch_parts(parts).await?;
        }
        Ok(())
    }

    /// The parts of the title's openings, manifests first.
    fn list_opening_parts(
        &self,
        head: &Head,
        first_only: bool,
    ) -> Result<Vec<WarmPart>, WarmError> {
        let mut parts = Vec::new();
        let mut add = |name: &Arc<str>, span, role, size| {
            let size = store::estimate_disk_bytes(size);
            parts.push(WarmPart { name: name.clone(), span, role, is_later: false, size });
        };
        for extent in self.worker.pins.list_title_units(self.title, Some(head)) {
            match extent {
                UnitExtent::Standalone { bytes, .. } => {
                    add(&head.name, 0..bytes.max(1), PartRole::Media, bytes)
                }
                UnitExtent::Opening(opening) => {
                    let sized = opening.parts.iter().zip(opening.estimate_part_sizes());
                    for (part, size) in
                        sized.filter(|(part, _)| !first_only || part.view_offset.is_some())
                    {
                        add(&part.name, part.aligned_span(), part.role, size);
                    }
                }
            }
        }
        if parts.iter().all(|part| part.role != PartRole::Media) {
            return Err(WarmError::NoMedia);
        }
        // Deduplicate: every rendition's opening includes its parent manifest.
        let mut seen = foldhash::HashSet::default();
        parts.retain(|part| seen.insert((part.name.clone(), part.span.clone())));
        parts.sort_by_key(|part| part.role != PartRole::Manifest);
        Ok(parts)
    }

    /// Lists the parts that follow the openings and are routed to this node.
    async fn list_later_parts(&self, head: &Head) -> Result<Vec<WarmPart>, WarmError> {
        let (titles, mut parts) = (&self.worker.coordinator.titles, Vec::new());
        let mut add = |name: Arc<str>, span: Span, size| {
            if self.is_routed_here(&name, &span) {
                let (span, size) = (align_span(&span), store::estimate_disk_bytes(size));
                parts.push(WarmPart { name, span, role: PartRole::Media, is_later: true, size });
            }
        };
        if let [UnitExtent::Standalone { bytes, .. }] =
            self.worker.pins.list_title_units(self.title, Some(head))[..]
        {
            let length = head.length.unwrap_or(0);
            for start in (bytes..length).step_by(CHUNK_BYTES as usize) {
                let end = length.min(start.saturating_add(CHUNK_BYTES));
                add(head.name.clone(), start..end, end - start);
                // `length` comes from the origin and is untrusted, so stop at the unit capacity.
                if end > self.worker.coordinator.capacity() {
                    break;
                }
            }
            return Ok(parts);
        }
        for opening in self.select_openings()? {
            let first = titles.get_segment(opening.id, 0);
            let first = first.ok_or_else(|| WarmError::TooManySegments(opening.name.clone()))?;
            let mut parts = opening.parts.iter();
            let measured = parts.find(|part| part.view_offset.is_some() && part.span == FULL_SPAN);
            let scale = measured.and_then(|part| part.length).unwrap_or(first.estimated_bytes)
                as f64
                / first.estimated_bytes as f64;
            for position in first.position.opening..first.position.length {
                let Some(segment) = titles.get_segment(opening.id, position) else { break };
                add(segment.name, segment.span, (segment.estimated_bytes as f64 * scale) as u64);
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(parts)
    }

    /// The openings of the renditions to cache completely.
    fn select_openings(&self) -> Result<Vec<Arc<Opening>>, WarmError> {
        let titles = &self.worker.coordinator.titles;
        let known = titles.build_ladder(Key::from_name(self.title)).into_iter();
        let known = Vec::from_iter(
            known.filter_map(|entry| Some((entry, titles.get_opening(entry.rendition)?))),
        );
        let ladder = Vec::from_iter(known.iter().map(|(entry, opening)| (*entry, &*opening.name)));
        let selected = renditions::select_renditions(&ladder, &self.options.renditions);
        let openings =
            Vec::from_iter(selected.iter().filter_map(|entry| titles.get_opening(entry.rendition)));
        if openings.is_empty() { Err(WarmError::NoRendition) } else { Ok(openings) }
    }

    fn is_routed_here(&self, name: &str, span: &Span) -> bool {
        let WarmWorker { cache, coordinator, .. } = self.worker;
        let range = RangeSpec::from_span(span.clone());
        let request = cache.build_internal_request(name, range, Requester::Prefetch, None);
        request.is_ok_and(|request| {
            coordinator.select_route(request.class(), request.key()).source == RouteSource::Origin
        })
    }

    /// Replaces the title's reservation with one for `parts`, and fetches the missing parts.
    async fn reserve_and_fetch_parts(&self, mut parts: Vec<WarmPart>) -> Result<(), WarmError> {
        let lists = &self.worker.warm_lists;
        let (claims, manifests) = build_claims(&parts);
        let state_bytes = SAVED_CLAIM_BYTES * claims.len() as u64 + 2 * self.title.len() as u64;
        parts.iter_mut().for_each(|part| self.update_part_size(part));
        let mut bytes = parts.iter().map(|part| part.size).fold(state_bytes, u64::saturating_add);
        lists.set_reservation(self.entry_ref, bytes, Some((claims, manifests)))?;
        let mut remaining_bytes = bytes - state_bytes;
        for batch in parts.chunks_mut(MAX_CONCURRENT_MOVES) {
            lists.set_bytes_to_fetch(self.entry_ref, remaining_bytes);
            try_join_all(batch.iter().map(|part| self.ensure_part_on_disk(part))).await?;
            for part in batch {
                (remaining_bytes, bytes) = (remaining_bytes - part.size, bytes - part.size);
                self.update_part_size(part);
                bytes = bytes.saturating_add(part.size);
            }
            // The reservation fails only if segments exceed the size estimated from earlier ones.
            lists
                .set_reservation(self.entry_ref, bytes, None)
                .inspect_err(|_| self.release_reservation())?;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    fn release_reservation(&self) {
        self.worker.warm_lists.set_reservation(self.entry_ref, 0, Some(Default::default())).ok();
    }

    fn update_part_size(&self, part: &mut WarmPart) {
        if let Some((_, length)) = self.worker.store.get_name_and_length(Key::from_name(&part.name))
        {
            part.size = store::estimate_disk_bytes(
                part.span.end.min(length).saturating_sub(part.span.start),
            );
        }
    }

    async fn ensure_part_on_disk(&self, part: &WarmPart) -> Result<(), WarmError> {
        self.fetch_part(part).await?;
        let WarmPart { name, span, role, .. } = part;
        let is_stored = *role == PartRole::Manifest
            || self.worker.store.ensure_span_on_disk(Key::from_name(name), span.clone()).await;
        if is_stored { Ok(()) } else { Err(NotOnDisk(name.clone()).into()) }
    }

    async fn fetch_part(
        &self,
        WarmPart { name, span, role, is_later, .. }: &WarmPart,
    ) -> Result<(), WarmError> {
        let (worker, key) = (self.worker, Key::from_name(name));
        let fresh_period = worker.store.get_fresh_period(key, span);
        let min_expiry =
            clock::now() + if *role == PartRole::Manifest { 0 } else { EXPIRY_MARGIN_MS };
        let changed_at = || {
            let (cache, requester) = (&worker.cache, Requester::Prefetch);
            let request = cache.build_internal_request(name, RangeSpec::Whole, requester, None);
            request.map_or(0, |request| request.not_before())
        };
        if fresh_period.as_ref().is_some_and(|fresh_period| {
            fresh_period.end > min_expiry && fresh_period.start >= changed_at()
        }) {
            return Ok(());
        }
        let _permit = self.fetch_permits.acquire().await;
        self.wait_for_budget().await?;
        // A segment after the opening may still be cached on its previous home node.
        let requester = match is_later {
            true => Requester::Move { if_held: self.list_siblings(), from_origin: true },
            false => Requester::Revalidation,
        };
        let not_before = fresh_period.map_or(0, |fresh_period| {
            fresh_period.start.midpoint(fresh_period.end).min(clock::now())
        });
        let is_fetched = worker.pacer.fetch_span(name, span.clone(), requester, not_before).await;
        worker.cache.wait_until_stored(key, span).await;
        if is_fetched || *role == PartRole::Manifest {
            Ok(())
        } else {
            Err(WarmError::FetchFailed(name.clone()))
        }
    }

    fn list_siblings(&self) -> Vec<Sibling> {
        let alive = self.worker.cluster.siblings().into_iter().enumerate();
        alive
            .map(|(index, (_, hello))| Sibling { name: hello.name.as_str().into(), index })
            .collect()
    }

    /// Waits until the rate limit allows a fetch. Fails if the list has ended or is paused.
    async fn wait_for_budget(&self) -> Result<(), WarmError> {
        self.worker.pacer.wait_for_budget().await;
        self.worker.warm_lists.may_fetch(self.entry_ref).then_some(()).ok_or(WarmError::Paused)
    }
}

/// Merges adjacent ranges of one file into one claim. Also returns the number of manifest claims.
fn build_claims(parts: &[WarmPart]) -> (Vec<(Key, Span)>, usize) {
    let mut claims =
        Vec::from_iter(parts.iter().map(|part| (Key::from_name(&part.name), part.span.clone())));
    claims.dedup_by(|(key, next), (last_key, last)| {
        let is_adjacent = key == last_key && (last.start..=last.end).contains(&next.start);
        if is_adjacent {
            last.end = last.end.max(next.end);
        }
        is_adjacent
    });
    (claims, parts.iter().take_while(|part| part.role == PartRole::Manifest).count())
}
