//! DASH manifests (ISO/IEC 23009-1): periods, and the renditions that span them.

mod renditions;
mod representation;
mod scope;
pub(super) mod template;
mod time;
mod timeline;
pub(super) mod xml;

use std::time::Duration;

use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use self::renditions::RenditionCollector;
use self::representation::Representation;
use self::scope::MpdScope;
use self::xml::Element;
use super::builder::ManifestBuilder;
use super::{Error, LiveProgress, LiveTiming, Manifest, TrackKind, limits};

pub(super) fn parse_mpd(text: &str, url: &Url, opening: Duration) -> Result<Manifest, Error> {
    let mpd = Element::parse(text)?;
    // Recheck the root: a prologue can mislead format detection, and errors quote element names.
    if mpd.name != "MPD" {
        return Err(Error::Unrecognised);
    }
    let live = mpd.get("type").is_some_and(|kind| kind.eq_ignore_ascii_case("dynamic"));
    let mut builder = ManifestBuilder::default();
    let mut renditions = RenditionCollector::default();
    let (mut timings, mut growing_files, mut live_segments) = (Vec::new(), Vec::new(), Vec::new());
    let (mut first, mut end) = (None, None);

    // Players reload the manifest from `Location`, so an absolute URL there bypasses the proxy.
    for location in mpd.find_children("Location") {
        builder.resolve_url(url, location.text())?;
    }
    let root = MpdScope::from_root_url(url).enter_element(&mpd, &mut builder)?;
    for (period_index, period) in parse_periods(&mpd)?.iter().enumerate() {
        let span = period.elapsed.map_or(Duration::ZERO, |elapsed| opening.saturating_sub(elapsed));
        let is_in_opening = !live && !span.is_zero() && period.duration != Some(Duration::ZERO);
        let mut extent = None;
        growing_files.clear();
        let in_period = root.enter_element(period.element, &mut builder)?;
        for set in period.element.find_children("AdaptationSet") {
            let in_set = in_period.enter_element(set, &mut builder)?;
            for element in set.find_children("Representation") {
                let scope = in_set.enter_element(element, &mut builder)?;
                let representation =
                    Representation::new(element, &scope, period.duration, &mut builder)?;
                representation.record_path_patterns(live, &mut builder)?;
                let (id, track) = (element.get("id"), scope.detect_track());
                if is_in_opening {
                    let opening = renditions.add_opening_representation(
                        id,
                        track,
                        period_index,
                        &representation,
                        &mut builder,
                    )?;
                    representation.add_opening_parts(span, opening, &mut builder)?;
                } else if !live && period.duration != Some(Duration::ZERO) {
                    renditions.add_later_representation(id, track, &representation);
                } else if live && matches!(track, TrackKind::Video | TrackKind::Audio) {
                    timings.extend(representation.compute_live_timing());
                    extent = extent.or_else(|| representation.compute_extent());
                }
                if live {
                    live_segments.extend(representation.list_live_segments(&mut builder)?);
                }
                if live && growing_files.len() < limits::MAX_LISTED_URLS {
                    growing_files.extend(representation.find_growing_file(&mut builder)?);
                }
            }
        }
        if let Some((number, period_end)) = extent {
            first.get_or_insert(number);
            end = period
                .start
                .zip(period_end)
                .map(|(start, period_end)| start.saturating_add(period_end));
        }
        renditions.end_period();
    }
    let live = live.then(|| compute_live_timing(&mpd, &timings));
    let progress = LiveProgress {
        epoch: xxh3_64(mpd.get("availabilityStartTime").unwrap_or_default().as_bytes()),
        first_number: first.unwrap_or(0),
        first_segment_hash: None,
        end: end.map(|end| end.as_millis() as u64),
        tick_ms: 1,
    };
    let (clock_urls, renditions) = (list_clock_urls(&mpd, url), renditions.finish());
    Ok(Manifest {
        live,
        progress,
        growing_files,
        live_segments,
        clock_urls,
        renditions,
        ..builder.finish()
    })
}

/// The URLs of the `UTCTiming` schemes that use HTTP. One element may list several.
fn list_clock_urls(mpd: &Element, base: &Url) -> Vec<Url> {
    let uses_http =
        |timing: &&Element| timing.get("schemeIdUri").is_some_and(|it| it.contains(":http-"));
    let values =
        mpd.find_children("UTCTiming").filter(uses_http).filter_map(|timing| timing.get("value"));
    let references = values.flat_map(str::split_whitespace).take(limits::MAX_LISTED_URLS);
    references.filter(|it| it.len() <= limits::MAX_URL_BYTES).flat_map(|it| base.join(it)).collect()
}

struct Period<'a> {
    element: &'a Element<'a>,
    start: Option<Duration>,
    /// The total duration of the preceding periods, if known.
    elapsed: Option<Duration>,
    duration: Option<Duration>,
}

fn parse_periods<'a>(mpd: &'a Element<'a>) -> Result<Vec<Period<'a>>, Error> {
    // Some recordings of live streams have a `mediaPresentationDuration` of zero.
    let total =
        time::parse_duration(mpd, "mediaPresentationDuration")?.filter(|total| !total.is_zero());
    let mut periods = Vec::new();
    let (mut start, mut elapsed) = (Some(Duration::ZERO), Some(Duration::ZERO));
    let mut elements = mpd.find_children("Period").peekable();
    while let Some(element) = elements.next() {
        start = time::parse_duration(element, "start")?.or(start);
        let declared = time::parse_duration(element, "duration")?;
        let duration_until = |end: Option<Duration>| end?.checked_sub(start?);
        let duration = match elements.peek() {
            Some(next) => duration_until(time::parse_duration(next, "start")?).or(declared),
            // If `total` ends before the last period starts, measure it from the first period.
            None => declared
                .or(duration_until(total).filter(|duration| !duration.is_zero()))
                .or_else(|| total?.checked_sub(elapsed?)),
        };
        periods.push(Period { element, start, elapsed, duration });
        start = start.zip(duration).map(|(start, duration)| start.saturating_add(duration));
        // A remote (xlink) period is not fetched, so its duration is excluded from `elapsed`.
        if element.find_child("AdaptationSet").is_some() {
            elapsed =
                elapsed.zip(duration).map(|(elapsed, duration)| elapsed.saturating_add(duration));
        }
    }
    if periods.is_empty() {
        return Err(Error::malformed("the MPD has no Period"));
    }
    Ok(periods)
}

fn compute_live_timing(mpd: &Element, timings: &[LiveTiming]) -> LiveTiming {
    let declared = |name| time::parse_duration(mpd, name).ok().flatten().filter(|it| !it.is_zero());
    let segment = (timings.iter().map(|it| it.segment).filter(|it| !it.is_zero()).min())
        .or_else(|| declared("maxSegmentDuration"))
        .unwrap_or(LiveTiming::DEFAULT_SEGMENT_DURATION);
    LiveTiming { segment, part: timings.iter().filter_map(|it| it.part).min() }
}
