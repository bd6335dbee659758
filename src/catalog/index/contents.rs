//! A title's renditions as shown to an operator, and a sample of each one's segments.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::RenditionIndex;
use crate::catalog::{Catalog, ChildEntry, Opening, PartRole, Title, TitleKind};
use crate::http::{Key, Span};
use crate::media::{DEFAULT_BANDWIDTH, Resolution, TrackKind};
use crate::policy::UnitId;

/// A snapshot of an on-demand manifest's renditions, usable after the catalog lock is released.
#[derive(Default)]
pub(crate) struct TitleContents {
    /// The renditions, in manifest order.
    pub renditions: Vec<RenditionEntry>,
    /// The manifest and playlists that this node has not parsed in their current version.
    pub unparsed_manifests: Vec<Arc<str>>,
}

pub(crate) struct RenditionEntry {
    pub info: RenditionInfo,
    /// The opening's id; `None` until the rendition's playlist is parsed.
    pub unit: Option<UnitId>,
    /// The media file, if the whole rendition is one file whose segments are not yet indexed.
    pub file: Option<Key>,
    index: Option<Arc<RenditionIndex>>,
}

/// Rendition metadata. Like [`SegmentSample`], it is serialized with postcard for siblings.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RenditionInfo {
    /// The name of the rendition's unit or playlist.
    pub id: Arc<str>,
    /// The track type; `None` if this node has the manifest only from a sibling's announcement.
    pub track: Option<TrackKind>,
    pub resolution: Option<Resolution>,
    /// The rendition's bit rate, in bits per second.
    pub bandwidth: Option<u64>,
}

/// A sampled byte range that represents `weight` bytes of its rendition.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SegmentSample {
    pub key: Key,
    pub span: Span,
    pub weight: u64,
}

impl TitleContents {
    /// Builds a snapshot of the title `key`; `None` unless it is a known on-demand manifest.
    pub fn from_catalog(catalog: &Catalog, key: Key) -> Option<Self> {
        let title = catalog.peek_title(key).filter(|title| title.kind == TitleKind::OnDemand)?;
        let renditions = title.openings.iter().map(|it| RenditionEntry::from_opening(title, it));
        let unparsed_manifests =
            Vec::from_iter((!title.index.is_current).then(|| title.name.clone()));
        let mut contents = Self { renditions: renditions.collect(), unparsed_manifests };
        for child in &title.children {
            let playlist = catalog.peek_title(child.key);
            if playlist.is_none_or(|it| it.kind == TitleKind::OnDemand && !it.index.is_current) {
                contents.unparsed_manifests.push(child.name.clone());
            }
            let ChildEntry { track, resolution, bandwidth, .. } = *child;
            let info = RenditionInfo { id: child.name.clone(), track, resolution, bandwidth };
            let parsed = playlist
                .and_then(|it| Some(RenditionEntry::from_opening(it, it.openings.first()?)));
            contents.renditions.push(match parsed {
                Some(parsed) => RenditionEntry { info, ..parsed },
                None => RenditionEntry { info, unit: None, file: None, index: None },
            });
        }
        Some(contents)
    }
}

impl RenditionEntry {
    fn from_opening(title: &Title, opening: &Opening) -> Self {
        let index = title.index.renditions.iter().find(|it| it.id == opening.id).cloned();
        let info = RenditionInfo {
            id: opening.name.clone(),
            track: index.as_ref().map(|it| it.track),
            resolution: index.as_ref().and_then(|it| it.resolution),
            bandwidth: index.as_ref().and_then(|it| it.bandwidth),
        };
        let last = opening.parts.iter().rfind(|part| part.role != PartRole::Manifest);
        let is_one_file = index.as_ref().is_some_and(|index| index.needs_probe);
        let file = last.filter(|_| is_one_file).map(|part| part.key);
        Self { info, unit: Some(opening.id), file, index }
    }

    /// Returns at most `max_samples` segments: the opening's, then a uniform sample of the rest.
    pub fn sample_segments(&self, max_samples: u32) -> Vec<SegmentSample> {
        let Some(index) = &self.index else { return Vec::new() };
        let opening_count = index.opening_segment_count.min(max_samples / 2);
        let later_count = u64::from(index.segment_count().saturating_sub(opening_count));
        let count = later_count.min((max_samples - opening_count).into());
        let boundary = |at: u64| opening_count + (at * later_count / count) as u32;
        let runs = (0..opening_count)
            .map(|at| at..at + 1)
            .chain((0..count).map(|at| boundary(at)..boundary(at + 1)));
        let bandwidth = self.info.bandwidth.unwrap_or(DEFAULT_BANDWIDTH);
        let to_sample = |run: std::ops::Range<u32>| {
            let (segment_run, at) = index.find_run(run.start.midpoint(run.end - 1))?;
            let weight = segment_run.estimate_bytes(at, bandwidth).saturating_mul(run.len() as u64);
            Some(SegmentSample {
                key: Key::from_name(&segment_run.get_name(at)),
                span: segment_run.get_span(at),
                weight,
            })
        };
        runs.filter_map(to_sample).collect()
    }
}

impl RenditionInfo {
    /// Formats a label such as `1280×720, 3 Mbit/s` or `audio`.
    pub fn format_label(&self) -> String {
        let kind = match (self.track, self.resolution) {
            (Some(TrackKind::Audio), _) => return "audio".to_owned(),
            (Some(TrackKind::Text), _) => return "subtitles".to_owned(),
            (Some(TrackKind::Image), _) => return "thumbnails".to_owned(),
            (_, Some(Resolution { width, height })) => format!("{width}×{height}"),
            (Some(TrackKind::Video), None) => "video".to_owned(),
            (None, None) => {
                format!("rendition {}", self.id.rsplit(['#', '/']).next().unwrap_or_default())
            }
        };
        match self.bandwidth {
            Some(bits) => format!("{kind}, {}", crate::util::quantity::format_bitrate(bits)),
            None => kind,
        }
    }
}
