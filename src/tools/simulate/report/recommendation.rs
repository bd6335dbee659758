//! The capacity recommendation of a sizing run, as text.

use crate::tools::simulate::SimulatedPolicy;
use crate::tools::simulate::comparison::SetupTrial;
use crate::util::quantity::format_size;

/// The minimum backhaul saving, as a percentage of requested bytes, to justify doubling capacity.
const MIN_GAIN_PER_DOUBLING_PERCENT: f64 = 3.0;

/// Recommends a capacity for `Adaptive`, from `trials` that differ from the first only in capacity.
pub(super) fn recommend_capacity(trials: &[SetupTrial]) -> Option<String> {
    let first = trials.first()?;
    let adaptive = first.outcomes.iter().position(|it| it.policy == SimulatedPolicy::Adaptive)?;
    let is_comparable = |trial: &&SetupTrial| {
        let (this, that) = (&trial.setup, &first.setup);
        this.capacities.len() == that.capacities.len()
            && this.window == that.window
            && this.delays[0].sibling == that.delays[0].sibling
    };
    let capacity = |trial: &SetupTrial| trial.setup.capacities.iter().sum::<u64>();
    let mut sizes: Vec<_> = trials.iter().filter(is_comparable).collect();
    sizes.sort_by_key(|trial| capacity(trial));
    sizes.dedup_by_key(|trial| capacity(trial));
    let shares =
        sizes.iter().map(|it| (capacity(it), it.outcomes[adaptive].totals.backhaul_percent()));
    let shares: Vec<_> = shares.collect();
    let index = find_sufficient_capacity(&shares);
    let outcome = &sizes[index].outcomes[adaptive];
    let totals = &outcome.totals;
    if totals.requested_bytes == 0 {
        return None;
    }

    let share = totals.backhaul_percent();
    let mut text = format!(
        "With {}, the origin sends {} where it would send {} with no cache: {:.0}% {}.",
        sizes[index].setup.format_nodes(),
        format_size(totals.fetched_bytes().origin),
        format_size(totals.requested_bytes),
        (100.0 - share).abs(),
        if share > 100.0 { "more" } else { "less" },
    );
    let peaks = [outcome.peak, outcome.peak_without_cache].map(|it| it.megabits_per_second());
    if let [Some(with), Some(without)] = peaks {
        text += &format!("\nPeak origin bandwidth is {with:.1} Mbit/s, against {without:.1}.");
    }
    let cold = totals.to_percent_of_starts(totals.starts_by_source.origin);
    text += &format!("\n{cold:.0}% of starts wait for the origin.\n");
    let last = sizes.len() - 1;
    let gain = |from: usize| shares[from].1 - shares[last].1;
    text += &match index {
        _ if last == 0 => {
            "For a capacity recommendation, give --capacity several sizes.".to_owned()
        }
        _ if index == last => format!(
            "More disk still helps: the last step saved the origin another {:.1}% of the viewers' \
             bytes. Try larger sizes.",
            gain(last - 1)
        ),
        _ => format!(
            "Of the sizes tried, this capacity is recommended: {} would save the origin only \
             another {:.1}% of the viewers' bytes.",
            sizes[last].setup.format_nodes(),
            gain(index).max(0.0)
        ),
    };
    Some(text)
}

/// The index of the first (capacity, backhaul per cent) in `shares`, by ascending capacity, that no
/// later entry improves by `MIN_GAIN_PER_DOUBLING_PERCENT` per doubling.
fn find_sufficient_capacity(shares: &[(u64, f64)]) -> usize {
    let is_sufficient = |index: &usize| {
        let (capacity, share) = shares[*index];
        shares[index + 1..].iter().all(|(larger, lower_share)| {
            share - lower_share
                < MIN_GAIN_PER_DOUBLING_PERCENT * (*larger as f64 / capacity as f64).log2()
        })
    };
    (0..shares.len()).find(is_sufficient).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::find_sufficient_capacity;

    #[test]
    fn selects_smallest_capacity_with_gain_per_doubling_below_threshold() {
        assert_eq!(find_sufficient_capacity(&[(1, 80.0)]), 0);
        assert_eq!(find_sufficient_capacity(&[(1, 80.0), (2, 50.0), (4, 48.0), (8, 47.0)]), 1);
        assert_eq!(find_sufficient_capacity(&[(1, 80.0), (2, 70.0), (4, 60.0)]), 2);
        // A small gain at 2× capacity does not end the search if 4× capacity has a large gain.
        assert_eq!(find_sufficient_capacity(&[(1, 80.0), (2, 79.0), (4, 30.0), (64, 20.0)]), 2);
    }
}
