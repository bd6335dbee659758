//! Every released metric exists in the current build, with the same type, labels and label values.

use std::collections::BTreeSet;

use crate::assert_names_preserved;
use crate::builds::read_released_file;
use crate::harness::*;

#[test]
fn preserves_released_metric_types_and_labels() {
    let manual = read_released_file("docs/metrics.md");
    let rows = manual.lines().filter(|line| line.starts_with("| `closer_"));
    let documented_names = Vec::from_iter(rows.filter_map(|row| row.split('`').nth(1)));
    assert!(documented_names.contains(&"closer_origin_up"), "{documented_names:?}");

    assert_names_preserved("closer_requests_total source=\"sibling\"", |build| {
        let origin = Origin::start();
        let cluster = Cluster::start(2, &build.to_setup(&origin));
        let title = Title::new("/film", 9000).publish(&origin);
        for node in cluster.iter() {
            title.start_playback(&mut node.connect());
        }
        cluster.replan();
        origin.stop_listening();
        cluster[0].get("/unreachable.m4s").assert_gateway_error();

        let pages: Vec<_> = cluster.iter().map(Node::scrape_metrics).collect();
        for name in &documented_names {
            assert!(pages[0].text().contains(&format!("# TYPE {name} ")), "{build:?} lacks {name}");
        }
        pages.iter().flat_map(|page| page.text().lines()).flat_map(parse_metric_names).collect()
    });
}

/// Parses `line` into a metric family's type, or into the series name paired with each label.
fn parse_metric_names(line: &str) -> BTreeSet<String> {
    if line.starts_with('#') {
        return line.strip_prefix("# TYPE ").map(String::from).into_iter().collect();
    }
    let series = line.rsplit_once(' ').map_or(line, |(series, _)| series);
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    let labels = labels.trim_end_matches('}').split(',');
    // The value of the `version` label changes with every release.
    let labels = labels.map(|label| if label.starts_with("version=") { "version" } else { label });
    labels.map(|label| format!("{name} {label}")).collect()
}
