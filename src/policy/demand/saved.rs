//! The on-disk form of the demand model. Any change to it needs a new `PolicySnapshot` variant.

use serde::{Deserialize, Serialize};

use super::forecast::SavedForecast;

use super::{DemandModel, DemandPriors, MovingAverage, TitleProfile, TitleState, TrafficTotals};
use crate::policy::UnitId;
use crate::policy::popularity::{PackedCounts, is_valid_count};

/// The serialized demand model state that all titles share.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedDemandModel {
    forecast: SavedForecast,
    priors: DemandPriors,
    traffic: TrafficTotals,
    segment_bytes: MovingAverage,
    opening_bytes: MovingAverage,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedTitle {
    id: UnitId,
    starts: PackedCounts,
    title: TitleProfile,
}

impl SavedDemandModel {
    /// An upper bound on the serialized size of this state, in bytes.
    pub fn estimate_bytes(&self) -> usize {
        128 + size_of::<SavedForecast>() + self.priors.estimate_saved_bytes()
    }
}

impl DemandModel {
    pub fn save(&self) -> SavedDemandModel {
        SavedDemandModel {
            forecast: self.forecast.save(),
            priors: self.priors.clone(),
            traffic: self.traffic,
            segment_bytes: self.segment_bytes,
            opening_bytes: self.opening_bytes,
        }
    }

    /// The share of session starts of the title at `index`, and its maximum serialized size.
    pub fn estimate_share_and_size(&mut self, index: usize) -> Option<(f64, usize)> {
        let slot = self.titles.get_slot(index)?;
        Some((self.estimate_start_share(slot), 32 + self.titles[slot].title.estimate_saved_bytes()))
    }

    pub fn save_title(&mut self, index: usize) -> Option<SavedTitle> {
        let slot = self.titles.get_slot(index)?;
        self.estimate_start_share(slot);
        let TitleState { starts, title, .. } = &self.titles[slot];
        Some(SavedTitle { id: self.titles.id(slot), starts: starts.pack(), title: title.clone() })
    }

    /// Restores `saved` and `titles`, sorted by descending views. Skips invalid data.
    pub fn restore(&mut self, saved: SavedDemandModel, titles: Vec<SavedTitle>) {
        let TrafficTotals { starts, requests, views } = saved.traffic;
        let is_size = |mean: &MovingAverage| {
            (1.0..1e30).contains(&mean.value) && is_valid_count(mean.count as f32)
                || *mean == MovingAverage::default()
        };
        if ![starts, requests, views].into_iter().all(is_valid_count)
            || ![saved.segment_bytes, saved.opening_bytes].iter().all(is_size)
            || !saved.forecast.is_valid()
            || !saved.priors.is_valid()
        {
            return;
        }
        self.forecast.restore(&saved.forecast);
        (self.priors, self.traffic) = (saved.priors, saved.traffic);
        (self.segment_bytes, self.opening_bytes) = (saved.segment_bytes, saved.opening_bytes);
        for SavedTitle { id, starts: counts, title } in titles.into_iter().take(self.max_titles) {
            if title.is_valid() && self.titles.find(id).is_none() {
                let starts = self.forecast.restore_starts(counts);
                self.insert_title(id, starts, title);
            }
        }
    }
}
