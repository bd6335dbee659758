//! Parses and validates the flag values of `plan` and `simulate`.

use std::ops::RangeInclusive;

use anyhow::ensure;

use crate::tools::simulate::LinkDelays;
use crate::util::quantity::parse_size;

pub(super) fn parse_capacity(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes > 0, "the capacity must be above 0; give a size like 2GB");
    Ok(bytes)
}

pub(super) fn validate_delays(sibling: f64, origin: f64) -> anyhow::Result<LinkDelays> {
    ensure!(
        sibling < origin,
        "the sibling delay ({sibling} s) must be less than the origin delay ({origin} s); \
         lower --sibling-delay or raise --origin-delay"
    );
    Ok(LinkDelays { sibling, origin })
}

pub(super) fn build_range_parser(
    range: RangeInclusive<f64>,
) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

pub(super) fn dedup_values<T: Clone + PartialEq>(values: &[T]) -> Vec<T> {
    let first_indexes =
        (0..values.len()).filter(|&index| !values[..index].contains(&values[index]));
    first_indexes.map(|index| values[index].clone()).collect()
}
