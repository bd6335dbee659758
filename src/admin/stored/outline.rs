//! A title's renditions and chunks. The queried node and the nodes that cache its later segments
//! may not have parsed its manifest, so the outline is requested from all nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::admin::query::{NodeQuery, QueryResult};
use crate::admin::{AdminError, NodeReader, run_blocking_task};
use crate::catalog::{RenditionEntry, RenditionInfo, SegmentSample, TitleKind};
use crate::cluster::rpc::SiblingRpc;
use crate::cluster::wire;
use crate::http::{Key, RANGE_ALIGNMENT_BYTES};
use crate::media::{ContentGuess, guess_content};
use crate::tasks::title_manifests::{ManifestSelection, parse_title_manifests};

/// Limits on the chunks of all titles in one request, and of one rendition.
const MAX_CHUNKS: usize = 32_768;
const MAX_CHUNKS_PER_RENDITION: usize = 4096;
const MAX_TITLES: usize = 1000;
/// The timeout for parsing stored manifests. The next request parses the remaining ones.
const MANIFEST_READ_TIMEOUT: Duration = Duration::from_secs(1);

/// A title's renditions. Empty if the title is live or unknown.
pub(super) type TitleOutline = Vec<RenditionOutline>;

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::admin) struct RenditionOutline {
    /// The rendition's metadata; `None` for a single-file title.
    pub info: Option<RenditionInfo>,
    /// The sampled segments in playback order; empty if the node does not know them.
    pub chunks: Vec<SegmentSample>,
}

/// Requests the outlines of titles, with a maximum number of chunks for each.
#[derive(Serialize, Deserialize)]
pub(in crate::admin) struct OutlinesRequest(Vec<Arc<str>>, usize);

impl SiblingRpc for OutlinesRequest {
    type Response = Vec<TitleOutline>;

    const ROUTE: &str = wire::OUTLINES;
}

impl NodeQuery for OutlinesRequest {
    async fn execute(self, reader: Arc<NodeReader>) -> QueryResult<Self> {
        let (Self(mut names, max_chunks), deadline) =
            (self, Instant::now() + MANIFEST_READ_TIMEOUT);
        names.truncate(MAX_TITLES);
        for name in names.iter().take_while(|_| Instant::now() < deadline) {
            let selection = ManifestSelection::Unindexed { deadline };
            parse_title_manifests(&reader.coordinator.titles, &reader.prefetch, name, selection)
                .await;
        }
        let max_chunks = max_chunks.min(MAX_CHUNKS / names.len().max(1));
        run_blocking_task(move || {
            names.iter().map(|it| build_local_outline(&reader, it, max_chunks)).collect()
        })
        .await
    }
}

/// The cluster's most complete outline of each title. Sends no origin request.
pub(super) async fn collect_outlines(
    reader: &Arc<NodeReader>,
    names: Vec<Arc<str>>,
) -> Result<Vec<TitleOutline>, AdminError> {
    let max_chunks = MAX_CHUNKS / names.len().max(1);
    let mut outlines = OutlinesRequest(names.clone(), max_chunks).execute(reader.clone()).await?;
    let is_incomplete = |outline: &TitleOutline| {
        outline.is_empty() || !outline.iter().all(RenditionOutline::is_complete)
    };
    let (mut incomplete, names): (Vec<_>, Vec<_>) =
        outlines.iter_mut().zip(names).filter(|(outline, _)| is_incomplete(outline)).unzip();
    if !names.is_empty() {
        let responses = reader.cluster.query_siblings(&OutlinesRequest(names, max_chunks)).await;
        for remote in responses.by_node.into_values() {
            for (local, remote) in incomplete.iter_mut().zip(remote) {
                merge_outline(local, remote);
            }
        }
    }
    Ok(outlines)
}

impl RenditionOutline {
    fn is_complete(&self) -> bool {
        !self.chunks.is_empty() && self.info.as_ref().is_none_or(|info| info.track.is_some())
    }

    fn id(&self) -> Option<&str> {
        self.info.as_ref().map(|info| &*info.id)
    }
}

fn merge_outline(local: &mut TitleOutline, remote: TitleOutline) {
    // Another node may know that an object classified here as a file is a manifest.
    if local.iter().all(|it| it.info.is_none()) && remote.iter().any(|it| it.info.is_some())
        || local.is_empty()
    {
        return *local = remote;
    }
    for RenditionOutline { info, chunks } in remote {
        let id = info.as_ref().map(|info| &*info.id);
        let Some(own) = local.iter_mut().find(|own| own.id() == id) else { continue };
        if own.chunks.is_empty() {
            own.chunks = chunks;
        }
        if info.as_ref().is_some_and(|info| info.track.is_some()) {
            own.info = info;
        }
    }
}

fn build_local_outline(reader: &NodeReader, name: &str, chunks: usize) -> TitleOutline {
    let (titles, key) = (&reader.coordinator.titles, Key::from_name(name));
    let Some(contents) = titles.get_contents(key) else {
        let is_file = match titles.get_summary(key) {
            Some(title) => !matches!(title.kind, TitleKind::Live { .. }),
            None => guess_content(name, None) != ContentGuess::Manifest,
        };
        let chunks = is_file
            .then(|| split_file(reader, key, chunks.min(MAX_CHUNKS_PER_RENDITION)))
            .flatten();
        return Vec::from_iter(chunks.map(|chunks| RenditionOutline { info: None, chunks }));
    };
    let max_chunks = (chunks / contents.renditions.len().max(1)).clamp(1, MAX_CHUNKS_PER_RENDITION);
    let rendition = |listed: RenditionEntry| {
        let whole_file = listed.file.and_then(|file| split_file(reader, file, max_chunks));
        let chunks = whole_file.unwrap_or_else(|| listed.sample_segments(max_chunks as u32));
        RenditionOutline { info: Some(listed.info), chunks }
    };
    contents.renditions.into_iter().map(rendition).collect()
}

/// Splits a file into equal chunks, if this node knows its length.
fn split_file(reader: &NodeReader, key: Key, max_chunks: usize) -> Option<Vec<SegmentSample>> {
    let (_, length) = reader.store.get_name_and_length(key)?;
    let count = length.div_ceil(RANGE_ALIGNMENT_BYTES).min(max_chunks as u64).max(1);
    let edge = |index: u64| (u128::from(index) * u128::from(length) / u128::from(count)) as u64;
    let sample_chunk = |index| {
        let (start, end) = (edge(index), edge(index + 1));
        // Sample the middle byte, so that partly cached chunks at a range's ends can still count.
        let middle = start.midpoint(end);
        SegmentSample { key, span: middle..middle + 1, weight: (end - start).max(1) }
    };
    Some((0..count).map(sample_chunk).collect())
}
