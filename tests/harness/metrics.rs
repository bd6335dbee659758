//! A reader for the Prometheus text format.

/// The response body of one `/metrics` scrape.
pub struct Metrics(pub(super) String);

impl Metrics {
    /// The unparsed response body.
    pub fn text(&self) -> &str {
        &self.0
    }

    /// Sums the series that match `selector`, such as `closer_bytes_total{source=origin}`. Fails
    /// the test if there are none, so that a misspelt name cannot read as zero.
    #[track_caller]
    pub fn sum_series(&self, selector: &str) -> f64 {
        let (name, expected_labels) = parse_selector(selector);
        let samples = self.0.lines().filter(|line| line.starts_with(name));
        let matching = samples.filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            let (series_name, labels) = parse_selector(series);
            let matches =
                series_name == name && expected_labels.iter().all(|label| labels.contains(label));
            matches.then(|| value.parse::<f64>().unwrap())
        });
        let Some(sum) = matching.reduce(|sum, value| sum + value) else {
            panic!("no series {selector} in\n{}", self.0)
        };
        sum
    }
}

fn parse_selector(series: &str) -> (&str, Vec<String>) {
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    let labels = labels.trim_end_matches('}').split(',').filter(|label| !label.is_empty());
    (name, labels.map(|label| label.replace('"', "")).collect())
}
