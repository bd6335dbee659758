//! Checks that the reference documentation matches the `closer` binary.

use std::collections::BTreeSet;

use crate::harness::*;

#[test]
fn metrics_reference_lists_every_family_with_type_and_labels() {
    let origin = Origin::start();
    let metrics = Setup::new(&origin.url()).start().scrape_metrics();
    let rows = include_str!("../../docs/reference/metrics.md")
        .lines()
        .filter(|row| row.starts_with("| `closer_"));
    let rows: Vec<Vec<_>> =
        rows.map(|row| row.split('|').map(str::trim).skip(1).collect()).collect();

    let listed = rows.iter().map(|row| format!("{} {}", row[0].trim_matches('`'), row[1]));
    let served = metrics.text().lines().filter_map(|line| line.strip_prefix("# TYPE "));
    assert_eq!(listed.collect::<BTreeSet<_>>(), served.map(String::from).collect());

    for (name, labels) in metrics.text().lines().filter_map(|line| line.split_once('{')) {
        let Some(row) = rows.iter().find(|row| name.starts_with(row[0].trim_matches('`'))) else {
            continue;
        };
        let labels = labels.split('}').next().unwrap().split(',');
        for (label, value) in labels.filter_map(|pair| pair.split_once('=')) {
            let value = format!("`{}`", value.trim_matches('"'));
            let is_documented = row[2].contains(&format!("`{label}`"))
                && include_str!("../../docs/reference/metrics.md").contains(&value);
            assert!(is_documented || label == "le", "{name} has {label}={value}");
        }
    }
}
