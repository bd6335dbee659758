//! Counters of the titles with the most traffic, for the current and the previous week.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{CounterDelta, TitleCounters, WEEK_SECONDS};
use crate::auth::privacy::secrets;
use crate::coordinator::SharedCatalog;
use crate::http::Key;
use crate::policy::UnitId;
use crate::policy::popularity::{SlotIndex, SlotTable};
use crate::route::RoutedRequest;
use crate::util::cooperative_yield;
use crate::util::per_thread::BatchedMutex;
use crate::util::text::truncate_text;

/// The maximum title count. At the limit, an insert evicts a title with a low byte count.
const MAX_TITLES: usize = 20_000;
const MAX_NAME_BYTES: usize = 512;
/// Time from the preceding Monday 00:00 UTC to the Unix epoch.
const EPOCH_WEEK_OFFSET_SECONDS: u64 = 3 * 86_400;

pub(crate) struct TitleStats {
    table: BatchedMutex<TitleStatsTable, (TitleName, CounterDelta)>,
    catalog: Arc<SharedCatalog>,
}

/// The title that a request is attributed to.
#[derive(Clone)]
pub(crate) struct TitleName {
    key: Key,
    /// The title's name; `None` if the catalog has it, so that a cache hit needs no lookup.
    name: Option<Arc<str>>,
}

/// A handle through which a response body adds its bytes to one title's counters.
pub(crate) struct TitleStatsHandle(Arc<TitleStats>, TitleName);

struct TitleStatsTable {
    titles: SlotTable<TitleStatsEntry>,
    period: StatsPeriod,
}

/// The period that the counters cover. Persisted to disk with each [`TitleStatsEntry`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StatsPeriod {
    /// The earliest time that the counters may cover.
    since: u64,
    week: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TitleStatsEntry {
    name: Arc<str>,
    this_week: TitleCounters,
    last_week: TitleCounters,
}

impl TitleName {
    /// `title` is the catalog's title key for `request`.
    pub fn from_request(request: &RoutedRequest, title: Key) -> Self {
        Self { key: title, name: (title == request.key()).then(|| request.name().clone()) }
    }

    pub fn from_name(name: &str) -> Self {
        Self { key: Key::from_name(name), name: Some(name.into()) }
    }

    /// The name without secrets, truncated. `None` if the catalog has since evicted the title.
    fn resolve_display_name(&self, catalog: &SharedCatalog) -> Option<Arc<str>> {
        let name = self.name.clone().or_else(|| Some(catalog.get_summary(self.key)?.name))?;
        let display_name = secrets::remove_secrets(&name);
        let display_name = truncate_text(&display_name, MAX_NAME_BYTES);
        Some(if display_name == &*name { name.clone() } else { display_name.into() })
    }
}

impl TitleStatsHandle {
    pub fn add(&self, delta: CounterDelta) {
        self.0.add(self.1.clone(), delta);
    }
}

impl TitleStats {
    pub fn new(catalog: Arc<SharedCatalog>, now: u64) -> Self {
        let table = TitleStatsTable {
            titles: SlotTable::default(),
            period: StatsPeriod { since: now, week: to_week_number(now) },
        };
        let names = catalog.clone();
        let apply = move |table: &mut TitleStatsTable, deltas: &[(TitleName, CounterDelta)]| {
            for (title, delta) in deltas {
                if let Some(slot) = table.find_or_insert_title(title, &names) {
                    table.titles[slot].this_week.apply_delta(delta);
                }
            }
        };
        Self { table: BatchedMutex::new(table, apply), catalog }
    }

    pub fn add(&self, title: TitleName, delta: CounterDelta) {
        self.table.push_event((title, delta));
    }

    pub fn create_handle(self: &Arc<Self>, title: TitleName) -> TitleStatsHandle {
        TitleStatsHandle(self.clone(), title)
    }

    pub fn get_display_name(&self, title: &TitleName) -> Option<Arc<str>> {
        title.resolve_display_name(&self.catalog)
    }

