//! Pins: titles that an operator has warmed. Their openings stay cached for a given duration,
//! independently of the placement plan, in capacity deducted from the placement policy's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use super::title_manifests::{ManifestSelection, parse_title_manifests};
use crate::cache::{Cache, Requester};
use crate::catalog::{PartRole, TitleKind};
use crate::coordinator::{UnitCoordinator, UnitExtent};
use crate::http::{Head, Key, RangeSpec, Span, strip_query};
use crate::media::{ContentGuess, guess_content};
use crate::prefetch::PrefetchService;
use crate::route::LiveConfig;
use crate::store::Store;
use crate::util::clock;
use crate::util::quantity::format_size;

pub(crate) const MAX_PINS: usize = 256;
const REFRESH_INTERVAL: Duration = Duration::from_millis(250);
/// Time between checks that a pinned title is complete and fresh.
const CHECK_INTERVAL_MS: u64 = 60_000;
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// The maximum time that `PinRegistry::restore_claims` may delay readiness.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_CONCURRENT_FETCHES: usize = 4;

#[derive(Clone, Debug, Default)]
pub(crate) struct PinState {
    /// The start and end time of the pin.
    since: u64,
    pub until: u64,
    pub units: usize,
    pub bytes: u64,
    /// The reason that the title is not fully cached; `None` if there was no error.
    pub error: Option<String>,
    checked_at: u64,
}

/// The error when pins and warm lists together would exceed half of the unit capacity.
#[derive(Debug, thiserror::Error)]
#[error(
    "it needs {}, and only {} is free for holds; end one, or give the store more capacity",
    format_size(*.required_bytes),
    format_size(*.free_bytes)
)]
pub(super) struct PinCapacityExceeded {
    required_bytes: u64,
    free_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("{0} was fetched but is not on the disk, which is full or not writable; see the log")]
pub(super) struct NotOnDisk(pub Arc<str>);

pub(crate) struct PinRegistry {
    config: Arc<LiveConfig>,
    cache: Arc<Cache>,
    prefetch: Arc<PrefetchService>,
    coordinator: Arc<UnitCoordinator>,
    store: Arc<Store>,
    by_title: Mutex<BTreeMap<String, PinState>>,
    /// Bytes reserved by warm lists. Modified only while `by_title` is locked.
    warm_list_bytes: AtomicU64,
    /// Serializes warming, so that each title's capacity check includes earlier reservations.
    warm_lock: tokio::sync::Mutex<()>,
}

/// The store's claimant id for a pin, distinct from every unit's.
fn compute_claimant_id(title: &str) -> u64 {
    Key::from_name(&format!("pin {title}")).0
}

/// Lists the parts of `extent`. `first_only` selects only a first media part of unknown size.
fn list_parts(
    extent: &UnitExtent,
    head: &Head,
    first_only: bool,
) -> Vec<(Arc<str>, Span, PartRole)> {
    match extent {
        UnitExtent::Opening(opening) => {
            let parts = opening.parts.iter().filter(|part| {
                !first_only || (part.view_offset.is_some() && part.length.is_none())
            });
            parts.map(|part| (part.name.clone(), part.aligned_span(), part.role)).collect()
        }
        UnitExtent::Standalone { bytes, .. } => {
            Vec::from_iter((!first_only).then(|| (head.name.clone(), 0..*bytes, PartRole::Media)))
        }
    }
}

impl PinRegistry {
    pub fn new(
        config: Arc<LiveConfig>,
        cache: Arc<Cache>,
        prefetch: Arc<PrefetchService>,
        coordinator: Arc<UnitCoordinator>,
        store: Arc<Store>,
    ) -> Self {
        let (by_title, warm_list_bytes, warm_lock) = Default::default();
        Self { config, cache, prefetch, coordinator, store, by_title, warm_list_bytes, warm_lock }
    }

    /// Returns each pin's title, `since` and `until`, for the saved admin log.
    pub(super) fn list_intervals(&self) -> Vec<(String, u64, u64)> {
        let pins = self.by_title.lock();
        pins.iter().map(|(title, pin)| (title.clone(), pin.since, pin.until)).collect()
    }

    pub fn list_active_pins(&self) -> Vec<(String, PinState)> {
        let (now, pins) = (clock::now(), self.by_title.lock());
        let active = pins.iter().filter(|(_, pin)| pin.until > now);
        active.map(|(title, pin)| (title.clone(), pin.clone())).collect()
    }

    /// Records a pin, unless a later one for `title` is known. Fetches nothing.
    pub(super) fn add_pin(&self, title: &str, since: u64, until: u64) {
        let mut pins = self.by_title.lock();
        let pin = pins.entry(title.to_owned()).or_default();
        if since >= pin.since {
            (pin.since, pin.until) = (since, until);
        }
        drop(pins);
        self.claim_units(title, &self.list_title_units(title, None)).ok();
    }

