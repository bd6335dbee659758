//! Resolves the segment URLs and byte ranges of one DASH representation in one period.

use std::time::Duration;

use url::Url;

use super::scope::MpdScope;
use super::template::{self, TemplateValues};
use super::timeline::Timeline;
use super::xml::Element;
use crate::media::builder::ManifestBuilder;
use crate::media::path_pattern::PathPatternBuilder;
use crate::media::probe::UnprobedFile;
use crate::media::{
    ByteRange, Error, LiveSegment, LiveTiming, MediaPart, MediaRole, PathPattern, Resolution,
    SegmentListing, TimedPart, TrackKind, limits,
};

/// The maximum size of inferred init data; a longer prefix is assumed to include media.
const MAX_INIT_BYTES: u64 = 64 << 10;

/// The parts of an opening that the manifest lists, and the files that still need a probe.
#[derive(Default)]
pub(super) struct PartialOpening {
    pub parts: Vec<MediaPart>,
    pub unprobed_files: Vec<UnprobedFile>,
}

pub(super) struct Representation<'a> {
    scope: &'a MpdScope<'a>,
    values: TemplateValues<'a>,
    period: Option<Duration>,
    segments: SegmentAddressing<'a>,
}

enum SegmentAddressing<'a> {
    Template(&'a str, Timeline),
    List(Vec<&'a Element<'a>>, Timeline),
    /// A single file at the BaseURL.
    File,
}

impl<'a> Representation<'a> {
    pub(super) fn new(
        element: &'a Element<'a>,
        scope: &'a MpdScope<'a>,
        period: Option<Duration>,
        builder: &mut ManifestBuilder,
    ) -> Result<Self, Error> {
        builder.charge_work(scope.estimate_work())?;
        let addressing = &scope.addressing;
        let list = addressing.find_element(|element| element.find_child("SegmentURL").is_some());
        let segments = match (addressing.get_attribute("media"), list) {
            (Some(media), _) => {
                SegmentAddressing::Template(media, Timeline::new(addressing, period)?)
            }
            (None, Some(list)) => {
                let timeline = Timeline::new(addressing, period)?;
                SegmentAddressing::List(list.find_children("SegmentURL").collect(), timeline)
            }
            (None, None) => SegmentAddressing::File,
        };
        let id = element.get("id").unwrap_or_default();
        let bandwidth = element.parse_number("bandwidth")?.unwrap_or(0);
        let values = TemplateValues { id, bandwidth, sub_number: 1, ..TemplateValues::default() };
        Ok(Self { scope, values, period, segments })
    }

    /// Records the path patterns of all the representation's objects.
    pub(super) fn record_path_patterns(
        &self,
        live: bool,
        builder: &mut ManifestBuilder,
    ) -> Result<(), Error> {
        for part in self.build_header_parts(builder)? {
            builder.add_patterns(part.urls().map(|url| PathPattern::from_exact_path(url.path())));
        }
        for base in &self.scope.bases {
            let mut patterns = PathPatternBuilder::default();
            match &self.segments {
                SegmentAddressing::Template(media, _) => {
                    // Two expansions suffice to identify the variable digit runs of the path.
                    for n in [1, 2] {
                        let values =
                            TemplateValues { number: n, time: n, sub_number: n, ..self.values };
                        for text in [*media].into_iter().chain(self.find_segment_index_template()) {
                            let url = builder
                                .resolve_url(base, &template::expand_template(text, values)?)?;
                            patterns.add_path(url.path(), 0);
                        }
                    }
                }
                SegmentAddressing::List(list, _) => {
                    for same_file in list.chunk_by(|a, b| a.get("media") == b.get("media")) {
                        let media = same_file[0].get("media");
                        let url = builder.resolve_url(base, media.unwrap_or_default())?;
                        patterns.add_path(url.path(), usize::from(live && media.is_some()));
                    }
                }
                SegmentAddressing::File if self.is_file() => patterns.add_path(base.path(), 0),
                SegmentAddressing::File => {}
            }
            builder.add_patterns(patterns.into_patterns());
        }
        Ok(())
    }

    /// The segment and chunk durations, if the manifest states a segment duration.
    pub(super) fn compute_live_timing(&self) -> Option<LiveTiming> {
        let addressing = &self.scope.addressing;
        addressing.find_timing_element()?;
        let segment = self.timeline()?.compute_median_duration()?;
        // A chunked segment may be requested as soon as its first chunk exists.
        let part = addressing
            .get_attribute("availabilityTimeOffset")
            .filter(|_| addressing.get_attribute("availabilityTimeComplete") == Some("false"))
            .and_then(|early| Duration::try_from_secs_f64(early.parse().ok()?).ok())
            .and_then(|early| segment.checked_sub(early))
            .filter(|part| !part.is_zero());
        Some(LiveTiming { segment, part })
    }

