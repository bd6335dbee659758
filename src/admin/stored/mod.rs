//! A title's cache coverage per node, computed by querying each node for sampled byte ranges.

mod outline;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(super) use outline::OutlinesRequest;

use super::query::{NodeQuery, QueryResult, query_all_nodes};
use super::{AdminError, NodeReader, run_blocking_task};
use crate::cache::CachedSpansRequest;
use crate::catalog::SegmentSample;
use crate::cluster::rpc::NodeResponses;

use crate::media::{DEFAULT_BANDWIDTH, TrackKind};
use crate::stats::COLUMN_COUNT;
use outline::{RenditionOutline, TitleOutline};

#[derive(Serialize, Deserialize)]
pub(crate) struct TitleCoverage {
    /// The fraction of the bytes of all renditions except thumbnails that is cached on any node.
    pub share: f64,
    pub renditions: Vec<RenditionCoverage>,
    pub unreached: Vec<String>,
}

/// The coverage of one rendition, or of a single-file title.
#[derive(Serialize, Deserialize)]
pub(crate) struct RenditionCoverage {
    pub id: String,
    pub label: String,
    /// The rendition's size, estimated from its bit rate if segments are separate files.
    pub size_bytes: u64,
    /// The union of all nodes' cache coverage.
    #[serde(flatten)]
    pub anywhere: CoverageSummary,
    /// The coverage per node, omitting nodes that cache none of the rendition.
    pub nodes: BTreeMap<String, CoverageSummary>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CoverageSummary {
    pub share: f64,
    /// The cached fraction of each of `COLUMN_COUNT` equal parts, in playback order.
    pub columns: Vec<f64>,
}

impl NodeQuery for CachedSpansRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        let is_cached = move |(key, span)| reader.cache.has_span(key, &span);
        run_blocking_task(move || self.0.into_iter().map(is_cached).collect()).await
    }
}

/// The cached fraction of each title, and the unreached nodes.
pub(super) async fn compute_cached_fractions(
    reader: &Arc<NodeReader>,
    names: Vec<Arc<str>>,
) -> Result<(Vec<f64>, Vec<String>), AdminError> {
    let outlines = outline::collect_outlines(reader, names).await?;
    let cached = query_cached_chunks(reader, &outlines).await?;
    let mut anywhere = merge_cached_flags(&cached).into_iter();
    let fractions = outlines.iter().map(|outline| compute_cached_fraction(outline, &mut anywhere));
    Ok((fractions.collect(), cached.unreached))
}

/// Computes the title's cache coverage; `None` if it is live or no node knows its renditions.
pub(super) async fn compute_title_coverage(
    reader: &Arc<NodeReader>,
    name: Arc<str>,
) -> Result<Option<TitleCoverage>, AdminError> {
    let outlines = outline::collect_outlines(reader, vec![name.clone()]).await?;
    let Some(outline) = outlines.first().filter(|it| !it.is_empty()) else { return Ok(None) };
    let cached = query_cached_chunks(reader, &outlines).await?;
    let (anywhere, mut first) = (merge_cached_flags(&cached), 0);
    let build_coverage =
        |(RenditionOutline { info, chunks }, size_bytes): (&RenditionOutline, u64)| {
            let indexes = first..first + chunks.len();
            first = indexes.end;
            let compute_node_coverage = |cached: &[bool]| {
                compute_coverage(chunks, cached.get(indexes.clone()).unwrap_or_default())
            };
            let nodes = cached.by_node.iter();
            let nodes = nodes.map(|(node, flags)| (node.clone(), compute_node_coverage(flags)));
            RenditionCoverage {
                id: info.as_ref().map_or(&name, |info| &info.id).to_string(),
                label: info
                    .as_ref()
                    .map_or_else(|| "the file".to_owned(), |info| info.format_label()),
                size_bytes,
                anywhere: compute_node_coverage(&anywhere),
                nodes: nodes.filter(|(_, coverage)| coverage.share > 0.0).collect(),
            }
        };
    let renditions = outline.iter().zip(estimate_sizes(outline)).map(build_coverage).collect();
    let share = compute_cached_fraction(outline, &mut anywhere.into_iter());
    Ok(Some(TitleCoverage { share, renditions, unreached: cached.unreached }))
}

/// Each node's cached flag for every chunk of every rendition, in order.
async fn query_cached_chunks(
    reader: &Arc<NodeReader>,
    outlines: &[TitleOutline],
) -> Result<NodeResponses<Vec<bool>>, AdminError> {
    let chunks = outlines.iter().flatten().flat_map(|rendition| &rendition.chunks);
    let request = CachedSpansRequest(chunks.map(|it| (it.key, it.span.clone())).collect());
    query_all_nodes(reader, request).await
}

fn merge_cached_flags(cached: &NodeResponses<Vec<bool>>) -> Vec<bool> {
    let count = cached.by_node.values().map(Vec::len).max().unwrap_or(0);
    (0..count)
        .map(|index| cached.by_node.values().any(|node| node.get(index) == Some(&true)))
        .collect()
}

/// Estimates each rendition's size in bytes, assuming the longest duration if it has no chunks.
fn estimate_sizes(outline: &TitleOutline) -> impl Iterator<Item = u64> {
    let weight = |it: &RenditionOutline| it.chunks.iter().map(|it| it.weight as f64).sum::<f64>();
    let rate = |it: &RenditionOutline| {
        it.info.as_ref().and_then(|info| info.bandwidth).unwrap_or(DEFAULT_BANDWIDTH).max(1) as f64
    };
    let length = outline.iter().map(|it| weight(it) / rate(it)).fold(0.0, f64::max);
    outline
        .iter()
        .map(move |it| if it.chunks.is_empty() { length * rate(it) } else { weight(it) } as u64)
}

/// The cached fraction of the title's bytes. Consumes one value of `cached` per chunk.
fn compute_cached_fraction(outline: &TitleOutline, cached: &mut impl Iterator<Item = bool>) -> f64 {
    let (mut stored, mut total) = (0.0, 0.0);
    for (RenditionOutline { info, chunks }, size) in outline.iter().zip(estimate_sizes(outline)) {
        let cached_chunks = chunks.iter().zip(&mut *cached).filter(|(_, is_cached)| *is_cached);
        let cached_chunks: f64 = cached_chunks.map(|(chunk, _)| chunk.weight as f64).sum();
        if info.as_ref().is_none_or(|info| info.track != Some(TrackKind::Image)) {
            (stored, total) = (stored + cached_chunks, total + size as f64);
        }
    }
    if stored > 0.0 { (stored / total).min(1.0) } else { 0.0 }
}

fn compute_coverage(chunks: &[SegmentSample], cached: &[bool]) -> CoverageSummary {
    let size: f64 = chunks.iter().map(|chunk| chunk.weight as f64).sum();
    let (mut columns, mut stored, mut end) = (vec![0.0; COLUMN_COUNT], 0.0, 0.0);
    for (chunk, is_cached) in chunks.iter().zip(cached) {
        let start = end;
        end += chunk.weight as f64 * COLUMN_COUNT as f64 / size;
        if *is_cached {
            stored += chunk.weight as f64;
            for (index, column) in
                columns.iter_mut().enumerate().take(end.ceil() as usize).skip(start as usize)
            {
                *column += end.min(index as f64 + 1.0) - start.max(index as f64);
            }
        }
    }
    let columns = columns.into_iter().map(|share: f64| (share * 1e3).round() / 1e3).collect();
    CoverageSummary { share: if stored > 0.0 { stored / size } else { 0.0 }, columns }
}
