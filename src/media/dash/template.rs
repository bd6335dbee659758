//! The `$Identifier$` syntax of a SegmentTemplate (ISO/IEC 23009-1, 5.3.9.4.4).

use crate::media::{Error, limits};

/// The maximum `N` in `%0Nd`, which exceeds the digit count of any `u64`.
const MAX_FORMAT_WIDTH: usize = 64;

/// The values of a template's identifiers.
#[derive(Clone, Copy, Default)]
pub(in crate::media) struct TemplateValues<'a> {
    pub id: &'a str,
    pub bandwidth: u64,
    pub number: u64,
    pub time: u64,
    pub sub_number: u64,
}

/// Expands `template` with `values`. As in players, a `$` that begins no identifier is kept.
pub(in crate::media) fn expand_template(
    mut template: &str,
    values: TemplateValues,
) -> Result<String, Error> {
    let too_long = Error::too_large("bytes in one URL", limits::MAX_URL_BYTES);
    if template.len() > limits::MAX_URL_BYTES {
        return Err(too_long);
    }
    let mut url = String::new();
    while let Some((before, rest)) = template.split_once('$') {
        url.push_str(before);
        template = match rest.split_once('$') {
            Some((identifier, after)) if append_identifier(&mut url, identifier, values)? => after,
            _ => {
                url.push('$');
                rest
            }
        };
        if url.len() > limits::MAX_URL_BYTES {
            return Err(too_long);
        }
    }
    Ok(url + template)
}

/// A template's `$Number$` or `$Time$` identifier.
pub(super) struct TemplateCounter {
    pub is_time: bool,
    pub width: usize,
}

/// Returns `None` unless `template` has exactly one counter, in decimal format.
pub(super) fn find_counter(template: &str) -> Option<TemplateCounter> {
    let mut counters = template.split('$').filter_map(|identifier| {
        let (name, format) = identifier.split_once('%').unwrap_or((identifier, "d"));
        matches!(name, "Number" | "Time").then_some((name, format))
    });
    let (name, format) = counters.next().filter(|_| counters.next().is_none())?;
    let width = format.strip_suffix(['d', 'i', 'u']).unwrap_or(format);
    let width = if width.is_empty() { 0 } else { width.parse().ok()? };
    Some(TemplateCounter { is_time: name == "Time", width })
}

/// Appends the value of `identifier` to `url`. Returns false if `identifier` is unknown.
fn append_identifier(
    url: &mut String,
    identifier: &str,
    values: TemplateValues,
) -> Result<bool, Error> {
    let (name, format) = identifier.split_once('%').unwrap_or((identifier, "d"));
    let value = match name {
        "" if identifier.is_empty() => "$".to_owned(),
        "RepresentationID" => values.id.to_owned(),
        "Number" => format_number(values.number, format)?,
        "Time" => format_number(values.time, format)?,
        "Bandwidth" => format_number(values.bandwidth, format)?,
        "SubNumber" => format_number(values.sub_number, format)?,
        _ => return Ok(false),
    };
    url.push_str(&value);
    Ok(true)
}

fn format_number(value: u64, format: &str) -> Result<String, Error> {
    let bad = || Error::bad_value("a template's format", format, "a width like 05d, up to 064d");
    let digits = format.bytes().take_while(u8::is_ascii_digit).count();
    let (width, base) = format.split_at(digits);
    let width = if width.is_empty() { 0 } else { width.parse().map_err(|_| bad())? };
    match base {
        _ if width > MAX_FORMAT_WIDTH => Err(bad()),
        "d" | "i" | "u" | "" => Ok(format!("{value:0width$}")),
        "x" => Ok(format!("{value:0width$x}")),
        "X" => Ok(format!("{value:0width$X}")),
        "o" => Ok(format!("{value:0width$o}")),
        _ => Err(bad()),
    }
}