    /// The first segment's number and, with a SegmentTimeline, the end time within the period.
    pub(super) fn compute_extent(&self) -> Option<(u64, Option<Duration>)> {
        let (first, end) = self.timeline()?.compute_extent()?;
        let is_listed =
            self.scope.addressing.find_timing_element()?.find_child("SegmentTimeline").is_some();
        Some((first, end.filter(|_| is_listed)))
    }

    /// Lists the newest files of a live SegmentList; template names are unique within a broadcast.
    pub(super) fn list_live_segments(
        &self,
        builder: &mut ManifestBuilder,
    ) -> Result<Vec<LiveSegment>, Error> {
        let SegmentAddressing::List(list, timeline) = &self.segments else { return Ok(Vec::new()) };
        let timing = self.scope.addressing.find_timing_element();
        let has_timeline = timing.is_some_and(|it| it.find_child("SegmentTimeline").is_some());
        let listed = Vec::from_iter(list.iter().zip(timeline.take_first_segments(Duration::MAX)));
        let (mut segments, mut distance_from_edge) = (Vec::new(), Duration::ZERO);
        for (segment, entry) in listed.into_iter().rev().take(limits::MAX_LIVE_SEGMENTS) {
            if segment.get("mediaRange").is_none_or(|range| range.starts_with("0-")) {
                let reference = segment.get("media").unwrap_or_default();
                let url = builder.resolve_url(&self.scope.bases[0], reference)?;
                builder.charge_memory(size_of::<LiveSegment>() + url.as_str().len())?;
                let position = if has_timeline { entry.time } else { entry.number };
                segments.push(LiveSegment { url, position, distance_from_edge });
            }
            distance_from_edge = distance_from_edge.saturating_add(entry.duration);
        }
        segments.reverse();
        Ok(segments)
    }

    /// Returns the URL of the file to which a live packager appends segments, if any.
    pub(super) fn find_growing_file(
        &self,
        builder: &mut ManifestBuilder,
    ) -> Result<Option<Url>, Error> {
        let reference = match &self.segments {
            SegmentAddressing::List(list, _) => (list.last())
                .filter(|last| last.get("mediaRange").is_some())
                .map(|last| last.get("media").unwrap_or_default()),
            _ => self.is_file().then_some(""),
        };
        reference.map(|reference| builder.resolve_url(&self.scope.bases[0], reference)).transpose()
    }

    /// Adds to `opening` the parts needed to play this period from its start for duration `span`.
    pub(super) fn add_opening_parts(
        &self,
        span: Duration,
        opening: &mut PartialOpening,
        builder: &mut ManifestBuilder,
    ) -> Result<(), Error> {
        let span = self.period.map_or(span, |period| period.min(span));
        let parts = &mut opening.parts;
        for part in self.build_header_parts(builder)? {
            builder.push_part(parts, part)?;
        }
        match &self.segments {
            SegmentAddressing::Template(media, timeline) => {
                timeline.check_length()?;
                for entry in timeline.take_first_segments(span) {
                    let values =
                        TemplateValues { number: entry.number, time: entry.time, ..self.values };
                    if let Some(index) = self.find_segment_index_template() {
                        let reference = template::expand_template(index, values)?;
                        let part =
                            self.build_header_part(&reference, None, MediaRole::Index, builder)?;
                        builder.push_part(parts, part)?;
                    }
                    let reference = template::expand_template(media, values)?;
                    let part = self.build_media_part(&reference, None, entry.duration, builder)?;
                    builder.push_part(parts, part)?;
                }
            }
            SegmentAddressing::List(list, timeline) => {
                for (segment, duration) in take_list_segments(list, timeline, span) {
                    let reference = segment.get("media").unwrap_or_default();
                    let range = segment.parse_range("mediaRange")?;
                    let part = self.build_media_part(reference, range, duration, builder)?;
                    builder.push_part(parts, part)?;
                }
            }
            SegmentAddressing::File if self.is_file() => {
                self.add_opening_file(span, opening, builder)?
            }
            SegmentAddressing::File => {}
        }
        Ok(())
    }

    fn timeline(&self) -> Option<&Timeline> {
        match &self.segments {
            SegmentAddressing::Template(_, it) | SegmentAddressing::List(_, it) => Some(it),
            SegmentAddressing::File => None,
        }
    }

    pub(super) fn resolution(&self) -> Option<Resolution> {
        Resolution::parse(self.scope.get_attribute("width")?, self.scope.get_attribute("height")?)
    }

