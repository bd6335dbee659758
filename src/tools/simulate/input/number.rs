//! Parses numbers, sizes and delays in CSV cells. The caller prefixes errors with the cell's text.

use std::borrow::Cow;

use crate::placement::MAX_NUMBER;
use crate::util::quantity::{parse_duration, parse_size};

const AMBIGUOUS_NUMBER_ERROR: &str = "could have decimals or thousands; write it with no thousands separator, \
                         and with a point and other than three digits for decimals";

/// The decimal separators that a file may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DecimalSeparator {
    Point,
    /// Point or comma, for files that are not comma-delimited, as in locales that write `0,5`.
    Either,
}

impl DecimalSeparator {
    pub fn parse_popularity(self, text: &str) -> Result<f64, &'static str> {
        let (text, scale) = text.strip_suffix('%').map_or((text, 1.0), |rest| (rest.trim(), 0.01));
        match self.normalize_number(text)?.parse::<f64>() {
            Ok(number) if (0.0..=MAX_NUMBER).contains(&number) => Ok(number.abs() * scale),
            _ => Err("is not a popularity; give a count or share of views, from 0 to 1e100"),
        }
    }

    pub fn parse_size(self, text: &str) -> Result<u64, &'static str> {
        let text = self.normalize_number(text)?;
        // Spreadsheets and data frames write whole numbers as 1.5E+07 or 15000000.0.
        let text = match text.parse::<f64>() {
            Ok(bytes) if bytes.is_finite() && bytes.fract() != 0.0 && bytes > 0.0 => {
                return Err("is not a whole number of bytes; add its unit, like 1.5MB");
            }
            Ok(bytes) if text.contains(['.', 'e', 'E']) => format!("{bytes:.0}").into(),
            _ => text,
        };
        let size = parse_size(&text).ok().filter(|&bytes| bytes > 0);
        size.ok_or("is not a size; give bytes, or a size like 15MB, from 1 byte to 32PiB")
    }

    pub fn parse_delay(self, text: &str) -> Result<f64, &'static str> {
        let delay = parse_duration(&self.normalize_number(text)?).map(|delay| delay.as_secs_f64());
        delay.map_err(|_| "is not a delay; give seconds from 0 up, or a duration like 500ms")
    }

    /// Rewrites `text` with a decimal point and no thousands separators.
    fn normalize_number(self, text: &str) -> Result<Cow<'_, str>, &'static str> {
        let is_mark = |c: char| matches!(c, '.' | ',' | '\'' | '’') || c.is_whitespace();
        let end = text.find(|c: char| !c.is_ascii_digit() && !is_mark(c)).unwrap_or(text.len());
        let (number, unit) = (text[..end].trim_end(), &text[end..]);
        let Some(last) = number.chars().rfind(|&c| is_mark(c)) else { return Ok(text.into()) };
        let (whole, tail) = number.rsplit_once(last).unwrap_or_default();
        let is_grouped = |digits: &str| {
            let mut groups = digits.split(is_mark);
            let is_leading_group =
                |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
            groups.next().is_some_and(is_leading_group) && groups.all(|group| group.len() == 3)
        };
        let is_only_mark = !whole.contains(is_mark);
        let is_decimal = match last {
            '.' if is_only_mark && self == Self::Point => true,
            '.' | ',' if is_only_mark && is_grouped(number) => return Err(AMBIGUOUS_NUMBER_ERROR),
            '.' | ',' => !whole.contains(last),
            _ => false,
        };
        Ok(match is_decimal {
            true if is_only_mark || is_grouped(whole) => {
                format!("{}.{tail}{unit}", whole.replace(is_mark, "")).into()
            }
            false if is_grouped(number) => format!("{}{unit}", number.replace(is_mark, "")).into(),
            _ => text.into(),
        })
    }
}
