//! An offline lower bound on the mean delay of any cluster that fetches on demand.
//!
//! The nodes are pooled into one cache and sibling hits cost 0. On equal sizes and one origin,
//! Belady's rule is then the exact optimum. Otherwise the optimum is NP-hard, and the bound is the
//! higher of two relaxations. In playback sessions only starts are delayed, and a segment fetched
//! by any other request is assumed to stay cached, at no cost, until its next start.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{ClusterSetup, SimulatedRequest};
use crate::policy::{PlaybackStep, Unit, UnitId};

/// The maximum request count. Each request uses 4 bytes, and 16 more while the bound is computed.
pub(crate) const MAX_BOUND_REQUESTS: usize = 50_000_000;

#[derive(Default)]
pub(super) struct BeladyBound {
    /// Each unit's index. `None` if its last request began no session; the next gets a new index.
    unit_indices: HashMap<UnitId, Option<u32>>,
    /// By unit index, whether the first session has no delay because the unit was already fetched.
    is_preloaded: Vec<bool>,
    /// The number of requests, including those that do not start a session.
    request_count: usize,
    /// Each unit, with the minimum size among its requests.
    units: Vec<Unit>,
    requests: Vec<u32>,
    exceeds_limit: bool,
}

impl BeladyBound {
    pub fn record_requests(&mut self, requests: &[SimulatedRequest]) {
        self.request_count += requests.len();
        if self.exceeds_limit || self.request_count > MAX_BOUND_REQUESTS {
            *self = Self { exceeds_limit: true, ..Self::default() };
            return;
        }
        for &SimulatedRequest { object: unit, step, position, .. } in requests {
            // The remaining segments of an opening may have been prefetched.
            if step != PlaybackStep::Start
                || position.is_some_and(|at| at.is_in_opening() && at.position > 0)
            {
                self.unit_indices.insert(unit.id, None);
            }
            if step != PlaybackStep::Start {
                continue;
            }
            let previous = self.unit_indices.get(&unit.id).copied();
            let unit_index = previous.flatten().unwrap_or_else(|| {
                let unit_index = self.units.len() as u32;
                self.units.push(unit);
                self.is_preloaded.push(previous.is_some());
                self.unit_indices.insert(unit.id, Some(unit_index));
                unit_index
            });
            let recorded = &mut self.units[unit_index as usize];
            *recorded = Unit { size: recorded.size.min(unit.size), ..*recorded };
            self.requests.push(unit_index);
        }
    }

    /// The lower bound on mean delay. `None` with no session starts or over `MAX_BOUND_REQUESTS`.
    pub fn compute_bound(&self, setup: &ClusterSetup) -> Option<f64> {
        let delays: Vec<f64> =
            self.units.iter().map(|&unit| setup.get_delays(unit).origin).collect();
        let min_delay = delays.iter().copied().reduce(f64::min)?;
        let next = self.compute_next_uses();
        let first_delays =
            delays.iter().zip(&self.is_preloaded).filter(|(_, is_preloaded)| !**is_preloaded);
        let unavoidable: f64 = first_delays.map(|(delay, _)| delay).sum();
        let repeat_misses =
            self.count_belady_misses(&next, self.compute_max_units(setup)) - self.units.len();
        let avoidable = (repeat_misses as f64 * min_delay)
            .max(self.compute_volume_bound(&next, &delays, setup));
        Some((unavoidable + avoidable) / self.requests.len() as f64)
    }

    /// For each request, the index of the next request for its unit, or `u32::MAX` if none.
    fn compute_next_uses(&self) -> Vec<u32> {
        let mut upcoming = vec![u32::MAX; self.units.len()];
        let mut next = vec![0; self.requests.len()];
        for (at, &unit) in self.requests.iter().enumerate().rev() {
            next[at] = std::mem::replace(&mut upcoming[unit as usize], at as u32);
        }
        next
    }

    /// An upper bound on the number of units cached simultaneously.
    fn compute_max_units(&self, setup: &ClusterSetup) -> usize {
        let mut sizes: Vec<u64> = self.units.iter().map(|unit| unit.size).collect();
        sizes.sort_unstable();
        let count_fitting = |mut free: u64| {
            let fits = |size: &&u64| free.checked_sub(**size).map(|rest| free = rest).is_some();
            sizes.iter().take_while(fits).count()
        };
        let by_node = setup.capacities.iter().map(|&bytes| count_fitting(bytes)).sum();
        count_fitting(setup.capacities.iter().sum()).min(by_node)
    }

    /// Counts the misses of Belady's algorithm in a cache of `capacity` units, with bypass.
    fn count_belady_misses(&self, next: &[u32], capacity: usize) -> usize {
        let mut next_uses = BTreeSet::new();
        let mut misses = 0;
        for (at, &next) in (0..).zip(next) {
            misses += usize::from(!next_uses.remove(&at));
            if next != u32::MAX {
                next_uses.insert(next);
            }
            if next_uses.len() > capacity {
                next_uses.pop_last();
            }
        }
        misses
    }

    /// The delay of repeat requests if the capacity limit applied only on average over the run. A
    /// hit costs its size times its reuse distance, and the cheapest hits are chosen.
    fn compute_volume_bound(&self, next: &[u32], delays: &[f64], setup: &ClusterSetup) -> f64 {
        let max_capacity = setup.capacities.iter().copied().max().unwrap_or(0);
        let (mut hits, mut miss_delay) = (Vec::new(), 0.0);
        for ((at, &next), &unit) in (0..).zip(next).zip(&self.requests) {
            let (size, delay) = (self.units[unit as usize].size, delays[unit as usize]);
            match next {
                u32::MAX => {}
                _ if size > max_capacity => miss_delay += delay,
                _ => hits.push(((size as f64 * f64::from(next - at) / delay) as f32, unit)),
            }
        }
        hits.sort_unstable_by_key(|&(cost, unit)| (cost.to_bits(), unit));
        let mut volume = setup.capacities.iter().sum::<u64>() as f64 * next.len() as f64;
        for (cost, unit) in hits {
            if volume <= 0.0 {
                miss_delay += delays[unit as usize];
            }
            volume -= f64::from(cost) * delays[unit as usize];
        }
        miss_delay
    }
}