    pub(super) fn bandwidth(&self) -> Option<u64> {
        Some(self.values.bandwidth).filter(|&bits| bits > 0)
    }

    pub(super) fn list_segments(
        &self,
        builder: &mut ManifestBuilder,
    ) -> Result<SegmentListing, Error> {
        let span = self.period.unwrap_or(Duration::MAX);
        let mut listed = Vec::new();
        match &self.segments {
            SegmentAddressing::Template(_, timeline) if timeline.is_unbounded() => {
                return Err(Error::malformed("the segment count is unbounded"));
            }
            SegmentAddressing::Template(media, timeline) => {
                let mut segment = |number, time, duration| {
                    let values = TemplateValues { number, time, ..self.values };
                    let reference = template::expand_template(media, values)?;
                    self.build_timed_part(&reference, None, duration, builder)
                };
                let Some(template::TemplateCounter { is_time, width }) =
                    template::find_counter(media)
                else {
                    let parts = timeline
                        .take_first_segments(span)
                        .map(|s| segment(s.number, s.time, s.duration));
                    return parts.collect::<Result<_, _>>().map(SegmentListing::List);
                };
                let [one, two] = [1, 2].map(|n| segment(n, n, Duration::ZERO));
                let (samples, mut segments) = (Box::new([one?.part, two?.part]), Vec::new());
                for entry in timeline.take_first_segments(span) {
                    builder.charge_memory(size_of::<(u64, Duration)>())?;
                    segments
                        .push((if is_time { entry.time } else { entry.number }, entry.duration));
                }
                return Ok(SegmentListing::Template { samples, width, segments });
            }
            SegmentAddressing::List(list, timeline) => {
                for (segment, duration) in take_list_segments(list, timeline, span) {
                    let reference = segment.get("media").unwrap_or_default();
                    let range = segment.parse_range("mediaRange")?;
                    listed.push(self.build_timed_part(reference, range, duration, builder)?);
                }
            }
            SegmentAddressing::File if self.is_file() => {
                let file =
                    self.build_timed_part("", None, self.period.unwrap_or_default(), builder)?;
                return Ok(SegmentListing::File(file.into()));
            }
            SegmentAddressing::File => {}
        }
        Ok(SegmentListing::List(listed))
    }

    fn build_timed_part(
        &self,
        reference: &str,
        range: Option<ByteRange>,
        duration: Duration,
        builder: &mut ManifestBuilder,
    ) -> Result<TimedPart, Error> {
        let timed = TimedPart {
            part: self.build_media_part(reference, range, duration, builder)?,
            duration,
        };
        builder.charge_memory(timed.estimate_memory())?;
        Ok(timed)
    }

    fn add_opening_file(
        &self,
        span: Duration,
        opening: &mut PartialOpening,
        builder: &mut ManifestBuilder,
    ) -> Result<(), Error> {
        let file = self.build_media_part("", None, self.period.unwrap_or(span), builder)?;
        let index = self.parse_index_range()?;
        let mime = self.scope.get_attribute("mimeType").unwrap_or_default();
        let is_text_or_image =
            matches!(self.scope.detect_track(), TrackKind::Text) || mime.starts_with("image/");
        if index.is_none() && is_text_or_image {
            return builder.push_part(&mut opening.parts, file);
        }
        builder.charge_memory(
            file.urls().map(|url| size_of::<UnprobedFile>() + url.as_str().len()).sum(),
        )?;
        // If no init part is known, ignore `index` so that the probe reads the file from offset 0.
        let has_init =
            self.build_header_parts(builder)?.iter().any(|part| part.role == MediaRole::Init);
        let index = index.filter(|_| has_init);
        let insert_index = opening.parts.len();
        opening.unprobed_files.push(UnprobedFile { insert_index, file, index, span });
        Ok(())
    }

    /// The init data and index parts, if the manifest names them.
    fn build_header_parts(&self, builder: &mut ManifestBuilder) -> Result<Vec<MediaPart>, Error> {
        let addressing = &self.scope.addressing;
        let index = if self.is_file() { self.parse_index_range()? } else { None };
        let mut parts = Vec::new();
        let mut add_part = |reference: &str, range, role| {
            self.build_header_part(reference, range, role, builder).map(|part| parts.push(part))
        };

        let has_init = |e: &Element| {
            e.get("initialization").is_some() || e.find_child("Initialization").is_some()
        };
        let init_parent = addressing.find_element(has_init);
        if let Some(text) = init_parent.and_then(|it| it.get("initialization")) {
            add_part(&template::expand_template(text, self.values)?, None, MediaRole::Init)?;
        } else if let Some(element) = init_parent.and_then(|it| it.find_child("Initialization")) {
            if let Some((reference, range)) = parse_source(element)? {
                add_part(reference, range, MediaRole::Init)?;
            }
        } else if let Some(range) = index.and_then(|index| self.infer_init_range(index)) {
            add_part("", Some(range), MediaRole::Init)?;
        }

        if index.is_some() {
            add_part("", index, MediaRole::Index)?;
        } else if let Some(element) = addressing.find_child("RepresentationIndex") {
            if let Some((reference, range)) = parse_source(element)? {
                add_part(reference, range, MediaRole::Index)?;
            }
        } else if let (Some(text), None) =
            (addressing.get_attribute("index"), self.find_segment_index_template())
        {
            add_part(&template::expand_template(text, self.values)?, None, MediaRole::Index)?;
        }
        Ok(parts)
    }

