//! The metrics that simulation reports plot.

use super::outcome::{RunOutcome, RunTotals};
use super::report::{Plot, PlotAxis, PlotSeries};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PlotMetric {
    Delay,
    ColdStarts,
    /// `Origin` and `Sibling` are the sum of delivery and reoptimization bytes.
    Origin,
    Sibling,
    OriginDelivery,
    SiblingDelivery,
    OriginReopt,
    SiblingReopt,
}

impl PlotMetric {
    /// This metric's value: seconds per session, a percentage of sessions, or MB per request.
    pub fn compute_value(self, totals: &RunTotals) -> f64 {
        totals.to_megabytes_per_request(match self {
            Self::Delay => return totals.mean_delay(),
            Self::ColdStarts => return totals.to_percent_of_starts(totals.starts_by_source.origin),
            Self::Origin => totals.fetched_bytes().origin,
            Self::Sibling => totals.fetched_bytes().sibling,
            Self::OriginDelivery => totals.delivery_bytes.origin,
            Self::SiblingDelivery => totals.delivery_bytes.sibling,
            Self::OriginReopt => totals.reopt_bytes.origin,
            Self::SiblingReopt => totals.reopt_bytes.sibling,
        })
    }

    /// The cumulative value of this metric, as (request count, value) points.
    pub fn compute_history(self, outcome: &RunOutcome) -> Vec<(f64, f64)> {
        let samples = outcome.history.iter().chain([&outcome.totals]);
        samples.map(|totals| (totals.requests as f64, self.compute_value(totals))).collect()
    }

    pub fn build_plot(self, x: &PlotAxis, series: Vec<PlotSeries>) -> Plot {
        let title = match self {
            Self::Delay => "Mean start-up delay",
            Self::ColdStarts => "Cold starts",
            Self::Origin => "Bytes from the origin",
            Self::Sibling => "Bytes from siblings",
            Self::OriginDelivery | Self::SiblingDelivery => "Delivery bytes",
            Self::OriginReopt | Self::SiblingReopt => "Reopt bytes",
        };
        let y = match self {
            Self::Delay => "seconds",
            Self::ColdStarts => "% of starts",
            _ => "MB per request",
        };
        Plot { title: title.to_owned(), x: x.clone(), y: y.to_owned(), series }
    }
}
