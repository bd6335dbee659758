//! A unit that is made of named parts: the opening of a rendition, or a group.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::http::{Key, RANGE_ALIGNMENT_BYTES, RangeSpec, Span, align_span};
use crate::policy::UnitId;

/// The byte range that covers an entire object of any length.
pub(crate) const FULL_SPAN: Span = 0..u64::MAX;
/// The maximum length in bytes of a range request that is treated as a player's probe, not a view.
const MAX_PROBE_RANGE_BYTES: u64 = 2;
/// The number of preceding parts that are searched for a range to merge with.
const MAX_MERGE_DISTANCE: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Opening {
    /// A hash of the first media range, so that manifests which reference it share a unit.
    pub id: UnitId,
    /// The name that is shown to operators.
    pub name: Arc<str>,
    pub title: Key,
    pub origin: u8,
    /// The parts in playback order. Nearby byte ranges of one object are merged into one part.
    pub parts: Vec<OpeningPart>,
    /// Whether the media parts still depend on a probe.
    pub is_pending: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OpeningPart {
    pub name: Arc<str>,
    pub key: Key,
    pub span: Span,
    pub role: PartRole,
    /// The byte offset that a request's range must contain for the request to count as a view.
    pub view_offset: Option<u64>,
    pub estimated_bytes: u64,
    /// The length in bytes of the whole object; `None` until a response reports it.
    pub length: Option<u64>,
    /// The number of player requests for this part; each may be stored as a block.
    pub request_count: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum PartRole {
    Manifest,
    /// Init data or an index.
    Header,
    Media,
}

impl OpeningPart {
    pub fn new(name: Arc<str>, span: Span, role: PartRole, estimated_bytes: u64) -> Self {
        Self {
            key: Key::from_name(&name),
            name,
            span,
            role,
            view_offset: None,
            estimated_bytes,
            length: None,
            request_count: 1,
        }
    }

    /// The range that the store keeps for this part: `span`, widened to aligned offsets.
    pub fn aligned_span(&self) -> Span {
        align_span(&self.span)
    }

    pub fn is_viewed_by(&self, range_spec: RangeSpec) -> bool {
        self.view_offset.is_some_and(|start| covers_view_offset(range_spec, start))
    }
}

/// Whether the requested range contains `start` and is longer than `MAX_PROBE_RANGE_BYTES`.
pub(crate) fn covers_view_offset(range_spec: RangeSpec, start: u64) -> bool {
    range_spec
        .bounds()
        .is_some_and(|span| span.contains(&start) && span.end - span.start > MAX_PROBE_RANGE_BYTES)
}

impl Opening {
    /// Sets the first media part's `view_offset`, and merges ranges within `RANGE_ALIGNMENT_BYTES`.
    pub fn merge_parts(input_parts: impl IntoIterator<Item = OpeningPart>) -> Vec<OpeningPart> {
        let (mut parts, mut has_view_offset) = (Vec::<OpeningPart>::new(), false);
        for mut part in input_parts {
            if part.role == PartRole::Media && !has_view_offset {
                has_view_offset = true;
                part.view_offset = Some(part.span.start);
            }
            let is_mergeable = |a: &Span, b: &Span| {
                a.start <= b.end.saturating_add(RANGE_ALIGNMENT_BYTES)
                    && b.start <= a.end.saturating_add(RANGE_ALIGNMENT_BYTES)
            };
            let mut recent = parts.iter_mut().rev().take(MAX_MERGE_DISTANCE);
            match recent.find(|old| old.key == part.key && is_mergeable(&old.span, &part.span)) {
                None => parts.push(part),
                Some(old) => {
                    old.span = old.span.start.min(part.span.start)..old.span.end.max(part.span.end);
                    old.role = old.role.max(part.role);
                    old.view_offset = old.view_offset.or(part.view_offset);
                    old.estimated_bytes = old.estimated_bytes.max(part.estimated_bytes);
                    old.request_count += 1;
                }
            }
        }
        parts
    }

    /// Records the actual `length` of the object `key`.
    pub(super) fn record_length(&mut self, key: Key, length: u64) {
        self.parts.iter_mut().filter(|it| it.key == key).for_each(|it| it.length = Some(length));
    }

    /// Appends `part` to a group. `is_first` marks the part that counts views; `None` if no rule.
    pub(super) fn add_group_part(&mut self, part: OpeningPart, is_first: Option<bool>) {
        // Without a rule, the lexicographically smallest name counts views, so all nodes agree.
        let is_smallest = is_first.is_none() && self.parts.iter().all(|old| old.name > part.name);
        if is_smallest {
            self.parts.iter_mut().for_each(|old| old.view_offset = None);
        }
        let view_offset = is_first.unwrap_or(is_smallest).then_some(0);
        self.parts.push(OpeningPart { view_offset, ..part });
    }

    /// Returns each part's size, scaling estimates by the measured actual/estimated ratio.
    pub fn estimate_part_sizes(&self) -> impl Iterator<Item = u64> {
        let segments =
            self.parts.iter().filter(|part| part.role == PartRole::Media && part.span == FULL_SPAN);
        let (actual, estimated) = segments
            .filter_map(|part| Some((part.length? as f64, part.estimated_bytes as f64)))
            .fold((0.0, 0.0), |sum, pair| (sum.0 + pair.0, sum.1 + pair.1));
        let scale = if estimated > 0.0 { actual / estimated } else { 1.0 };
        self.parts.iter().map(move |part| match (part.aligned_span(), part.length) {
            (span, Some(length)) => span.end.min(length).saturating_sub(span.start),
            (span, None) if span.end < u64::MAX => span.end.saturating_sub(span.start),
            _ if part.role == PartRole::Media => (part.estimated_bytes as f64 * scale) as u64,
            _ => part.estimated_bytes,
        })
    }

    /// Returns the index of the part of `key` in which `range_spec` begins.
    pub fn find_part(&self, key: Key, range_spec: RangeSpec) -> Option<usize> {
        let mut parts = self
            .parts
            .iter()
            .enumerate()
            .filter(|(_, part)| part.key == key && part.role != PartRole::Manifest);
        let overlaps = |part: &OpeningPart| match range_spec.bounds() {
            Some(span) => span.start < part.span.end && part.span.start < span.end,
            None => part.span.end >= part.length.unwrap_or(u64::MAX),
        };
        parts
            .clone()
            .find(|(_, part)| part.is_viewed_by(range_spec))
            .or_else(|| parts.find(|(_, part)| overlaps(part)))
            .map(|(index, _)| index)
    }

    pub(super) fn estimate_memory(&self) -> usize {
        160 + self.name.len() + self.parts.iter().map(|part| 176 + part.name.len()).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_opening(parts: impl IntoIterator<Item = OpeningPart>) -> Opening {
        Opening {
            id: UnitId(1),
            name: "a".into(),
            title: Key(1),
            origin: 0,
            parts: Opening::merge_parts(parts),
            is_pending: false,
        }
    }

    #[test]
    fn counts_only_first_media_range_as_view() {
        let part = |span: Span, role| OpeningPart::new("/a.mp4".into(), span, role, 0);
        let opening = build_opening([
            part(0..900, PartRole::Header),
            part(900..5000, PartRole::Media),
            part(5000..9000, PartRole::Media),
        ]);
        let [merged] = &opening.parts[..] else { panic!("{:?}", opening.parts) };
        let is_view = |span| merged.is_viewed_by(RangeSpec::from_span(span));
        assert!(is_view(900..5000) && is_view(FULL_SPAN));
        assert!(!is_view(0..900) && !is_view(5000..9000) && !is_view(900..902));
    }

    #[test]
    fn scales_size_estimates_by_measured_length() {
        let mut opening = build_opening(
            ["/1.ts", "/2.ts"]
                .map(|name| OpeningPart::new(name.into(), FULL_SPAN, PartRole::Media, 1_000_000)),
        );
        opening.parts[0].length = Some(20_000);
        assert_eq!(opening.estimate_part_sizes().collect::<Vec<_>>(), [20_000, 20_000]);
    }
}