    /// Infers the init range as the bytes before `index`, except in WebM or above `MAX_INIT_BYTES`.
    fn infer_init_range(&self, index: ByteRange) -> Option<ByteRange> {
        let is_webm =
            self.scope.get_attribute("mimeType").is_some_and(|mime| mime.ends_with("/webm"));
        ByteRange::from_bounds(0, index.first)
            .filter(|init| !is_webm && init.len() <= MAX_INIT_BYTES)
    }

    /// Whether the BaseURL names one file that is the whole representation.
    fn is_file(&self) -> bool {
        let (bases, addressing) = (&self.scope.bases, &self.scope.addressing);
        let is_directory = bases[0].path().ends_with('/')
            && addressing.find_element_by_attribute("indexRange").is_none();
        matches!(self.segments, SegmentAddressing::File) && self.scope.has_base && !is_directory
    }

    /// The byte range of the index within the file.
    fn parse_index_range(&self) -> Result<Option<ByteRange>, Error> {
        if let Some(element) = self.scope.addressing.find_element_by_attribute("indexRange") {
            return element.parse_range("indexRange");
        }
        match self.scope.addressing.find_child("RepresentationIndex") {
            Some(index) if index.get("sourceURL").is_none() => index.parse_range("range"),
            _ => Ok(None),
        }
    }

    fn find_segment_index_template(&self) -> Option<&'a str> {
        let index = self.scope.addressing.get_attribute("index")?;
        (index.contains("$Number") || index.contains("$Time")).then_some(index)
    }

    fn build_header_part(
        &self,
        reference: &str,
        range: Option<ByteRange>,
        role: MediaRole,
        builder: &mut ManifestBuilder,
    ) -> Result<MediaPart, Error> {
        let (url, alternatives) = self.resolve_urls(reference, builder)?;
        Ok(MediaPart { alternatives, ..MediaPart::new_header(url, range, role) })
    }

    fn build_media_part(
        &self,
        reference: &str,
        range: Option<ByteRange>,
        duration: Duration,
        builder: &mut ManifestBuilder,
    ) -> Result<MediaPart, Error> {
        let (url, alternatives) = self.resolve_urls(reference, builder)?;
        Ok(MediaPart {
            alternatives,
            ..MediaPart::new_media(url, range, duration, self.bandwidth())
        })
    }

    /// Resolves `reference` against the first base URL, and returns the distinct alternatives too.
    fn resolve_urls(
        &self,
        reference: &str,
        builder: &mut ManifestBuilder,
    ) -> Result<(Url, Vec<Url>), Error> {
        let url = builder.resolve_url(&self.scope.bases[0], reference)?;
        let mut others = Vec::new();
        for base in &self.scope.bases[1..] {
            let other = builder.resolve_url(base, reference)?;
            if other != url && !others.contains(&other) {
                others.push(other);
            }
        }
        Ok((url, others))
    }
}

/// Returns the segments of `list` within `span`, up to the first open-ended range (`500-`), whose
/// size is unknown.
fn take_list_segments<'a>(
    list: &[&'a Element<'a>],
    timeline: &Timeline,
    span: Duration,
) -> impl Iterator<Item = (&'a Element<'a>, Duration)> {
    let entries = timeline.take_first_segments(span);
    let segments =
        entries.map_while(|entry| Some((*list.get(entry.position as usize)?, entry.duration)));
    segments.take_while(|(it, _)| !it.get("mediaRange").is_some_and(|range| range.ends_with('-')))
}

/// The `sourceURL` and `range` of `element`, if it has either.
fn parse_source<'e>(element: &'e Element) -> Result<Option<(&'e str, Option<ByteRange>)>, Error> {
    let (url, range) = (element.get("sourceURL"), element.parse_range("range")?);
    Ok((url.is_some() || range.is_some()).then(|| (url.unwrap_or_default(), range)))
}
