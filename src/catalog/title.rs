//! The contents of one manifest, progressive file or unit rule, with URLs mapped to object names.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::index::{RenditionIndex, SegmentIndex};
use super::live_restart::{LastLiveState, LiveStreamState, RESTART_WINDOW_MS};
use super::opening::{Opening, OpeningPart, PartRole};
use super::{NameMapper, TitleKind};
use crate::http::{Key, KeyRule, RequestTarget, split_host, strip_query};
use crate::media::{
    self, FileContents, Manifest, PathPattern, PlaylistImports, Resolution, SegmentListing,
    TrackKind, UrlEvidence,
};
use crate::policy::UnitId;

/// The sentinel digest for a title whose manifest text does not indicate media changes.
pub(super) const NO_DIGEST: u64 = 0;
/// A manifest with more consecutive changes than this, each within [`CHANGE_WINDOW_MS`], is treated
/// as generated per request: only a change in its listed objects then indicates new media.
pub(super) const MAX_CONSECUTIVE_CHANGES: u8 = 5;
const CHANGE_WINDOW_MS: u64 = 600_000;

/// The metadata of a manifest, progressive file or group; serialized for siblings and for disk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Title {
    pub name: Arc<str>,
    pub kind: TitleKind,
    /// A content hash that distinguishes successive versions of the object `name`.
    pub digest: u64,
    /// The timestamp in milliseconds at which the origin returned this content.
    pub fetched_at: u64,
    /// The timestamp of the last detected change. Objects validated earlier must be revalidated.
    pub changed_at: u64,
    /// The number of consecutive changes within `CHANGE_WINDOW_MS` (live: `RESTART_WINDOW_MS`).
    pub change_count: u8,
    pub openings: Vec<Arc<Opening>>,
    pub segment_patterns: Vec<PathPattern>,
    pub children: Vec<ChildEntry>,
    /// The cache keys of decryption keys, DRM licences and time sources.
    pub licences: Vec<Key>,
    /// Not serialized.
    #[serde(skip)]
    pub index: SegmentIndex,
    /// The live stream state, if the manifest is or was live. Not serialized.
    #[serde(skip)]
    pub live_state: Option<Box<LiveStreamState>>,
    /// Not serialized.
    #[serde(skip)]
    pub url_evidence: UrlEvidence,
}

/// A rendition whose opening and segments can be found only by probing its media.
pub(crate) struct UnprobedRendition {
    pub id: UnitId,
    pub probe: media::OpeningProbe,
    pub listings: Vec<SegmentListing>,
}

/// A media playlist that a multivariant playlist references.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ChildEntry {
    pub name: Arc<str>,
    pub key: Key,
    pub bandwidth: Option<u64>,
    /// The imported HLS variables. Not serialized, since the values may contain a viewer's token.
    #[serde(skip)]
    pub variables: Arc<BTreeMap<String, String>>,
    /// The track type; `None` unless this node has parsed the multivariant playlist.
    #[serde(skip)]
    pub track: Option<TrackKind>,
    #[serde(skip)]
    pub resolution: Option<Resolution>,
}

impl ChildEntry {
    /// Takes `track` from the entry of `previous` that has the same key.
    pub(super) fn inherit_track(&mut self, previous: &[Self]) {
        self.track = previous.iter().find(|it| it.key == self.key).and_then(|it| it.track);
    }

    pub fn to_imports(&self) -> PlaylistImports {
        let Self { bandwidth, track, resolution, .. } = *self;
        PlaylistImports { variables: self.variables.clone(), bandwidth, track, resolution }
    }
}

impl Title {
    pub fn new(name: Arc<str>, kind: TitleKind, digest: u64, fetched_at: u64) -> Self {
        Self {
            name,
            kind,
            digest,
            fetched_at,
            changed_at: 0,
            change_count: 0,
            openings: Vec::new(),
            segment_patterns: Vec::new(),
            children: Vec::new(),
            licences: Vec::new(),
            index: SegmentIndex::default(),
            live_state: None,
            url_evidence: UrlEvidence::Plain,
        }
    }

    pub fn key(&self) -> Key {
        Key::from_name(&self.name)
    }

