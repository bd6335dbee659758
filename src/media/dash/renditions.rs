//! Collects the renditions that span a manifest's periods.

use std::cmp::Reverse;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::representation::{PartialOpening, Representation};
use crate::media::builder::ManifestBuilder;
use crate::media::{
    Error, MediaRole, OpeningProbe, Rendition, Resolution, SegmentListing, TrackKind, limits,
};

/// The characters escaped in a label. `~` is reserved for the suffix of duplicate ids.
const LABEL_ESCAPE_SET: &AsciiSet = &CONTROLS.add(b' ').add(b'#').add(b'%').add(b'~');
/// A representation's id is truncated to this length in its label.
const MAX_LABEL_CHARS: usize = 128;

/// Accumulates renditions. A rendition continues in a later period with the same id and track.
#[derive(Default)]
pub(super) struct RenditionCollector {
    entries: Vec<RenditionBuilder>,
    /// The representations of the current period, if that period is after the opening.
    later_representations: Vec<LaterRepresentation>,
    /// A separate work budget for listings, so that exceeding it does not discard the opening.
    budget: ManifestBuilder,
    /// Whether `budget` was exhausted before the segments of every period were listed.
    is_truncated: bool,
}

struct RenditionBuilder {
    name: String,
    /// The number of earlier renditions with the same `name`.
    duplicate_name_count: usize,
    track: TrackKind,
    bandwidth: Option<u64>,
    resolution: Option<Resolution>,
    /// The index of the last period of the opening that contains this rendition.
    last_period: usize,
    opening: PartialOpening,
    /// The segment listings; `None` if listing the segments of any period failed.
    listings: Option<Vec<SegmentListing>>,
}

struct LaterRepresentation {
    name: String,
    track: TrackKind,
    bandwidth: Option<u64>,
    listing: Option<SegmentListing>,
}

impl RenditionCollector {
    /// Adds a `representation` of a period in the opening. Returns its rendition's opening.
    pub fn add_opening_representation(
        &mut self,
        id: Option<&str>,
        track: TrackKind,
        period: usize,
        representation: &Representation,
        builder: &mut ManifestBuilder,
    ) -> Result<&mut PartialOpening, Error> {
        let (entries, name) = (&mut self.entries, encode_label(id));
        builder.charge_search(entries.len(), id.unwrap_or_default())?;
        let is_continued =
            |e: &RenditionBuilder| e.last_period < period && e.track == track && e.name == name;
        let index = entries.iter().position(is_continued).unwrap_or(entries.len());
        Error::check_limit("renditions", index + 1, limits::MAX_RENDITIONS)?;
        if index == entries.len() {
            entries.push(RenditionBuilder {
                duplicate_name_count: entries.iter().filter(|entry| entry.name == name).count(),
                name,
                track,
                bandwidth: None,
                resolution: None,
                last_period: period,
                opening: PartialOpening::default(),
                listings: Some(Vec::new()),
            });
        }
        let entry = &mut entries[index];
        (entry.last_period, entry.bandwidth) = (period, representation.bandwidth());
        entry.resolution = representation.resolution();
        entry.add_listing(representation.list_segments(&mut self.budget).ok());
        Ok(&mut entry.opening)
    }

    /// Adds a `representation` of a period after the opening.
    pub fn add_later_representation(
        &mut self,
        id: Option<&str>,
        track: TrackKind,
        representation: &Representation,
    ) {
        let (name, budget) = (encode_label(id), &mut self.budget);
        if budget.charge_search(2 * self.entries.len(), &name).is_err()
            || budget.charge_memory(size_of::<LaterRepresentation>() + name.len()).is_err()
        {
            self.is_truncated = true;
            return;
        }
        let (bandwidth, listing) =
            (representation.bandwidth(), representation.list_segments(budget).ok());
        self.later_representations.push(LaterRepresentation { name, track, bandwidth, listing });
    }

    /// Assigns each of `later_representations` to the rendition with its id. One with a new id, as
    /// in an advertisement, is assigned to the unassigned rendition with the nearest bit rate.
    pub fn end_period(&mut self) {
        if self.later_representations.is_empty() {
            return;
        }
        let mut unassigned = Vec::from_iter(&mut self.entries);
        let mut unmatched = Vec::new();
        for later in self.later_representations.drain(..) {
            match unassigned.iter().position(|e| e.track == later.track && e.name == later.name) {
                Some(at) => unassigned.remove(at).add_listing(later.listing),
                None => unmatched.push(later),
            }
        }
        for later in unmatched {
            let distance = |e: &RenditionBuilder| {
                e.bandwidth.unwrap_or(0).abs_diff(later.bandwidth.unwrap_or(0))
            };
            let same_track =
                (0..unassigned.len()).filter(|&at| unassigned[at].track == later.track);
            let nearest = same_track
                .min_by_key(|&at| (Reverse(unassigned[at].last_period), distance(unassigned[at])));
            if let Some(at) = nearest {
                unassigned.remove(at).add_listing(later.listing);
            }
        }
    }

    pub fn finish(self) -> Vec<Rendition> {
        self.entries.into_iter().filter_map(|entry| entry.build(self.is_truncated)).collect()
    }
}

impl RenditionBuilder {
    /// Builds the rendition, without listings if `is_truncated`; `None` if it has no media.
    fn build(self, is_truncated: bool) -> Option<Rendition> {
        let Self { track, bandwidth, resolution, .. } = self;
        let label = match self.duplicate_name_count {
            0 => self.name,
            count => format!("{}~{}", self.name, count + 1),
        };
        let PartialOpening { parts, unprobed_files } = self.opening;
        let probe = OpeningProbe::from_rendition(&parts, unprobed_files);
        let listings = self.listings.filter(|_| !is_truncated).unwrap_or_default();
        (probe.is_some() || parts.iter().any(|part| part.role == MediaRole::Media))
            .then_some(Rendition { label, track, parts, probe, bandwidth, resolution, listings })
    }

    fn add_listing(&mut self, listing: Option<SegmentListing>) {
        match (&mut self.listings, listing) {
            (Some(listings), Some(listing)) => listings.push(listing),
            _ => self.listings = None,
        }
    }
}

fn encode_label(id: Option<&str>) -> String {
    let id: String = id.unwrap_or("unnamed").chars().take(MAX_LABEL_CHARS).collect();
    utf8_percent_encode(&id, LABEL_ESCAPE_SET).to_string()
}