    /// Protects the cached openings of pinned titles that are missing from the saved state, by
    /// parsing their cached manifests. Fetches nothing. Titles not reached within
    /// [`RESTORE_TIMEOUT`] are protected later by [`Self::refresh_pins`].
    pub async fn restore_claims(&self) {
        let titles = &self.coordinator.titles;
        let restore_all = async {
            for (title, _) in self.list_active_pins() {
                let key = Key::from_name(&title);
                let is_manifest = guess_content(&title, None) == ContentGuess::Manifest;
                if !is_manifest || !titles.list_openings(key).is_empty() {
                    continue;
                }
                parse_title_manifests(titles, &self.prefetch, &title, ManifestSelection::All).await;
                self.claim_units(&title, &self.list_title_units(&title, None)).ok();
            }
        };
        let _ = tokio::time::timeout(RESTORE_TIMEOUT, restore_all).await;
    }

    pub async fn run_refresh_loop(self: Arc<Self>) {
        loop {
            self.refresh_pins().await;
            tokio::time::sleep(REFRESH_INTERVAL).await;
        }
    }

    /// Removes expired pins, and re-warms one active pin whose periodic check is due.
    async fn refresh_pins(&self) {
        let now = clock::now();
        let mut pins = self.by_title.lock().clone();
        for (title, _) in pins.iter().filter(|(_, pin)| pin.until <= now) {
            self.remove_pin(title);
        }
        pins.retain(|_, pin| pin.until > now && pin.checked_at + CHECK_INTERVAL_MS <= now);
        let Some(title) = pins.into_keys().next() else { return };
        if let Some(error) = self.warm_title(&title).await.error {
            tracing::warn!(
                title = strip_query(&title),
                error,
                "a pinned title could not be warmed"
            );
        }
    }

    fn remove_pin(&self, title: &str) {
        let mut pins = self.by_title.lock();
        pins.remove(title);
        self.store.release_claims(compute_claimant_id(title));
        self.coordinator.reserve_bytes(self.sum_reserved_bytes(&pins));
    }

    /// Fetches a pinned title, and returns the resulting state of its pin.
    pub(super) async fn warm_title(&self, title: &str) -> PinState {
        let _guard = self.warm_lock.lock().await;
        let now = clock::now();
        let mark_checked = |pin: &mut PinState| (pin.until > now).then(|| pin.checked_at = now);
        if self.by_title.lock().get_mut(title).and_then(mark_checked).is_none() {
            self.remove_pin(title);
            return PinState::default();
        }
        let error = self.fetch_title(title).await.err();
        let record_error = |pin: &mut PinState| {
            pin.error.clone_from(&error);
            pin.clone()
        };
        let pin = self.by_title.lock().get_mut(title).map(record_error).unwrap_or_default();
        PinState { error, ..pin }
    }

