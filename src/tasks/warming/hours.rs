//! The hours of the day in which a warm list may fetch.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const DAY_MINUTES: i64 = 24 * 60;

/// A daily time range, in minutes since midnight. The range may cross midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FetchHours {
    from: u16,
    to: u16,
    /// The time zone's offset from UTC, in minutes.
    offset: i16,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ParseHoursError {
    #[error("write the hours as 01:00-05:00, which is in UTC, or as 01:00-05:00+02:00")]
    Format,
    #[error("the start and end time are equal; omit the hours to fetch at any time")]
    Empty,
}

impl FetchHours {
    /// Whether `now`, in milliseconds since the Unix epoch, is within this time range.
    pub fn contains(self, now: u64) -> bool {
        let [from, to] = [self.from, self.to].map(i64::from);
        let minute = (now / 60_000) as i64 + i64::from(self.offset);
        (minute - from).rem_euclid(DAY_MINUTES) < (to - from - 1).rem_euclid(DAY_MINUTES) + 1
    }
}

impl FromStr for FetchHours {
    type Err = ParseHoursError;

    fn from_str(text: &str) -> Result<Self, ParseHoursError> {
        let text = text.replace(' ', "").replace('–', "-").replace("UTC", "");
        let (from, remaining) = text.split_once('-').ok_or(ParseHoursError::Format)?;
        let (to, zone) = remaining.split_at(remaining.find(['+', '-']).unwrap_or(remaining.len()));
        let offset = match zone.split_at_checked(1) {
            None => 0,
            Some(("+", magnitude)) => parse_minutes(magnitude, 14)? as i16,
            Some((_, magnitude)) => -(parse_minutes(magnitude, 14)? as i16),
        };
        let (from, to) = (parse_minutes(from, 24)?, parse_minutes(to, 24)?);
        if from == to { Err(ParseHoursError::Empty) } else { Ok(Self { from, to, offset }) }
    }
}

impl fmt::Display for FetchHours {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [from, to, offset] = [self.from, self.to, self.offset.unsigned_abs()]
            .map(|minutes| format!("{:02}:{:02}", minutes / 60, minutes % 60));
        match self.offset {
            0 => write!(f, "{from}-{to} UTC"),
            1.. => write!(f, "{from}-{to} UTC+{offset}"),
            _ => write!(f, "{from}-{to} UTC-{offset}"),
        }
    }
}

fn parse_minutes(text: &str, max_hours: u16) -> Result<u16, ParseHoursError> {
    let read = || {
        let (hours, minutes) = text.split_once(':').filter(|(_, minutes)| minutes.len() == 2)?;
        let minutes = minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?;
        Some(u16::from(hours.parse::<u8>().ok()?) * 60 + u16::from(minutes))
    };
    read().filter(|minutes| *minutes <= max_hours * 60).ok_or(ParseHoursError::Format)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the UTC hours whose start falls within the range `text`.
    fn list_included_hours(text: &str) -> Vec<u64> {
        let hours: FetchHours = text.parse().unwrap();
        assert_eq!(hours.to_string().parse(), Ok(hours));
        (0..24).filter(|hour| hours.contains((20_000 * 24 + hour) * 3_600_000)).collect()
    }

    #[test]
    fn parses_ranges_across_midnight_and_with_utc_offset() {
        assert_eq!(list_included_hours("01:00-05:00"), [1, 2, 3, 4]);
        assert_eq!(list_included_hours("22:30 – 2:00"), [0, 1, 23]);
        assert_eq!(list_included_hours("01:00-03:00+02:00"), [0, 23]);
        assert_eq!(list_included_hours("01:00-03:00-05:30"), [7, 8]);
        assert_eq!(list_included_hours("00:00-24:00").len(), 24);
    }

    #[test]
    fn rejects_malformed_and_empty_ranges() {
        for text in ["", "1-5", "01:00", "01:00-25:00", "01:60-05:00", "01:00-05:00+2", "é:00-é"]
        {
            assert_eq!(text.parse::<FetchHours>(), Err(ParseHoursError::Format), "{text}");
        }
        assert_eq!("01:00-01:00".parse::<FetchHours>(), Err(ParseHoursError::Empty));
    }
}