    /// In a new week, moves `this_week` to `last_week`. Returns the start time of the counters.
    pub fn rotate_weeks(&self, now: u64) -> u64 {
        let mut table = self.table.lock();
        let (previous_week, week) = (table.period.week, to_week_number(now));
        if week > previous_week {
            for slot in Vec::from_iter(table.slots()) {
                let entry = &mut table.titles[slot];
                let ended = std::mem::take(&mut entry.this_week);
                entry.last_week =
                    if week == previous_week + 1 { ended } else { TitleCounters::default() };
                if entry.last_week == TitleCounters::default() {
                    let id = table.titles.id(slot);
                    table.titles.remove(id);
                }
            }
            let monday = ((week - 1) * WEEK_SECONDS).saturating_sub(EPOCH_WEEK_OFFSET_SECONDS);
            table.period.since = table.period.since.max(monday);
        }
        // If the clock moves back across a week boundary, do not rotate that week twice.
        if week + 1 != previous_week {
            table.period.week = week;
        }
        table.period.since
    }

    /// Merges into each title the counters of objects that were requested before this node parsed
    /// the title's manifest. May block for milliseconds.
    pub fn merge_orphan_entries(&self) {
        for (key, name, _) in cooperative_yield::iter_with_yields(self.measure_titles(|_| 0)) {
            let Some(title) = self.catalog.find_root_manifest(&name, key) else { continue };
            let (mut table, orphan_id) = (self.table.lock(), UnitId(key.0));
            let Some(slot) = table.titles.find(orphan_id) else { continue };
            let TitleStatsEntry { mut this_week, mut last_week, .. } = table.titles[slot].clone();
            table.titles.remove(orphan_id);
            // Each request for the unattributed object was miscounted as a playback start.
            (this_week.starts, last_week.starts) = (0, 0);
            if let Some(slot) =
                table.find_or_insert_title(&TitleName::from_name(&title), &self.catalog)
            {
                table.titles[slot].this_week.merge(&this_week);
                table.titles[slot].last_week.merge(&last_week);
            }
        }
    }

    /// Returns each title's key, name and `measure` value. May block for milliseconds.
    pub fn measure_titles(
        &self,
        measure: impl Fn(&TitleCounters) -> u64,
    ) -> Vec<(Key, Arc<str>, u64)> {
        let table = self.table.lock();
        let measured = |slot| {
            let TitleStatsEntry { name, this_week, last_week } = &table.titles[slot];
            let value = measure(this_week).saturating_add(measure(last_week));
            (Key(table.titles.id(slot).0), name.clone(), value)
        };
        table.slots().map(measured).collect()
    }

    pub fn get(&self, title: Key) -> Option<(Arc<str>, TitleCounters)> {
        let table = self.table.lock();
        let TitleStatsEntry { name, mut this_week, last_week } =
            table.titles[table.titles.find(UnitId(title.0))?].clone();
        this_week.merge(&last_week);
        Some((name, this_week))
    }

    /// Returns the period and all entries, sorted by descending byte count.
    pub(super) fn to_snapshot(&self) -> (StatsPeriod, Vec<TitleStatsEntry>) {
        let table = self.table.lock();
        let (period, mut entries) =
            (table.period, Vec::from_iter(table.slots().map(|slot| table.titles[slot].clone())));
        drop(table);
        entries.sort_by_cached_key(|entry| std::cmp::Reverse(entry.traffic_bytes()));
        (period, entries)
    }

    pub(super) fn restore(&self, period: StatsPeriod, entries: Vec<TitleStatsEntry>) {
        let mut table = self.table.lock();
        table.period = period;
        for entry in entries {
            let id = UnitId(Key::from_name(&entry.name).0);
            if table.titles.find(id).is_none() {
                table.insert(id, entry);
            }
        }
    }
}

impl TitleStatsTable {
    fn slots(&self) -> impl Iterator<Item = SlotIndex> {
        (0..self.titles.slot_count()).filter_map(|index| self.titles.get_slot(index))
    }

    fn find_or_insert_title(
        &mut self,
        title: &TitleName,
        catalog: &SharedCatalog,
    ) -> Option<SlotIndex> {
        self.titles.find(UnitId(title.key.0)).or_else(|| {
            let name = title.resolve_display_name(catalog)?;
            let (id, (this_week, last_week)) =
                (UnitId(Key::from_name(&name).0), Default::default());
            let entry = TitleStatsEntry { name, this_week, last_week };
            Some(self.titles.find(id).unwrap_or_else(|| self.insert(id, entry)))
        })
    }