    pub(super) fn last_live_state(&self) -> Option<LastLiveState> {
        match self.kind {
            kind @ TitleKind::Live { .. } => Some(LastLiveState { kind, at: self.fetched_at }),
            _ => self.live_state.as_ref().map(|state| state.last_live),
        }
    }

    /// Populates an empty title from `manifest`. Returns the renditions that need a probe.
    pub fn populate_from_manifest(
        &mut self,
        manifest: Manifest,
        manifest_parts: &[OpeningPart],
        origin: u8,
        mapper: &NameMapper,
    ) -> Vec<UnprobedRendition> {
        if let Some(live) = manifest.live {
            self.kind = TitleKind::from_live_timing(live);
            let names = manifest.growing_files.iter().filter_map(|url| mapper.map_url(url));
            let growing = names.map(|name| Key::from_name(strip_query(&name))).collect();
            let live = LastLiveState { kind: self.kind, at: self.fetched_at };
            self.live_state =
                Some(LiveStreamState::new(&self.name, live, manifest.progress, growing).into());
            // Blocking reloads request one live playlist with a different query each time.
            self.name = strip_query(&self.name).into();
            self.digest = NO_DIGEST;
        }
        let map_to_key = |url: &Url| mapper.map_url(url).map(|name| Key::from_name(&name));
        let host = split_host(&self.name).0;
        self.segment_patterns =
            manifest.segment_patterns.into_iter().map(|pattern| pattern.with_host(host)).collect();
        self.licences =
            manifest.keys.iter().chain(&manifest.clock_urls).filter_map(map_to_key).collect();
        let child = |child: media::ChildPlaylist| {
            let name = mapper.map_url(&child.url)?;
            let PlaylistImports { variables, bandwidth, track, resolution } = child.imports;
            Some(ChildEntry {
                key: Key::from_name(&name),
                name,
                bandwidth,
                variables,
                track,
                resolution,
            })
        };
        self.children = manifest.children.into_iter().filter_map(child).collect();

        let (mut probes, mut indexed) = (Vec::new(), Vec::new());
        for rendition in manifest.renditions {
            let parts = mapper.map_parts(manifest_parts, &rendition.parts);
            let probed = || mapper.map_url(rendition.probe.as_ref()?.next_read().0);
            let first_media = parts.iter().find(|part| part.view_offset.is_some());
            let anchor = first_media.map(|part| part.name.clone()).or_else(probed);
            let Some(id) = anchor.map(|anchor| compute_unit_id(&anchor, &parts)) else { continue };
            let (name, is_pending) =
                (rendition.format_unit_name(&self.name).into(), rendition.probe.is_some());
            let opening = Opening { id, name, title: self.key(), origin, parts, is_pending };
            let media::Rendition { track, bandwidth, resolution, probe, listings, .. } = rendition;
            let empty = RenditionIndex::new(id, track, bandwidth, resolution);
            indexed.push(if is_pending {
                empty
            } else {
                empty.with_listings(&listings, &[], &opening, mapper)
            });
            self.openings.push(Arc::new(opening));
            probes.extend(probe.map(|probe| UnprobedRendition { id, probe, listings }));
        }
        self.index = SegmentIndex::new(indexed);
        probes
    }

    /// Clears an on-demand title's digest, so the next parse is a change only if the media differs.
    pub(super) fn clear_digest(&mut self) {
        if self.kind == TitleKind::OnDemand {
            self.digest = NO_DIGEST;
        }
    }

    pub(super) fn replace_opening(&mut self, new: &Arc<Opening>) {
        self.openings.iter_mut().filter(|old| old.id == new.id).for_each(|old| *old = new.clone());
    }

    /// Splits a progressive file into segments. `duration` is its playback duration, if known.
    pub fn index_file(&mut self, duration: Option<Duration>) {
        let file =
            self.openings.first().and_then(|opening| RenditionIndex::from_file(opening, duration));
        self.index = SegmentIndex::new(file);
    }