    /// Reads the manifests and indexes of `title`. Returns its head, or an error message.
    pub(super) async fn read_title(&self, title: &str) -> Result<Arc<Head>, String> {
        let (head, key) = (self.prefetch.discover_title(title).await?, Key::from_name(title));
        let children =
            self.coordinator.titles.get_title(key).map(|title| title.children).unwrap_or_default();
        for child in children {
            let discovered = self.prefetch.discover_title(&child.name).await;
            discovered.map_err(|error| format!("{}: {error}", child.name))?;
        }
        let titles = &self.coordinator.titles;
        let is_probing = || {
            let summary = titles.get_summary(key);
            let is_file = summary.as_ref().is_none_or(|title| title.kind == TitleKind::File);
            let may_be_pending = !is_file || self.prefetch.probes.has_pending_files();
            titles.list_openings(key).iter().any(|opening| opening.is_pending)
                || (may_be_pending && summary.is_none_or(|title| title.lacks_index))
        };
        let probed = async {
            while is_probing() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let _ = tokio::time::timeout(PROBE_TIMEOUT, probed).await;
        Ok(head)
    }

    async fn fetch_title(&self, title: &str) -> Result<(), String> {
        let head = self.read_title(title).await?;
        // Fetch each unit's first media part to measure its size before reserving the remainder.
        for first_only in [true, false] {
            let extents = self.list_title_units(title, Some(&head));
            if !first_only {
                self.claim_units(title, &extents)?;
            }
            let parts = extents.iter().flat_map(|extent| list_parts(extent, &head, first_only));
            let fetches = parts.map(|(name, span, role)| self.fetch_part(name, span, role));
            let results =
                stream::iter(Vec::from_iter(fetches)).buffer_unordered(MAX_CONCURRENT_FETCHES);
            Result::<(), _>::from_iter(results.collect::<Vec<_>>().await)?;
        }
        let extents = self.list_title_units(title, Some(&head));
        self.claim_units(title, &extents)?;
        for (name, span, role) in extents.iter().flat_map(|it| list_parts(it, &head, false)) {
            if role != PartRole::Manifest
                && !self.store.ensure_span_on_disk(Key::from_name(&name), span).await
            {
                return Err(NotOnDisk(name).to_string());
            }
        }
        Ok(())
    }

    async fn fetch_part(&self, name: Arc<str>, span: Span, role: PartRole) -> Result<(), String> {
        let (key, min_expiry) = (Key::from_name(&name), clock::now() + CHECK_INTERVAL_MS);
        let fresh_period = self.store.get_fresh_period(key, &span);
        if fresh_period.as_ref().is_some_and(|fresh_period| fresh_period.end > min_expiry) {
            return Ok(());
        }
        let request = self
            .cache
            .build_internal_request(
                &name,
                RangeSpec::from_span(span.clone()),
                Requester::Revalidation,
                None,
            )
            .map_err(|failure| failure.to_string())?;
        let not_before = fresh_period.map_or(0, |it| it.start.midpoint(it.end).min(clock::now()));
        let fetched =
            self.cache.fetch_into_store(request.with_not_before(not_before), u64::MAX).await;
        self.cache.wait_until_stored(key, &span).await;
        let failed = fetched.is_none() && role != PartRole::Manifest;
        if failed {
            Err(format!("{name} could not be fetched, or may not be stored"))
        } else {
            Ok(())
        }
    }

    /// The openings of `title`, or the object itself if it has none.
    pub(super) fn list_title_units(&self, title: &str, head: Option<&Head>) -> Vec<UnitExtent> {
        let key = Key::from_name(title);
        let titles = &self.coordinator.titles;
        let openings: Vec<_> =
            titles.list_openings(key).into_iter().map(UnitExtent::Opening).collect();
        if !openings.is_empty()
            || titles.get_summary(key).is_some_and(|title| title.kind != TitleKind::File)
        {
            return openings;
        }
        let length = head
            .and_then(|head| head.length)
            .or_else(|| Some(self.store.get_name_and_length(key)?.1));
        let origin = self.config.routes().find_by_name(title).map_or(0, |route| route.index);
        Vec::from_iter(length.map(|it| self.coordinator.build_standalone_extent(key, it, origin)))
    }

    /// Reserves and claims the bytes of `extents`. Fails above half of the unit capacity.
    fn claim_units(&self, title: &str, extents: &[UnitExtent]) -> Result<(), String> {
        let bytes = extents.iter().map(|extent| extent.to_unit().size).fold(0, u64::saturating_add);
        let mut pins = self.by_title.lock();
        let other_bytes =
            self.sum_reserved_bytes(&pins) - pins.get(title).map_or(0, |pin| pin.bytes);
        let free_bytes = (self.coordinator.capacity() / 2).saturating_sub(other_bytes);
        if bytes > free_bytes {
            return Err(PinCapacityExceeded { required_bytes: bytes, free_bytes }.to_string());
        }
        let Some(pin) = pins.get_mut(title) else { return Ok(()) };
        (pin.units, pin.bytes) = (extents.len(), bytes);
        let claims: Vec<_> = extents.iter().flat_map(UnitExtent::list_claims).collect();
        self.protect_claims(compute_claimant_id(title), &claims);
        self.coordinator.reserve_bytes(other_bytes + bytes);
        Ok(())
    }

    /// Changes the reservation of a warm list's title from `old` to `new` bytes.
    pub(super) fn resize_reservation(&self, old: u64, new: u64) -> Result<(), PinCapacityExceeded> {
        let pins = self.by_title.lock();
        let other_bytes = self.sum_reserved_bytes(&pins) - old;
        let free_bytes = (self.coordinator.capacity() / 2).saturating_sub(other_bytes);
        if new > old.max(free_bytes) {
            return Err(PinCapacityExceeded { required_bytes: new, free_bytes });
        }
        if new != old {
            self.warm_list_bytes.store(self.warm_list_bytes.load(Relaxed) - old + new, Relaxed);
            self.coordinator.reserve_bytes(other_bytes + new);
        }
        Ok(())
    }

    pub(super) fn protect_claims(&self, claimant: u64, claims: &[(Key, Span)]) {
        self.store.set_claims(claimant, claims);
        self.store.schedule_claimed_writes(claims);
    }

    fn sum_reserved_bytes(&self, pins: &BTreeMap<String, PinState>) -> u64 {
        pins.values().map(|pin| pin.bytes).sum::<u64>() + self.warm_list_bytes.load(Relaxed)
    }
}