    fn insert(&mut self, id: UnitId, entry: TitleStatsEntry) -> SlotIndex {
        self.titles.insert(id, entry, MAX_TITLES, |entry| Some(entry.traffic_bytes() as f64))
    }
}

impl TitleStatsEntry {
    fn traffic_bytes(&self) -> u64 {
        let bytes =
            [&self.this_week, &self.last_week].map(|it| it.delivered_bytes.max(it.origin_bytes));
        bytes[0].saturating_add(bytes[1])
    }
}

/// Weeks begin on Monday, in UTC, so all nodes count over the same period.
fn to_week_number(time: u64) -> u64 {
    (time + EPOCH_WEEK_OFFSET_SECONDS) / WEEK_SECONDS
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Catalog;

    /// 2024-01-01 00:00 UTC.
    const MONDAY: u64 = 1_704_067_200;

    fn create_stats() -> TitleStats {
        TitleStats::new(Arc::new(SharedCatalog::new(Catalog::new(1 << 20))), MONDAY + 5)
    }

    fn add_origin_bytes(title_stats: &TitleStats, name: &str, origin_bytes: u64) {
        let delta = CounterDelta { origin_bytes, ..CounterDelta::default() };
        title_stats.add(TitleName::from_name(name), delta);
    }

    fn get_origin_bytes(title_stats: &TitleStats, name: &str) -> Option<u64> {
        Some(title_stats.get(Key::from_name(name))?.1.origin_bytes)
    }

    #[test]
    fn bounds_title_count_without_evicting_high_traffic_titles() {
        let title_stats = create_stats();
        for number in 0..5 * MAX_TITLES {
            add_origin_bytes(&title_stats, &format!("/{number}"), 100);
            add_origin_bytes(&title_stats, &format!("/film-{}", number % 500), 1000);
        }
        assert_eq!(title_stats.measure_titles(|counters| counters.origin_bytes).len(), MAX_TITLES);
        for film in 0..500 {
            assert_eq!(get_origin_bytes(&title_stats, &format!("/film-{film}")), Some(200_000));
        }
    }

    #[test]
    fn merges_names_that_differ_only_in_token_or_truncated_suffix() {
        let title_stats = create_stats();
        for viewer in 0..3 {
            add_origin_bytes(&title_stats, &format!("/a.mpd?token={viewer}"), 1);
            add_origin_bytes(&title_stats, &format!("/{}{viewer}", "é".repeat(MAX_NAME_BYTES)), 1);
        }
        let all = title_stats.measure_titles(|counters| counters.origin_bytes);
        assert!(all.iter().all(|(_, name, bytes)| name.len() <= MAX_NAME_BYTES && *bytes == 3));
        assert_eq!((all.len(), get_origin_bytes(&title_stats, "/a.mpd")), (2, Some(3)));
    }

    #[test]
    fn retains_counters_for_current_and_previous_week() {
        let title_stats = create_stats();
        add_origin_bytes(&title_stats, "/old", 1);
        add_origin_bytes(&title_stats, "/both", 1);
        assert_eq!(title_stats.rotate_weeks(MONDAY + WEEK_SECONDS), MONDAY + 5);
        add_origin_bytes(&title_stats, "/both", 10);
        title_stats.rotate_weeks(MONDAY + WEEK_SECONDS - 1);
        title_stats.rotate_weeks(MONDAY + 2 * WEEK_SECONDS - 1);
        assert_eq!(get_origin_bytes(&title_stats, "/old"), Some(1));
        assert_eq!(get_origin_bytes(&title_stats, "/both"), Some(11));

        assert_eq!(title_stats.rotate_weeks(MONDAY + 2 * WEEK_SECONDS), MONDAY + WEEK_SECONDS);
        assert_eq!(get_origin_bytes(&title_stats, "/old"), None);
        assert_eq!(get_origin_bytes(&title_stats, "/both"), Some(10));
        add_origin_bytes(&title_stats, "/both", 100);
        title_stats.rotate_weeks(MONDAY + 4 * WEEK_SECONDS);
        assert_eq!(get_origin_bytes(&title_stats, "/both"), None);
    }
}
