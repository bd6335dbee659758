//! Parses logs with named fields: JSON lines, W3C extended logs and CSV exports.

use super::super::number::DecimalSeparator;
use super::super::time;
use super::entry::{LogRecord, LogSyntaxError, parse_byte_count, split_word};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LogField {
    Time,
    Date,
    Url,
    Query,
    /// The request line, such as `GET /a HTTP/1.1`.
    Request,
    Method,
    Status,
    Bytes,
    Client,
    ForwardedFor,
    UserAgent,
    Range,
    RangeStart,
}

/// The aliases of each [`LogField`], as [`normalize_name`] returns them, in priority order. Covers
/// nginx, Caddy, Traefik, Envoy, Cloudflare, Fastly, Akamai, and W3C (CloudFront and IIS).
const FIELD_ALIASES: [&str; 13] = [
    "msec timeiso8601 timelocal ts timestamp timestampms startutc edgestarttimestamp starttime reqtimesec datetime time",
    "date",
    "requesturi csuri csuristem clientrequesturi requesturl url uri requestpath reqpath path",
    "csuriquery args querystring querystr query",
    "request requestline",
    "requestmethod csmethod clientrequestmethod reqmethod httpmethod method",
    "status scstatus statuscode downstreamstatus edgeresponsestatus responsestatus responsecode httpstatus",
    "bodybytessent downstreamcontentsize edgeresponsebodybytes responsebodysize bytessent scbytes edgeresponsebytes responsesize responsebytes bytes size",
    "clientip remoteaddr remoteip cip clienthost cliip remotehost clientaddr client ip",
    "httpxforwardedfor xforwardedfor csxforwardedfor requestxforwardedfor forwardedfor xff",
    "httpuseragent useragent csuseragent requestuseragent clientrequestuseragent ua",
    "senthttpcontentrange contentrange sccontentrange httprange csrange range",
    "scrangestart",
];

/// The column index of each field.
#[derive(Clone, Copy, Default)]
pub(in super::super) struct LogColumns([Option<usize>; FIELD_ALIASES.len()]);

/// Lowercases `name` and removes its punctuation.
fn normalize_name(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

impl LogColumns {
    pub(super) fn from_names<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let names = Vec::from_iter(names.into_iter().map(normalize_name));
        let position = |alias| names.iter().position(|name| name == alias);
        Self(FIELD_ALIASES.map(|aliases| aliases.split(' ').find_map(position)))
    }

    pub(super) fn has_field(&self, field: LogField) -> bool {
        self.0[field as usize].is_some()
    }

    pub(super) fn has_request_field(&self) -> bool {
        self.has_field(LogField::Url) || self.has_field(LogField::Request)
    }

    /// Describes the first required field that has no column.
    pub(super) fn find_missing_field(&self) -> Option<&'static str> {
        let has_time = self.has_field(LogField::Time) || self.has_field(LogField::Date);
        match (self.has_request_field(), self.has_field(LogField::Bytes), has_time) {
            (false, ..) => Some("a field for the URL, such as \"url\" or \"request\""),
            (_, false, _) => Some("a field for the size, such as \"bytes\" or \"body_bytes_sent\""),
            (.., false) => Some("a field for the time, such as \"time\" or \"ts\""),
            _ => None,
        }
    }

    /// Parses one row. The method defaults to `GET` and the status to 200.
    pub(super) fn parse_record<'a>(
        &self,
        cell: impl Fn(usize) -> Option<(&'a str, &'a str)>,
    ) -> Result<LogRecord<'a>, LogSyntaxError> {
        let cell_of =
            |field: LogField| self.0[field as usize].map(|at| cell(at).unwrap_or_default());
        let value_of =
            |field| cell_of(field).map(|(_, text)| text).filter(|text| !["", "-"].contains(text));
        let expected = |field, description| LogSyntaxError {
            column: cell_of(field).unwrap_or_default().0.escape_debug().to_string(),
            expected: description,
        };
        let (method, rest) = split_word(value_of(LogField::Request).unwrap_or_default());
        // nginx's `uri` lacks the query, which its `request` has.
        let url =
            Some(split_word(rest).0).filter(|url| !url.is_empty()).or(value_of(LogField::Url));
        let target = match (url.unwrap_or_default(), value_of(LogField::Query)) {
            (url, Some(query)) if !url.contains('?') => {
                format!("{url}?{}", query.trim_start_matches('?')).into()
            }
            (url, _) => url.into(),
        };
        let status = match cell_of(LogField::Status) {
            None => Some(200),
            Some((_, "-")) => Some(0),
            Some((_, text)) => text.strip_suffix(".0").unwrap_or(text).parse().ok(),
        };
        let bytes = cell_of(LogField::Bytes).and_then(|(_, text)| {
            parse_byte_count(text).or(DecimalSeparator::Either.parse_size(text).ok())
        });
        let (date, clock) = (value_of(LogField::Date), value_of(LogField::Time));
        let joined = date
            .zip(clock)
            .and_then(|(date, clock)| time::parse_iso_time(&format!("{date} {clock}")));
        let time = joined.or_else(|| time::parse_time(clock.or(date)?));
        Ok(LogRecord {
            time: time.ok_or_else(|| {
                let field =
                    if self.has_field(LogField::Time) { LogField::Time } else { LogField::Date };
                expected(field, "seconds since 1970, or a time like 2024-05-01T12:00:00Z")
            })?,
            method: value_of(LogField::Method)
                .or(cell_of(LogField::Request).map(|_| method))
                .unwrap_or("GET"),
            target,
            status: status.ok_or_else(|| expected(LogField::Status, "a status like 200"))?,
            bytes: bytes.ok_or_else(|| expected(LogField::Bytes, "a count of bytes"))?,
            client: strip_port(value_of(LogField::Client).unwrap_or_default()),
            forwarded_for: value_of(LogField::ForwardedFor).unwrap_or_default(),
            user_agent: value_of(LogField::UserAgent).unwrap_or_default(),
            range: match value_of(LogField::RangeStart) {
                Some(start) => format!("bytes={start}-").into(),
                None => value_of(LogField::Range).unwrap_or_default().into(),
            },
        })
    }
}

fn strip_port(client: &str) -> &str {
    let host = client.rsplit_once(':').filter(|_| client.parse::<std::net::SocketAddr>().is_ok());
    host.map_or(client, |(host, _)| host.trim_matches(['[', ']']))
}
