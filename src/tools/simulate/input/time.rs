//! Parses times to seconds, and dates to seconds since the Unix epoch.

use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

/// Timestamps above this are not in seconds: it is the year 5138 in seconds, 1973 in milliseconds.
const MAX_SECONDS: f64 = 1e11;

/// The spreadsheet serial dates of 1982 to 2064. `DAY_OF_EPOCH` is that of 1 January 1970.
const DAY_NUMBERS: std::ops::Range<f64> = 30_000.0..60_000.0;
const DAY_OF_EPOCH: f64 = 25_569.0;
const SECONDS_PER_DAY: f64 = 86_400.0;

/// Seconds since 1970, from any supported format except a spreadsheet's day number.
pub(super) fn parse_time(text: &str) -> Option<f64> {
    parse_number(text)
        .or_else(|| parse_iso_time(text))
        .or_else(|| parse_common_log_time(text))
        .filter(|time| time.is_finite())
}

/// Seconds since 1970, rounded, from a spreadsheet's day number.
pub(super) fn parse_day_number(text: &str) -> Option<f64> {
    Some(((parse_number(text)? - DAY_OF_EPOCH) * SECONDS_PER_DAY).round())
        .filter(|time| time.is_finite())
}

/// Whether `texts` are spreadsheet serial dates: they have at least 7 decimals and, as days,
/// convert to whole seconds. `None` if any value is outside `DAY_NUMBERS`.
pub(super) fn are_day_numbers(texts: &[String]) -> Option<bool> {
    let days: Vec<f64> = texts.iter().map(|text| parse_number(text)).collect::<Option<_>>()?;
    let decimals =
        texts.iter().filter_map(|text| Some(text.split_once(['.', ','])?.1.len())).max()?;
    let is_on_second =
        |day: &f64| (day * SECONDS_PER_DAY - (day * SECONDS_PER_DAY).round()).abs() < 0.01;
    let are_in_range = days.iter().all(|day| DAY_NUMBERS.contains(day));
    are_in_range.then(|| decimals >= 7 && days.iter().all(is_on_second))
}

/// Parses a Unix timestamp to seconds. Its magnitude selects the input unit: s, ms, µs or ns.
pub(super) fn parse_number(text: &str) -> Option<f64> {
    let number: f64 = text.parse().ok().or_else(|| text.replace(',', ".").parse().ok())?;
    let mut candidates = [1.0, 1e3, 1e6, 1e9].into_iter().map(|per_second| number / per_second);
    candidates.find(|&seconds| seconds < MAX_SECONDS).or(Some(number))
}

/// Parses `2024-05-01`, `2024-05-01 12:00` or `2024-05-01T12:00:00.5+02:00`. Defaults to UTC.
pub(super) fn parse_iso_time(text: &str) -> Option<f64> {
    let (date, rest) = text.split_at_checked(10)?;
    let time = rest.trim_start_matches(['T', 't', ' ']);
    let time = time.trim_end_matches("UTC").trim_end_matches("GMT").replace(' ', "");
    let separator = if time.is_empty() { "" } else { "T" };
    let normalized = [&date.replace('/', "-"), separator, &time].concat();
    let pieces = Pieces::parse(&normalized).ok()?;
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let timestamp = pieces.to_numeric_offset().unwrap_or(Offset::UTC).to_timestamp(local).ok()?;
    Some(timestamp.duration_since(Timestamp::UNIX_EPOCH).as_secs_f64())
}

/// Parses a Common Log Format time, such as `01/May/2024:12:00:00 +0200`.
pub(super) fn parse_common_log_time(text: &str) -> Option<f64> {
    let (date, time) = text.split_once(':')?;
    let date = strtime::parse("%d/%b/%Y", date).ok()?.to_date().ok()?;
    parse_iso_time(&format!("{date}T{time}"))
}
