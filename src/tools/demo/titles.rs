//! The demo's titles and their popularity.

const ADJECTIVES: [&str; 20] = [
    "amber", "broken", "copper", "distant", "electric", "frozen", "golden", "hidden", "iron",
    "last", "midnight", "northern", "open", "painted", "quiet", "restless", "silver", "tall",
    "velvet", "wild",
];
const NOUNS: [&str; 15] = [
    "harbour", "orchard", "signal", "canyon", "lantern", "meadow", "voyage", "glacier", "market",
    "island", "circuit", "river", "summit", "garden", "bridge",
];
pub(super) const TITLE_COUNT: usize = ADJECTIVES.len() * NOUNS.len();
/// The title of rank `r` is requested in proportion to `r^-ZIPF_EXPONENT`.
const ZIPF_EXPONENT: f64 = 0.9;

/// The name of the title at `rank`, where 0 is the most popular.
pub(super) fn format_title_name(rank: usize) -> String {
    let (round, index) = (rank / ADJECTIVES.len(), rank % ADJECTIVES.len());
    format!("{}-{}", ADJECTIVES[index], NOUNS[(round + index) % NOUNS.len()])
}

pub(super) fn is_title_name(name: &str) -> bool {
    name.split_once('-').is_some_and(|(a, noun)| ADJECTIVES.contains(&a) && NOUNS.contains(&noun))
}

pub(super) fn format_path(rank: usize, file: &str) -> String {
    format!("/titles/{}/{file}", format_title_name(rank))
}

/// A Zipf distribution over title ranks.
pub(super) struct ZipfDemand {
    cumulative: Vec<f64>,
}

impl ZipfDemand {
    pub fn new() -> Self {
        let cumulative = (1..=TITLE_COUNT).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        Self { cumulative: cumulative.collect() }
    }

    /// Samples the rank of the next viewer's title.
    pub fn sample_rank(&self, random: &mut fastrand::Rng) -> usize {
        let point = random.f64() * self.cumulative[TITLE_COUNT - 1];
        self.cumulative.partition_point(|&sum| sum < point)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn generates_unique_name_for_each_rank() {
        let names: HashSet<String> = (0..TITLE_COUNT).map(format_title_name).collect();
        assert_eq!(names.len(), TITLE_COUNT);
        assert!(names.iter().all(|name| is_title_name(name)) && !is_title_name("amber-nothing"));
    }

    #[test]
    fn samples_every_rank_and_top_decile_more_than_half_the_time() {
        let (demand, mut random) = (ZipfDemand::new(), fastrand::Rng::with_seed(1));
        let mut views = [0; TITLE_COUNT];
        (0..20_000).for_each(|_| views[demand.sample_rank(&mut random)] += 1);
        assert!(views[..TITLE_COUNT / 10].iter().sum::<u32>() > 10_000);
        assert!(!views.contains(&0));
    }
}
