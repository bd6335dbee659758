//! The titles that an operator has pinned, which are outside the placement policy.

use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::coordinator::SharedCatalog;
use crate::http::Key;
use crate::policy::UnitId;
use crate::tasks::pins::PinRegistry;
use crate::util::clock;

#[derive(Serialize, Deserialize)]
pub(crate) struct PinStatus {
    pub title: String,
    pub seconds_left: u64,
    /// Why this node has not cached the title completely.
    pub error: Option<String>,
}

pub(super) fn list_pins(pins: &PinRegistry) -> Vec<PinStatus> {
    let pins = pins.list_active_pins().into_iter();
    pins.map(|(title, pin)| PinStatus {
        title,
        seconds_left: compute_remaining_time(pin.until).as_secs(),
        error: pin.error,
    })
    .collect()
}

/// The units that this node has pinned, each with its remaining time.
pub(super) fn list_pinned_units(
    pins: &PinRegistry,
    catalog: &SharedCatalog,
) -> HashMap<UnitId, Duration> {
    let mut units = HashMap::default();
    for (title, pin) in
        pins.list_active_pins().iter().filter(|(_, pin)| pin.units > 0 && pin.error.is_none())
    {
        let key = Key::from_name(title);
        let openings: Vec<_> =
            catalog.list_openings(key).iter().map(|opening| opening.id).collect();
        let standalone = openings.is_empty().then_some(UnitId(key.0));
        units.extend(
            openings
                .into_iter()
                .chain(standalone)
                .map(|id| (id, compute_remaining_time(pin.until))),
        );
    }
    units
}

fn compute_remaining_time(until: u64) -> Duration {
    Duration::from_secs(until.saturating_sub(clock::now()).div_ceil(1000))
}
