//! Exports and imports unit metadata, for siblings and across restarts.

use std::sync::Arc;

use super::UnitCoordinator;
use crate::catalog::{Title, UnitDescriptions};
use crate::policy::UnitId;
use crate::util::cooperative_yield;

/// The metadata of the units `ids`, in about `limit` bytes. `standalone_name` returns the name of
/// a unit that no title describes.
pub(crate) fn describe_units(
    coordinator: &UnitCoordinator,
    ids: &[UnitId],
    limit: usize,
    now: u64,
    standalone_name: impl Fn(UnitId) -> Option<Arc<str>>,
) -> UnitDescriptions {
    let (mut titles, mut standalone_names) = (Vec::new(), Vec::new());
    let (mut seen, mut title_bytes, mut name_bytes) = (foldhash::HashSet::default(), 0, 0);
    for &id in cooperative_yield::iter_with_yields(ids) {
        let catalog = coordinator.titles.read();
        let is_standalone = catalog.get_opening(id).is_none();
        if title_bytes < limit / 2 {
            for (title, size) in
                catalog.list_titles_for_unit(id).filter(|(t, _)| seen.insert(t.key()))
            {
                title_bytes += size;
                titles.push(title.clone());
            }
        }
        drop(catalog);
        if let Some(name) =
            (is_standalone && name_bytes < limit / 4).then(|| standalone_name(id)).flatten()
        {
            name_bytes += name.len() + 4;
            standalone_names.extend((name_bytes < limit / 4).then_some(name));
        }
    }
    UnitDescriptions { now, titles, standalone_names }
}

/// Imports `descriptions` from a sibling or from before a restart.
pub(crate) fn import_descriptions(
    coordinator: &UnitCoordinator,
    descriptions: UnitDescriptions,
    now: u64,
) {
    for mut title in descriptions.titles.into_iter().filter(Title::is_valid) {
        cooperative_yield::yield_if_due();
        title.convert_timestamps(descriptions.now, now);
        coordinator.insert_title(title);
    }
    for name in cooperative_yield::iter_with_yields(descriptions.standalone_names) {
        coordinator.titles.record_standalone_name(name);
    }
}
