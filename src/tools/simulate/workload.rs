//! Seeded, built-in request streams. They replace traces that cannot be redistributed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use clap::ValueEnum;
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::model::DEFAULT_UNIT_BYTES;
use super::{LinkDelays, SimulatedRequest};
use crate::placement;
use crate::policy::{Unit, UnitId};

const MB: f64 = 1e6;
/// The cluster's request rate. It has an effect only if the planning window is a duration.
const REQUESTS_PER_SECOND: f64 = 100.0;
/// The (share of views, bit rate relative to HD) of HD, SD and UHD, from the paper's section 5.7.
pub(super) const QUALITIES: [(f64, f64); 3] =
    [(0.57, 1.0), (0.21, 8.33 / 50.0), (0.22, 116.0 / 50.0)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum WorkloadShape {
    /// 3,000 titles of one size, with Zipf 0.8 popularity
    Zipf,
    /// 3,000 titles of 10-20 MB, with steady popularity like the paper's Netflix trace
    Netflix,
    /// 1,420 titles of up to 260 MB, very skewed, that rise and fade like its YouTube trace
    Youtube,
    /// netflix, where nine requests in ten repeat the one before
    Correlated,
    /// netflix, in three qualities
    Abr,
    /// Short-lived titles of 2-60 MB, half of them seen once, with flash crowds
    Churn,
}

impl WorkloadShape {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Workload {
    pub shape: WorkloadShape,
    pub requests: u64,
    pub seed: u64,
    /// The size in bytes of each `zipf` title.
    pub size: u64,
    /// The probability that a request repeats the previous one (ρ in the paper's section 5.4).
    pub correlation: f64,
    /// Whether each title has three renditions, one for each entry of `QUALITIES`.
    pub abr: bool,
    /// Whether the popularity of `youtube` titles is constant over time.
    pub steady: bool,
    /// The number of origins, over which titles are distributed uniformly.
    pub origins: u8,
}

impl Workload {
    pub fn new(shape: WorkloadShape, requests: u64) -> Self {
        Self {
            shape,
            requests,
            seed: 1,
            size: DEFAULT_UNIT_BYTES,
            correlation: if shape == WorkloadShape::Correlated { 0.9 } else { 0.0 },
            abr: shape == WorkloadShape::Abr,
            steady: false,
            origins: 1,
        }
    }

    /// Scales the HD delays in `origins` for each quality. `Unit::origin` indexes the result.
    pub fn build_delays(&self, origins: &[LinkDelays]) -> Vec<LinkDelays> {
        let at_rate = |&(_, rate): &(f64, f64)| {
            origins
                .iter()
                .map(move |hd| LinkDelays { sibling: hd.sibling * rate, origin: hd.origin * rate })
        };
        QUALITIES[..if self.abr { 3 } else { 1 }].iter().flat_map(at_rate).collect()
    }

    /// The titles with their overall popularity, most popular first. Empty for `churn`.
    fn build_catalog(&self) -> Vec<(Unit, f64)> {
        let (titles, shift, exponent) = match self.shape {
            WorkloadShape::Zipf => (3000, 0.0, 0.8),
            WorkloadShape::Netflix | WorkloadShape::Correlated | WorkloadShape::Abr => {
                (3000, 110.0, 2.0)
            }
            WorkloadShape::Youtube => (1420, 2.0, 1.5),
            WorkloadShape::Churn => (0, 0.0, 0.0),
        };
        (1..=titles)
            .map(|k| (self.build_title(k), libm::pow(k as f64 + shift, -exponent)))
            .collect()
    }

    /// Converts the catalog to `placement::Unit` values for the planner.
    pub(super) fn build_placement_units(&self) -> Vec<placement::Unit> {
        let unit = |(unit, views): (Unit, f64)| placement::Unit::new(unit.id.0, views, unit.size);
        self.build_catalog().into_iter().map(unit).collect()
    }

    fn build_title(&self, number: u64) -> Unit {
        let id = xxh3_64_with_seed(&number.to_le_bytes(), self.seed);
        let mut random = Rng::with_seed(id);
        let size = match self.shape {
            WorkloadShape::Zipf => self.size,
            WorkloadShape::Netflix | WorkloadShape::Correlated | WorkloadShape::Abr => {
                random.u64(10_000_000..=20_000_000)
            }
            // The watch time in minutes has mean 2.4 and maximum 13. One minute is 20 MB.
            WorkloadShape::Youtube => {
                let minutes =
                    1.2 * (sample_exponential(&mut random) + sample_exponential(&mut random));
                (minutes.clamp(0.1, 13.0) * 20.0 * MB) as u64
            }
            WorkloadShape::Churn => (2.0 * libm::pow(30.0, random.f64()) * MB) as u64,
        };
        Unit { id: UnitId(id), size, origin: random.u8(..self.origins.max(1)) }
    }

    /// The index in [`QUALITIES`] for `sample`, a uniform value from 0 to 1.
    pub(super) fn select_quality(mut sample: f64) -> usize {
        let within = |&(share, _): &(f64, f64)| {
            sample -= share;
            sample < 0.0
        };
        QUALITIES.iter().position(within).unwrap_or(0)
    }

    pub(super) fn build_rendition(&self, title: Unit, quality: usize) -> Unit {
        Unit {
            id: UnitId(xxh3_64_with_seed(&[quality as u8], title.id.0)),
            size: ((title.size as f64 * QUALITIES[quality].1) as u64).max(1),
            origin: title.origin + quality as u8 * self.origins,
        }
    }

    pub fn into_requests(self) -> impl Iterator<Item = SimulatedRequest> {
        let mut random = Rng::with_seed(self.seed);
        let mut titles = match self.shape {
            WorkloadShape::Churn => TitleSampler::Churn(ChurnSampler::default()),
            _ => TitleSampler::Catalog(CatalogSampler::new(&self, &mut random)),
        };
        let mut last = None;
        (0..self.requests).map(move |number| {
            let unit = last.filter(|_| random.f64() < self.correlation).unwrap_or_else(|| {
                let title = match &mut titles {
                    TitleSampler::Catalog(sampler) => {
                        sampler.sample_title(number as f64 / self.requests as f64, &mut random)
                    }
                    TitleSampler::Churn(churn) => self.build_title(churn.sample_title(&mut random)),
                };
                if self.abr {
                    self.build_rendition(title, Self::select_quality(random.f64()))
                } else {
                    title
                }
            });
            last = Some(unit);
            let node = random.u32(..).into();
            SimulatedRequest::from_view(unit, node, number as f64 / REQUESTS_PER_SECOND)
        })
    }
}

enum TitleSampler {
    Catalog(CatalogSampler),
    Churn(ChurnSampler),
}

/// Samples titles from a fixed catalog.
struct CatalogSampler {
    catalog: Vec<(Unit, f64)>,
    /// Each title's release time, as a fraction of the run. Empty if popularity is steady.
    release_times: Vec<f64>,
    cumulative: Vec<f64>,
    valid_until: f64,
}

impl CatalogSampler {
    fn new(workload: &Workload, random: &mut Rng) -> Self {
        let catalog = workload.build_catalog();
        let drifting = workload.shape == WorkloadShape::Youtube && !workload.steady;
        let times = catalog.iter().filter(|_| drifting).map(|_| 1.3 * random.f64() - 0.5);
        Self { release_times: times.collect(), catalog, cumulative: Vec::new(), valid_until: 0.0 }
    }

    fn sample_title(&mut self, now: f64, random: &mut Rng) -> Unit {
        if now >= self.valid_until {
            self.valid_until = now + 0.001;
            let age = |title: usize| self.release_times.get(title).map(|time| now - time);
            let age_factor = |title| match age(title) {
                None => 1.0,
                Some(..0.0) => 0.0,
                Some(age) => 1.0 / (1.0 + 10.0 * age),
            };
            let sums = self.catalog.iter().enumerate().scan(0.0, |sum, (title, (_, weight))| {
                *sum += weight * age_factor(title);
                Some(*sum)
            });
            self.cumulative = sums.collect();
        }
        let last = self.cumulative.len() - 1;
        let sample = random.f64() * self.cumulative[last];
        self.catalog[self.cumulative.partition_point(|&sum| sum <= sample).min(last)].0
    }
}

/// A shot noise model: titles appear at a constant rate, and each is viewed over a short lifetime.
#[derive(Default)]
struct ChurnSampler {
    /// The number of titles created so far, which is also the clock.
    title_count: u64,
    /// Each active title's next view: (time as bits, title, remaining views, lifetime as bits).
    upcoming: BinaryHeap<Reverse<(u64, u64, u32, u64)>>,
}

impl ChurnSampler {
    fn sample_title(&mut self, random: &mut Rng) -> u64 {
        loop {
            let now = self.title_count as f64;
            if let Some(&Reverse((time, title, view_count, lifetime))) = self.upcoming.peek()
                && f64::from_bits(time) <= now
            {
                self.upcoming.pop();
                let [time, lifetime] = [time, lifetime].map(f64::from_bits);
                self.schedule_next_view(time, title, view_count - 1, lifetime, random);
                return title;
            }
            self.title_count += 1;
            // View counts follow a Pareto distribution, in which half of the titles get one view.
            let ordinary = ((1.0 / (1.0 - random.f64())).min(5000.0) as u32, 300.0, 100.0);
            let spike = (random.u32(2000..10_000), 20.0, 10.0);
            let (views, min_lifetime, range) =
                if random.u32(..4000) == 0 { spike } else { ordinary };
            let lifetime = min_lifetime * libm::pow(range, random.f64());
            self.schedule_next_view(now, self.title_count, views, lifetime, random);
        }
    }

    /// Schedules the first of `view_count` views, each with exponential delay of mean `lifetime`.
    fn schedule_next_view(
        &mut self,
        now: f64,
        title: u64,
        view_count: u32,
        lifetime: f64,
        random: &mut Rng,
    ) {
        if view_count > 0 {
            let time = now + sample_exponential(random) * lifetime / f64::from(view_count);
            self.upcoming.push(Reverse((time.to_bits(), title, view_count, lifetime.to_bits())));
        }
    }
}

fn sample_exponential(random: &mut Rng) -> f64 {
    -libm::log(1.0 - random.f64())
}