    /// Completes the pending opening `id` with the parts and files that its probe has found, if
    /// any. `listings` are from the text with `digest`, and are indexed only if that is still
    /// current.
    pub fn complete_opening(
        &mut self,
        id: UnitId,
        probed: Option<(Vec<media::MediaPart>, Vec<FileContents>)>,
        listings: &[SegmentListing],
        digest: u64,
        mapper: &NameMapper,
    ) -> Option<()> {
        let opening = self.openings.iter_mut().find(|opening| opening.id == id)?;
        let (parts, listings, files) = match probed {
            Some((parts, files)) => {
                let manifests = opening.parts.iter().filter(|part| part.role == PartRole::Manifest);
                (mapper.map_parts(&Vec::from_iter(manifests.cloned()), &parts), listings, files)
            }
            None => (opening.parts.clone(), &[][..], Vec::new()),
        };
        *opening =
            Opening { parts, is_pending: false, name: opening.name.clone(), ..**opening }.into();
        if let Some(empty) = self.index.get(id).filter(|_| self.digest == digest) {
            self.index.replace(empty.with_listings(listings, &files, opening, mapper));
        }
        Some(())
    }

    /// Whether parsing the title again would add to its segment index.
    pub fn lacks_index(&self) -> bool {
        matches!(self.kind, TitleKind::OnDemand | TitleKind::File)
            && !(self.openings.is_empty() && self.children.is_empty())
            && !self.index.is_complete()
    }

    /// Converts `fetched_at` and `changed_at` from another node's clock to this node's.
    pub fn convert_timestamps(&mut self, remote_now: u64, local_now: u64) {
        for time in [&mut self.fetched_at, &mut self.changed_at] {
            if *time > 0 {
                *time = local_now.saturating_sub(remote_now.saturating_sub(*time)).max(1);
            }
        }
    }

    /// Validates the keys, spans and names of a title from a sibling or from disk.
    pub fn is_valid(&self) -> bool {
        let is_valid_part = |part: &OpeningPart| {
            part.span.start < part.span.end
                && Key::from_name(&part.name) == part.key
                && RequestTarget::parse(split_host(&part.name).1, &KeyRule::default()).is_ok()
        };
        self.openings
            .iter()
            .all(|opening| opening.title == self.key() && opening.parts.iter().all(is_valid_part))
    }

    pub(super) fn estimate_memory(&self) -> usize {
        let openings: usize = self.openings.iter().map(|opening| opening.estimate_memory()).sum();
        // All entries of `children` share one `variables` map.
        let variables = self.children.iter().take(1).flat_map(|child| child.variables.iter());
        let variables: usize = variables.map(|(name, value)| 96 + name.len() + value.len()).sum();
        256 + self.name.len()
            + openings
            + self.index.estimate_memory()
            + self.live_state.as_ref().map_or(0, |state| state.estimate_memory())
            + variables
            + 40 * self.segment_patterns.len()
            + self.children.iter().map(|child| 96 + child.name.len()).sum::<usize>()
            + 32 * self.licences.len()
    }

    /// Merges `old` into `self`. Returns whether to announce `self`, or `None` to keep `old`.
    pub(super) fn merge_previous(&mut self, old: &Title) -> Option<bool> {
        let is_same = old.digest == self.digest
            || (old.digest == NO_DIGEST && !has_different_media(old, self));
        let is_outdated = !is_same && self.fetched_at < old.fetched_at;
        // A sibling without the parent playlist's variables may report a valid title unreadable.
        let is_parse_regression =
            is_same && self.kind == TitleKind::Unreadable && old.kind != TitleKind::Unreadable;
        if is_outdated || is_parse_regression {
            return None;
        }
        self.fetched_at = self.fetched_at.max(old.fetched_at);
        if is_same {
            // A sibling's announcement has no `url_evidence`.
            self.url_evidence = self.url_evidence.max(old.url_evidence);
        }
        self.preserve_index(old, is_same);
        let (restart, announced) = (self.merge_live_state(old), self.changed_at);
        if !is_same && old.kind == TitleKind::OnDemand {
            return Some(self.record_change(old));
        }
        (self.changed_at, self.change_count) = (old.changed_at, old.change_count);
        match (old.kind, self.kind) {
            (_, TitleKind::Live { .. }) => self.changed_at = self.changed_at.max(announced),
            // The ended stream may be a different broadcast from the last one observed live.
            (TitleKind::Live { .. }, TitleKind::OnDemand) => self.changed_at = self.fetched_at,
            _ => {}
        }
        restart.into_iter().for_each(|time| self.record_restart(time));
        let should_announce = restart.is_some()
            || !is_same
            || has_different_media(old, self)
            || has_completed_opening(old, self);
        if is_same && self.kind != TitleKind::Group {
            self.preserve_known_openings(old);
        }
        Some(should_announce)
    }

