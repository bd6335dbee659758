//! The status of each route's origin, aggregated over the nodes that responded.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::metrics::OriginStats;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct OriginStatus {
    pub name: String,
    /// The nodes on which the last request to each of the route's servers failed.
    pub down_on: Vec<String>,
    /// Origin response counts by HTTP status class, since each node started.
    pub responses: BTreeMap<String, u64>,
    /// The mean time to first byte of `responses`.
    pub first_byte_seconds: Option<f64>,
    /// The link usage on the node that measures the highest utilization.
    pub link: Option<LinkUsage>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LinkUsage {
    pub capacity_bytes_per_second: u64,
    pub used_share: f64,
}

pub(super) fn merge_origin_stats<'a>(
    nodes: impl Iterator<Item = (&'a String, &'a BTreeMap<String, OriginStats>)>,
) -> Vec<OriginStatus> {
    let mut by_name: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (node, origins) in nodes {
        for (name, stats) in origins {
            by_name.entry(name).or_default().push((node, stats));
        }
    }
    by_name.into_iter().map(|(name, nodes)| OriginStatus::from_node_stats(name, &nodes)).collect()
}

impl OriginStatus {
    fn from_node_stats(name: &str, nodes: &[(&String, &OriginStats)]) -> Self {
        let mut origin = Self { name: name.to_owned(), ..Self::default() };
        for (node, stats) in nodes {
            origin.down_on.extend(stats.is_down.then(|| (*node).clone()));
            for (class, count) in &stats.responses {
                let sum = origin.responses.entry(class.clone()).or_default();
                *sum = sum.saturating_add(*count);
            }
        }
        let total_seconds: f64 = nodes.iter().map(|(_, stats)| stats.first_byte_seconds).sum();
        let count: f64 = origin.responses.values().map(|count| *count as f64).sum();
        origin.first_byte_seconds = (count > 0.0).then(|| total_seconds / count);
        let links = nodes.iter().filter(|(_, it)| it.link_capacity > 0).map(|(_, it)| LinkUsage {
            capacity_bytes_per_second: it.link_capacity,
            used_share: (1.0 - it.link_spare as f64 / it.link_capacity as f64).max(0.0),
        });
        origin.link = links.max_by(|a, b| a.used_share.total_cmp(&b.used_share));
        origin
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_responses_and_reports_peak_link_utilization() {
        let stats = |is_down, success_count, link_capacity, link_spare| OriginStats {
            is_down,
            responses: [("2xx".into(), success_count), ("5xx".into(), 1)].into(),
            first_byte_seconds: 2.0,
            link_capacity,
            link_spare,
        };
        let nodes = [
            ("a", stats(false, 4, 1000, 900)),
            ("b", stats(true, 5, 800, 200)),
            ("c", stats(false, 0, 0, 0)),
        ];
        let nodes = nodes.map(|(node, it)| (node.to_owned(), BTreeMap::from([("vod".into(), it)])));

        let origins = merge_origin_stats(nodes.iter().map(|(node, origins)| (node, origins)));

        let [OriginStatus { down_on, responses, first_byte_seconds, link: Some(link), .. }] =
            &origins[..]
        else {
            panic!("one origin with a link was expected")
        };
        assert_eq!(down_on, &["b"]);
        assert_eq!((responses["2xx"], responses["5xx"], *first_byte_seconds), (9, 3, Some(0.5)));
        assert_eq!((link.capacity_bytes_per_second, link.used_share), (800, 0.75));
    }
}
