//! `/admin/titles`: the cluster's titles, sorted by traffic.
//!
//! Each node first returns one sort value for each of its titles, so that the order is exact. Full
//! counters are then requested only for the titles on the page.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::fields::RequestFields;
use super::query::{NodeQuery, QueryResult, query_all_nodes};
use super::search::SearchQuery;
use super::{AdminError, NodeReader, run_blocking_task, stored};
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::wire;
use crate::http::Key;
use crate::stats::{self, TitleCounters};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

#[derive(Serialize, Deserialize)]
pub(crate) struct TitlesResponse {
    pub titles: Vec<TitleRow>,
    /// The number of titles on all pages.
    pub total_titles: usize,
    pub offset: usize,
    /// The start time of the counters, in Unix seconds.
    pub since: u64,
    pub unreached: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TitleRow {
    pub title: String,
    #[serde(flatten)]
    pub traffic: TitleTraffic,
    pub stored_share: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TitleTraffic {
    pub starts: u64,
    pub delivered_bytes: u64,
    pub origin_bytes: u64,
    pub stalls: u64,
    pub mean_bits_per_second: Option<u64>,
}

/// The sort order of titles. Sent to siblings in postcard, so add variants at the end.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum SortKey {
    OriginBytes,
    DeliveredBytes,
    Starts,
    Stalls,
}

/// Requests the sort value of each title that matches a search, and the counters' start time.
#[derive(Serialize, Deserialize)]
pub(super) struct RankingRequest(SortKey, SearchQuery);

#[derive(Serialize, Deserialize)]
pub(super) struct CountersRequest(Vec<Key>);

impl From<&TitleCounters> for TitleTraffic {
    fn from(
        counters @ &TitleCounters { starts, delivered_bytes, origin_bytes, stalls, .. }: &TitleCounters,
    ) -> Self {
        let mean_bits_per_second = counters.mean_bitrate();
        Self { starts, delivered_bytes, origin_bytes, stalls, mean_bits_per_second }
    }
}

impl SortKey {
    fn parse(name: Option<&str>) -> Result<Self, AdminError> {
        match name.unwrap_or_default().to_ascii_lowercase().replace('-', "_").as_str() {
            "" | "origin_bytes" => Ok(Self::OriginBytes),
            "delivered_bytes" => Ok(Self::DeliveredBytes),
            "starts" => Ok(Self::Starts),
            "stalls" => Ok(Self::Stalls),
            _ => Err(AdminError::bad_request(
                "sort must be origin_bytes, delivered_bytes, starts or stalls",
            )),
        }
    }

    fn get_value(self, counters: &TitleCounters) -> u64 {
        match self {
            Self::OriginBytes => counters.origin_bytes,
            Self::DeliveredBytes => counters.delivered_bytes,
            Self::Starts => counters.starts,
            Self::Stalls => counters.stalls,
        }
    }
}

impl SiblingRpc for RankingRequest {
    type Response = (Vec<(Key, u64)>, u64);

    const ROUTE: &str = wire::RANKING;
}

impl NodeQuery for RankingRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        let (Self(sort_key, search), stats) = (self, reader.stats.clone());
        let ranking = move || {
            let since = stats.titles.rotate_weeks(stats::now_seconds());
            stats.titles.merge_orphan_entries();
            let all =
                stats.titles.measure_titles(|counters| sort_key.get_value(counters)).into_iter();
            let found = all.filter(|(_, name, _)| search.matches(name));
            (found.map(|(key, _, value)| (key, value)).collect(), since)
        };
        run_blocking_task(ranking).await
    }
}

impl SiblingRpc for CountersRequest {
    type Response = Vec<Option<(Arc<str>, TitleCounters)>>;

    const ROUTE: &str = wire::COUNTS;
}

impl NodeQuery for CountersRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        let keys = self.0.into_iter().take(MAX_PAGE_SIZE);
        run_blocking_task(move || keys.map(|key| reader.stats.titles.get(key)).collect()).await
    }
}

pub(super) async fn get_titles(
    State(reader): State<Arc<NodeReader>>,
    fields: RequestFields,
) -> Result<Json<TitlesResponse>, AdminError> {
    fields.reject_unknown_fields(&["sort", "q", "offset", "limit"])?;
    let search = SearchQuery::parse(fields.get_string("q")?.unwrap_or_default(), &reader.config)?;
    let ranking = RankingRequest(SortKey::parse(fields.get_string("sort")?)?, search);
    let offset = fields.get_u64("offset")?.unwrap_or(0) as usize;
    let limit =
        fields.get_u64("limit")?.map_or(DEFAULT_PAGE_SIZE, |it| MAX_PAGE_SIZE.min(it as usize));

    let ranked = query_all_nodes(&reader, ranking).await?;
    let since = ranked.by_node.values().map(|(_, since)| *since).min().unwrap_or_default();
    let values = ranked.by_node.into_values().flat_map(|(values, _)| values);
    let (keys, total_titles) =
        run_blocking_task(move || select_page(values, offset, limit)).await?;
    let (counted, unreached) = sum_cluster_counters(&reader, keys).await?;
    let (names, title_counters): (Vec<_>, Vec<_>) = counted.into_iter().unzip();
    let (fractions, unreached_for_coverage) =
        stored::compute_cached_fractions(&reader, names.clone()).await?;
    let row = |((name, counters), stored_share): ((&Arc<str>, &TitleCounters), f64)| TitleRow {
        title: name.to_string(),
        traffic: counters.into(),
        stored_share,
    };
    let titles = names.iter().zip(&title_counters).zip(fractions).map(row).collect();
    let unreached =
        BTreeSet::from_iter([ranked.unreached, unreached, unreached_for_coverage].concat());
    let unreached = Vec::from_iter(unreached);
    Ok(Json(TitlesResponse { titles, total_titles, offset, since, unreached }))
}

/// The keys on one page, sorted by descending sum, and the total number of keys.
fn select_page(
    values: impl Iterator<Item = (Key, u64)>,
    offset: usize,
    limit: usize,
) -> (Vec<Key>, usize) {
    let mut sums = HashMap::<Key, u64>::default();
    for (key, value) in values {
        let sum = sums.entry(key).or_default();
        *sum = sum.saturating_add(value);
    }
    let mut order = Vec::from_iter(sums.into_iter().map(|(key, sum)| (Reverse(sum), key)));
    order.sort_unstable();
    (order.iter().skip(offset).take(limit).map(|(_, key)| *key).collect(), order.len())
}

/// The name and cluster-wide counters of each known title in `titles`, and the unreached nodes.
pub(super) async fn sum_cluster_counters(
    reader: &Arc<NodeReader>,
    titles: Vec<Key>,
) -> Result<(Vec<(Arc<str>, TitleCounters)>, Vec<String>), AdminError> {
    let mut sums = vec![None::<(Arc<str>, TitleCounters)>; titles.len()];
    let responses = query_all_nodes(reader, CountersRequest(titles)).await?;
    for counts in responses.by_node.into_values() {
        for (sum, (name, counters)) in
            sums.iter_mut().zip(counts).filter_map(|(a, b)| Some((a, b?)))
        {
            sum.get_or_insert((name, TitleCounters::default())).1.merge(&counters);
        }
    }
    Ok((sums.into_iter().flatten().collect(), responses.unreached))
}