    /// A sibling's announcement has no index. If the digest differs but the media is the same, the
    /// index of `old` is used until this node parses the manifest.
    fn preserve_index(&mut self, old: &Title, is_same: bool) {
        let is_parsed_locally = self.index.is_current;
        if has_different_media(old, self) {
            return;
        }
        if is_same {
            self.index.merge_from(&old.index);
        } else if !is_parsed_locally && self.kind == TitleKind::OnDemand {
            self.index.clone_from(&old.index);
            self.index.mark_outdated();
        }
        for child in self.children.iter_mut().filter(|_| !is_parsed_locally) {
            child.inherit_track(&old.children);
        }
    }

    /// Records a change to an on-demand manifest. Returns whether the change indicates new media.
    fn record_change(&mut self, old: &Title) -> bool {
        let is_consecutive = self.fetched_at < old.fetched_at + CHANGE_WINDOW_MS;
        self.change_count = if is_consecutive { old.change_count.saturating_add(1) } else { 1 };
        let is_new_media =
            has_different_media(old, self) || self.change_count <= MAX_CONSECUTIVE_CHANGES;
        if is_new_media {
            self.changed_at = self.fetched_at;
        } else {
            self.changed_at = old.changed_at;
            self.openings = old.openings.clone();
        }
        is_new_media
    }

    /// Reuses the openings of `old`, which have measured lengths and probed parts, unless pending.
    fn preserve_known_openings(&mut self, old: &Title) {
        for opening in &mut self.openings {
            let mut known = old.openings.iter().filter(|known| known.id == opening.id);
            if let Some(known) = known.find(|known| opening.is_pending || !known.is_pending) {
                *opening = known.clone();
            }
        }
    }

    /// Inherits the live state of `old`. Returns the restart time if `self` is first to reveal one.
    fn merge_live_state(&mut self, old: &Title) -> Option<u64> {
        let (last_live, old_state) = (old.last_live_state()?, old.live_state.as_deref());
        if let (Some(state), TitleKind::Live { segment_ms, .. }) = (&mut self.live_state, self.kind)
        {
            return state.merge_observations(
                old_state,
                (old.changed_at, old.change_count),
                segment_ms,
            );
        }
        // The stream has ended or is unparsable, or `self` is a sibling's announcement.
        self.live_state =
            Some(LiveStreamState::inherit_state(old_state, last_live, self.kind).into());
        None
    }

    /// Records a restart at `time`. `self` must have the previous version's counters.
    fn record_restart(&mut self, time: u64) {
        let is_consecutive = time < self.changed_at + RESTART_WINDOW_MS;
        self.change_count = if is_consecutive { self.change_count.saturating_add(1) } else { 1 };
        self.changed_at = time;
    }
}

fn has_different_media(old: &Title, new: &Title) -> bool {
    let ids = |title: &Title| title.openings.iter().map(|opening| opening.id).collect::<Vec<_>>();
    old.kind != new.kind || old.segment_patterns != new.segment_patterns || ids(old) != ids(new)
}

fn has_completed_opening(old: &Title, new: &Title) -> bool {
    let was_pending = |opening: &Opening| {
        old.openings.iter().any(|known| known.id == opening.id && known.is_pending)
    };
    new.openings.iter().any(|opening| !opening.is_pending && was_pending(opening))
}

/// The id of an opening whose first media bytes are in the object `anchor`.
fn compute_unit_id(anchor: &str, parts: &[OpeningPart]) -> UnitId {
    // Renditions may be byte ranges of one file, so the id includes a nonzero start offset.
    match parts.iter().find(|part| *part.name == *anchor).map_or(0, |part| part.span.start) {
        0 => UnitId::from_name(anchor),
        offset => UnitId::from_name(&format!("{anchor}@{offset}")),
    }
}
