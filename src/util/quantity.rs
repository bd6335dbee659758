//! Parses and formats the sizes and durations in flags, config files and CSV.

use std::time::Duration;

use bytesize::ByteSize;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

const DAY_SECONDS: u64 = 86_400;
/// The maximum size, 32 PiB, so that a sum over all nodes cannot overflow `u64`.
pub(crate) const MAX_SIZE_BYTES: u64 = 1 << 55;
/// The maximum duration, 10 years, so that adding it to an `Instant` cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * DAY_SECONDS);

/// Why a size or duration could not be parsed.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub(crate) enum QuantityError {
    #[error("{0:?} is not a size; write it like 2GB, 512MiB, or a number of bytes")]
    NotSize(String),
    #[error("{0:?} is above the largest size, 32PiB")]
    SizeTooLarge(String),
    #[error("{0:?} is not a duration; write it like 500ms, 12s, 5m, or a number of seconds")]
    NotDuration(String),
    #[error("{0:?} is above the longest duration, ten years")]
    DurationTooLong(String),
}

/// Parses `2GB` (powers of ten), `2GiB` (powers of two) or a number of bytes.
pub(crate) fn parse_size(text: &str) -> Result<u64, QuantityError> {
    let size: ByteSize =
        text.trim().parse().map_err(|_| QuantityError::NotSize(text.to_owned()))?;
    if size.0 > MAX_SIZE_BYTES {
        return Err(QuantityError::SizeTooLarge(text.to_owned()));
    }
    Ok(size.0)
}

/// Parses `500ms`, `12s`, `1h 30m` or a number of seconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, QuantityError> {
    // Convert to lowercase, because `humantime` parses `5M` as five months.
    let normalized = text.trim().to_ascii_lowercase();
    let duration = match normalized.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&normalized).ok(),
    };
    match duration {
        None => Err(QuantityError::NotDuration(text.to_owned())),
        Some(duration) if duration > MAX_DURATION => {
            Err(QuantityError::DurationTooLong(text.to_owned()))
        }
        Some(duration) => Ok(duration),
    }
}

pub(crate) fn format_size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

/// Formats `bytes` in the largest unit that divides it, so that [`parse_size`] round-trips it.
pub(crate) fn format_exact_size(bytes: u64) -> String {
    let units = [("TiB", 1 << 40), ("TB", 10_u64.pow(12)), ("GiB", 1 << 30), ("GB", 10_u64.pow(9))];
    let smaller = [("MiB", 1 << 20), ("MB", 1_000_000), ("KiB", 1 << 10), ("kB", 1000)];
    let unit =
        units.iter().chain(&smaller).find(|(_, size)| bytes > 0 && bytes.is_multiple_of(*size));
    unit.map_or_else(|| format!("{bytes}B"), |(name, size)| format!("{}{name}", bytes / size))
}

/// Formats `bits` per second, as in `128 kbit/s` or `2.5 Mbit/s`.
pub(crate) fn format_bitrate(bits: u64) -> String {
    match bits {
        ..999_500 => format!("{:.0} kbit/s", bits as f64 / 1e3),
        _ => format!("{} Mbit/s", (bits as f64 / 1e5).round() / 10.0),
    }
}

/// Formats the fraction `share` as a percentage. Only 0 gives `0%`, and only 1 gives `100%`.
pub(crate) fn format_percent(share: f64) -> String {
    match 100.0 * share {
        percent if percent > 0.0 && percent < 1.0 => "<1%".to_owned(),
        percent if percent > 99.0 && percent < 100.0 => ">99%".to_owned(),
        percent => format!("{percent:.0}%"),
    }
}

/// Formats `duration` so that [`parse_duration`] returns it exactly. Days are the largest unit,
/// since a month has no fixed length.
pub(crate) fn format_duration(duration: Duration) -> String {
    let days = duration.as_secs() / DAY_SECONDS;
    let rest = duration - Duration::from_secs(days * DAY_SECONDS);
    let plural = if days == 1 { "" } else { "s" };
    match days {
        0 => humantime::format_duration(rest).to_string(),
        _ if rest.is_zero() => format!("{days}day{plural}"),
        _ => format!("{days}day{plural} {}", humantime::format_duration(rest)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_decimal_and_binary_size_units() {
        assert_eq!(parse_size("2GB"), Ok(2_000_000_000));
        assert_eq!(parse_size(" 2 gib "), Ok(2 << 30));
        assert_eq!(parse_size("1.5MB"), Ok(1_500_000));
        assert_eq!(parse_size("4096"), Ok(4096));
        for invalid in ["", "-1", "2 gigs", "NaN", "1,5GB", "99999999PB"] {
            assert!(parse_size(invalid).is_err(), "{invalid}");
        }
    }

    #[test]
    fn parses_duration_with_unit_or_as_seconds() {
        assert_eq!(parse_duration("500ms"), Ok(Duration::from_millis(500)));
        assert_eq!(parse_duration("0.5"), Ok(Duration::from_millis(500)));
        assert_eq!(parse_duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("5M"), Ok(Duration::from_secs(300)));
        for invalid in ["", "-1", "inf", "NaN", "soon", "1000years"] {
            assert!(parse_duration(invalid).is_err(), "{invalid}");
        }
    }

    #[test]
    fn round_trips_formatted_duration() {
        for text in ["0s", "1s 500ms", "2h", "1day", "90days", "400days 1h 5s"] {
            assert_eq!(format_duration(parse_duration(text).unwrap()), text);
        }
    }
}
