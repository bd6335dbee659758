//! The value types of config keys: how each is parsed, range-checked and displayed.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::json;
use tracing::Level;

use super::capacity::{CapacitySpec, MIN_CAPACITY_BYTES};
use super::file::ConfigValue;
use super::{Endpoint, LogFormat, PolicyPreset};
use crate::util::quantity::{format_duration, format_exact_size, parse_duration, parse_size};

/// The maximum number of items in a config list or table array.
pub(super) const MAX_ITEMS: usize = 64;
const MAX_NAME_BYTES: usize = 64;
const DELAY_RANGE: RangeInclusive<Duration> = Duration::from_micros(1)..=Duration::from_hours(1);

const BOOLEAN_WORDS: &[(&str, bool)] = &[
    ("true", true),
    ("false", false),
    ("yes", true),
    ("no", false),
    ("on", true),
    ("off", false),
    ("1", true),
    ("0", false),
];
const POLICIES: &[(&str, PolicyPreset)] =
    &[("adaptive", PolicyPreset::Adaptive), ("paper", PolicyPreset::Paper)];
const LOG_FORMATS: &[(&str, LogFormat)] = &[("text", LogFormat::Text), ("json", LogFormat::Json)];
const LOG_LEVELS: &[(&str, Level)] = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
];

/// A mutable reference to a config field, tagged with its value type.
pub(super) enum ConfigField<'a> {
    Size(&'a mut u64, RangeInclusive<u64>),
    Capacity(&'a mut CapacitySpec),
    Count(&'a mut usize, RangeInclusive<usize>),
    Time(&'a mut Duration, RangeInclusive<Duration>),
    Delay(&'a mut Option<Duration>),
    Weight(&'a mut f64),
    Factor(&'a mut f64),
    Bool(&'a mut bool),
    Policy(&'a mut PolicyPreset),
    LogFormat(&'a mut LogFormat),
    LogLevel(&'a mut Level),
    Name(&'a mut Option<String>),
    Path(&'a mut Option<PathBuf>),
    Address(&'a mut SocketAddr),
    OptionalAddress(&'a mut Option<SocketAddr>),
    Url(&'a mut Option<Endpoint>),
    Peer(&'a mut Option<Endpoint>),
    Peers(&'a mut Vec<Endpoint>),
    Arguments(&'a mut Vec<String>),
    Sites(&'a mut Vec<String>),
    Networks(&'a mut Vec<IpNet>),
}

/// A config value for display: `text` in TOML syntax, and `json` with bytes or seconds as units.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DisplayValue {
    pub text: String,
    pub json: serde_json::Value,
}

impl ConfigField<'_> {
    /// Parses `value` into this field. An error message states the cause and a suggested fix.
    pub fn set(self, value: &ConfigValue) -> Result<(), String> {
        match self {
            Self::Size(field, range) => *field = parse_bounded_size(value.as_text()?, &range)?,
            Self::Capacity(field) => *field = parse_capacity(value.as_text()?)?,
            Self::Count(field, range) => *field = parse_count(value.as_text()?, &range)?,
            Self::Time(field, range) => *field = parse_bounded_time(value.as_text()?, &range)?,
            Self::Delay(field) => *field = Some(parse_delay(value.as_text()?)?),
            Self::Weight(field) => *field = parse_weight(value.as_text()?)?,
            Self::Factor(field) => *field = parse_factor(value.as_text()?)?,
            Self::Bool(field) => *field = parse_bool(value.as_text()?)?,
            Self::Policy(field) => *field = parse_choice(value.as_text()?, POLICIES)?,
            Self::LogFormat(field) => *field = parse_choice(value.as_text()?, LOG_FORMATS)?,
            Self::LogLevel(field) => *field = parse_choice(value.as_text()?, LOG_LEVELS)?,
            Self::Name(field) => *field = Some(parse_name(value.as_text()?)?),
            Self::Path(field) => *field = Some(parse_path(value.as_text()?)?),
            Self::Address(field) => *field = parse_address(value.as_text()?)?,
            Self::OptionalAddress(field) => *field = Some(parse_address(value.as_text()?)?),
            Self::Url(field) => *field = Some(parse_url(value.as_text()?)?),
            Self::Peer(field) => *field = Some(parse_peer(value.as_text()?)?),
            Self::Peers(field) => *field = parse_list(value, parse_peer)?,
            Self::Arguments(field) => *field = parse_list(value, parse_argument_name)?,
            Self::Sites(field) => *field = parse_list(value, parse_cors_origin)?,
            Self::Networks(field) => *field = parse_list(value, parse_network)?,
        }
        Ok(())
    }

    pub fn to_display_value(&self) -> DisplayValue {
        match self {
            Self::Size(size, _) => DisplayValue::new(format_exact_size(**size), size),
            Self::Capacity(CapacitySpec::Bytes(size)) => {
                DisplayValue::new(format_exact_size(*size), size)
            }
            Self::Capacity(CapacitySpec::Percent(percent)) => {
                DisplayValue::from_option(Some(format!("{percent}%")))
            }
            Self::Count(count, _) => DisplayValue::new(count, count),
            Self::Time(time, _) => DisplayValue::from_duration(**time),
            Self::Delay(delay) => {
                delay.map_or_else(DisplayValue::unset, DisplayValue::from_duration)
            }
            Self::Weight(weight) | Self::Factor(weight) => DisplayValue::new(weight, weight),
            Self::Bool(flag) => DisplayValue::new(flag, flag),
            Self::Policy(policy) => DisplayValue::from_choice(*policy, POLICIES),
            Self::LogFormat(format) => DisplayValue::from_choice(*format, LOG_FORMATS),
            Self::LogLevel(level) => DisplayValue::from_choice(*level, LOG_LEVELS),
            Self::Name(name) => DisplayValue::from_option(name.as_ref()),
            Self::Path(path) => DisplayValue::from_option(path.as_ref().map(|path| path.display())),
            Self::Address(address) => DisplayValue::from_option(Some(address)),
            Self::OptionalAddress(address) => DisplayValue::from_option(address.as_ref()),
            Self::Url(url) | Self::Peer(url) => DisplayValue::from_option(url.as_ref()),
            Self::Peers(peers) => DisplayValue::from_list(peers),
            Self::Networks(networks) => DisplayValue::from_list(networks),
            Self::Arguments(items) | Self::Sites(items) => DisplayValue::from_list(items),
        }
    }
}

impl DisplayValue {
    fn new(text: impl ToString, json: impl serde::Serialize) -> Self {
        Self { text: text.to_string(), json: json!(json) }
    }

    pub(super) fn from_option(value: Option<impl ToString>) -> Self {
        let text = value.map(|value| value.to_string());
        text.map_or_else(Self::unset, |text| Self { json: json!(text), text })
    }

    /// Builds the value of a table array from each table's text line and JSON object.
    pub(super) fn from_tables(tables: impl Iterator<Item = (String, serde_json::Value)>) -> Self {
        let (lines, json): (Vec<_>, Vec<_>) = tables.unzip();
        Self::new(if lines.is_empty() { Self::unset().text } else { lines.join("\n") }, json)
    }

    fn unset() -> Self {
        Self { text: "none".to_owned(), json: serde_json::Value::Null }
    }

    fn from_duration(time: Duration) -> Self {
        Self { text: format_exact_duration(time), json: json!(time.as_secs_f64()) }
    }

    fn from_choice<T: PartialEq>(value: &T, choices: &[(&str, T)]) -> Self {
        Self::from_option(choices.iter().find(|(_, choice)| choice == value).map(|(word, _)| word))
    }

    fn from_list(items: &[impl ToString]) -> Self {
        let items: Vec<String> = items.iter().map(ToString::to_string).collect();
        let text = if items.is_empty() { Self::unset().text } else { items.join(", ") };
        Self { text, json: json!(items) }
    }
}

pub(super) fn parse_url(text: &str) -> Result<Endpoint, String> {
    text.parse::<Endpoint>().map_err(|error| error.to_string())
}

pub(super) fn parse_delay(text: &str) -> Result<Duration, String> {
    parse_bounded_time(text, &DELAY_RANGE)
}

pub(super) fn format_exact_duration(time: Duration) -> String {
    if time < Duration::from_mins(2) {
        return format!("{time:?}").replace('µ', "u");
    }
    format_duration(time)
}

fn parse_bounded_size(text: &str, range: &RangeInclusive<u64>) -> Result<u64, String> {
    check_range(parse_size(text).map_err(|error| error.to_string())?, range, format_exact_size)
}

fn parse_capacity(text: &str) -> Result<CapacitySpec, String> {
    let Some(number) = text.trim().strip_suffix('%') else {
        return parse_bounded_size(text, &(MIN_CAPACITY_BYTES..=u64::MAX)).map(CapacitySpec::Bytes);
    };
    let percent = number.trim().parse().ok().filter(|it| *it > 0.0 && *it <= 100.0);
    percent.map(CapacitySpec::Percent).ok_or_else(|| {
        format!(
            "{text:?} is not a valid percentage; write one above 0% and up to 100%, like \"80%\""
        )
    })
}

fn parse_count(text: &str, range: &RangeInclusive<usize>) -> Result<usize, String> {
    let (min, max) = (range.start(), range.end());
    let count = text.parse().ok().filter(|count| range.contains(count));
    count
        .ok_or_else(|| format!("{text:?} is not allowed; write a whole number from {min} to {max}"))
}

pub(super) fn parse_time(text: &str) -> Result<Duration, String> {
    parse_duration(text).map_err(|error| error.to_string())
}

fn parse_bounded_time(text: &str, range: &RangeInclusive<Duration>) -> Result<Duration, String> {
    check_range(parse_time(text)?, range, format_exact_duration)
}

fn check_range<T: Copy + PartialOrd>(
    value: T,
    range: &RangeInclusive<T>,
    format: fn(T) -> String,
) -> Result<T, String> {
    let (min, max) = (*range.start(), *range.end());
    if value < min {
        return Err(format!("{} is too small; use at least {}", format(value), format(min)));
    }
    if value > max {
        return Err(format!("{} is too large; use at most {}", format(value), format(max)));
    }
    Ok(value)
}

pub(super) fn parse_choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
        format!("{text:?} is not known; write one of {}", words.join(", "))
    })
}

fn parse_weight(text: &str) -> Result<f64, String> {
    let weight = text.parse().ok().filter(|weight| *weight > 0.0 && *weight <= 1.0);
    weight.ok_or_else(|| {
        format!("{text:?} is not a weight; write a number above 0 and up to 1, like 0.4")
    })
}

fn parse_factor(text: &str) -> Result<f64, String> {
    let factor = text.parse().ok().filter(|factor| (1.0..=1000.0).contains(factor));
    factor
        .ok_or_else(|| format!("{text:?} is not allowed; write a number from 1 to 1000, like 2.5"))
}

pub(super) fn parse_bool(text: &str) -> Result<bool, String> {
    parse_choice(text, BOOLEAN_WORDS)
        .map_err(|_| format!("{text:?} is not a boolean; write true or false"))
}

pub(super) fn parse_path(text: &str) -> Result<PathBuf, String> {
    if text.is_empty() {
        return Err("the path is empty; write one, or leave the key out".into());
    }
    // `text` is probably inline PEM, and a file error would print the private key as the path.
    if text.contains('\n') || text.contains("-----") {
        return Err("this takes a path; save the text in a file, and name that".into());
    }
    Ok(text.into())
}

pub(super) fn parse_name(text: &str) -> Result<String, String> {
    let is_header_safe = text.chars().all(|c| c.is_ascii_alphanumeric() || "._-:".contains(c));
    if !is_header_safe || text.is_empty() || text.len() > MAX_NAME_BYTES {
        return Err(format!(
            "{text:?} cannot go in a header; use 1 to {MAX_NAME_BYTES} letters, digits and . _ - :"
        ));
    }
    Ok(text.to_owned())
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let numeric = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    numeric.parse().map_err(|_| {
        format!(
            "{text:?} is not an IP address and port; write 127.0.0.1:8080 for this machine only, \
             or 0.0.0.0:8080 for every interface"
        )
    })
}

fn parse_list<T: PartialEq>(
    value: &ConfigValue,
    parse_item: fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let mut items = Vec::new();
    for text in value.split_items()? {
        let item = parse_item(text)?;
        if !items.contains(&item) {
            items.push(item);
        }
        if items.len() > MAX_ITEMS {
            return Err(format!("the list is too long; keep at most {MAX_ITEMS} items"));
        }
    }
    Ok(items)
}

fn parse_peer(text: &str) -> Result<Endpoint, String> {
    let peer = parse_url(text)?;
    if !peer.path().is_empty() {
        return Err(format!(
            "{text:?} has a path; write only {}://{}",
            peer.scheme(),
            peer.authority()
        ));
    }
    Ok(peer)
}

fn parse_argument_name(text: &str) -> Result<String, String> {
    if !text.chars().all(|c| c.is_ascii_graphic() && !"&=?#*".contains(c)) {
        return Err(format!("{text:?} is not an argument's name; write each in full, like token"));
    }
    Ok(text.to_owned())
}

fn parse_network(text: &str) -> Result<IpNet, String> {
    let parse_ip = || text.parse().map(|address: IpAddr| address.to_canonical().into());
    text.parse().or_else(|_| parse_ip()).map_err(|_| {
        format!("{text:?} is not an address or a network; write one like 10.0.0.7 or 10.0.0.0/8")
    })
}

fn parse_cors_origin(text: &str) -> Result<String, String> {
    match text {
        "*" => Ok(text.to_owned()),
        _ if text.contains('*') => Err(format!("{text:?} is a pattern; list each site, or \"*\"")),
        _ => parse_peer(text).map(|site| site.to_string()),
    }
}
