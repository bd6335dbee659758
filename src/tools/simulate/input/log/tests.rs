use std::io::{Cursor, Write};

use super::super::{TextInput, TraceOptions, TraceReader};
use crate::tools::simulate::SimulatedRequest;

/// A log line's (client address, time in seconds, request target, status, bytes, range start).
type RequestFixture = (&'static str, u8, &'static str, u16, u64, u64);

const REQUESTS: [RequestFixture; 6] = [
    ("192.0.2.1", 0, "/a/title.mpd", 200, 700, 0),
    ("192.0.2.1", 1, "/a/seg-1.m4s?v=2", 200, 90_000, 0),
    ("2001:db8::2", 2, "/a/seg-1.m4s?v=2", 200, 90_000, 0),
    ("192.0.2.3", 3, "/gone.mp4", 404, 150, 0),
    ("192.0.2.1", 5, "/a/seg-2.m4s?v=2", 200, 80_000, 0),
    ("192.0.2.3", 9, "/talk.mp4", 206, 2_000_000, 5_000_000),
];
/// The Unix time of 2024-05-01T12:00:00Z.
const BASE_TIME_SECONDS: u64 = 1_714_564_800;

/// The requests and the notes, or the error message.
type TraceResult = Result<(Vec<SimulatedRequest>, String), String>;

fn read_trace(bytes: impl Into<Vec<u8>>) -> TraceResult {
    read_trace_with_options(bytes, TraceOptions::default())
}

fn read_trace_with_options(bytes: impl Into<Vec<u8>>, options: TraceOptions) -> TraceResult {
    let read = || {
        let mut trace = TraceReader::open(
            TextInput::new("f", Cursor::new(bytes.into()))?,
            Vec::new(),
            options,
        )?;
        Ok((trace.by_ref().collect::<Result<_, _>>()?, trace.collect_notes().join("\n")))
    };
    read().map_err(|error: super::Error| error.to_string())
}

fn format_log(head: &str, line: impl Fn(RequestFixture) -> String) -> String {
    format!("{head}{}\n", REQUESTS.map(line).join("\n"))
}

fn format_combined_log(client: Option<&str>, site: &str) -> String {
    format_log("", |(ip, s, url, status, bytes, from)| {
        let (client, forwarded) = client.map_or((ip, "-"), |proxy| (proxy, ip));
        format!(
            "{client} - - [01/May/2024:12:00:0{s} +0000] \"GET {site}{url} HTTP/1.1\" {status} {bytes} \
             \"-\" \"a player\" \"{forwarded}\" \"bytes={from}-\""
        )
    })
}

#[test]
fn parses_all_log_formats_to_same_requests() {
    let parts = |url: &'static str| url.split_once('?').unwrap_or((url, "-"));
    let variants = [
        format_combined_log(Some("10.0.0.1"), ""),
        format_combined_log(None, "http://videos.example.com"),
        format_log("", |(ip, s, url, status, bytes, from)| {
            format!(
                r#"{{"time_iso8601":"2024-05-01T14:00:0{s}+02:00","remote_addr":"{ip}","request":"GET {url} HTTP/1.1","uri":"{}","status":"{status}","bytes_sent":"9","body_bytes_sent":"{bytes}","http_range":"bytes={from}-"}}"#,
                parts(url).0
            )
        }),
        format_log(
            "{\"level\":\"info\",\"msg\":\"started\"}\n",
            |(ip, s, url, status, bytes, from)| {
                format!(
                    r#"{{"ts":{}.0,"request":{{"remote_ip":"10.0.0.1","method":"GET","uri":"{url}","headers":{{"X-Forwarded-For":["{ip}, 10.0.0.2"],"Range":["bytes={from}-"]}}}},"size":{bytes},"status":{status}}}"#,
                    BASE_TIME_SECONDS + u64::from(s)
                )
            },
        ),
        format_log(
            "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs-uri-stem sc-status cs-uri-query sc-range-start\n",
            |(ip, s, url, status, bytes, from)| {
                let (path, query) = parts(url);
                format!(
                    "2024-05-01\t12:00:0{s}\t{bytes}\t{ip}\tGET\t{path}\t{status}\t{query}\t{from}"
                )
            },
        ),
        format_log("", |(ip, s, url, status, bytes, from)| {
            format!(
                "#Fields: cs(User-Agent) c-ip cs-uri sc-status sc-bytes cs(Range) time date\n\
                 \"a player\" {ip} {url} {status} {bytes} bytes={from}- 12:00:0{s} 2024-05-01"
            )
        }),
        format_log(
            "\u{feff}Export\r\nClient IP;URL;Status;Bytes;Range;Timestamp\r\n",
            |(ip, s, url, status, bytes, from)| {
                let time_ms = (BASE_TIME_SECONDS + u64::from(s)) * 1000;
                format!("{ip};{url};{status};{bytes};bytes={from}-;{time_ms}\r")
            },
        ),
    ];
    let expected = read_trace(format_combined_log(None, "")).unwrap().0;
    assert_eq!(expected.len(), 4 + 3);
    for variant in variants {
        assert_eq!(read_trace(&*variant).map(|it| it.0), Ok(expected.clone()), "{variant}");
    }

    // Squid's format has no range field.
    let squid = format_log("", |(ip, s, url, status, bytes, _)| {
        let time = BASE_TIME_SECONDS + u64::from(s);
        format!("{time}.000   12 {ip} TCP_MISS/{status} {bytes} GET http://a{url} - HIER_NONE/-")
    });
    assert_eq!(read_trace(squid).unwrap().0[..4], expected[..4]);
}

#[test]
fn applies_match_pattern_to_path_and_uses_forwarded_address() {
    let starts = |text: String, pattern| {
        let match_pattern = regex_lite::Regex::new(pattern).ok();
        read_trace_with_options(text, TraceOptions { match_pattern, ..TraceOptions::default() })
            .unwrap()
    };
    let expected = starts(format_combined_log(None, ""), "^(/a)/seg-1").0;
    assert!(expected.len() == 2 && expected[0].node != expected[1].node);
    let (proxied, notes) =
        starts(format_combined_log(Some("10.0.0.1"), "https://a"), "^(/a)/seg-1");
    assert!(proxied == expected && notes.contains("5 lines have an X-Forwarded-For"), "{notes}");
    assert_eq!(starts(format_combined_log(None, "https://a"), "^https://a(/a)/seg-1").0, expected);
    assert!(starts(format_combined_log(None, ""), "mp4").1.contains("1 matching lines are ranges"));
}

#[test]
fn treats_same_path_on_different_hosts_as_distinct_objects() {
    let text = ["http://a", "http://A", "http://b"].map(|site| format_combined_log(None, site));
    let (requests, notes) = read_trace(text.concat()).unwrap();
    let manifests =
        Vec::from_iter(requests.iter().filter(|it| it.object.size == 700).map(|it| it.object.id));
    assert!(manifests[0] == manifests[1] && manifests[0] != manifests[2]);
    assert!(notes.contains("5 URLs are on other hosts"), "{notes}");
}

#[test]
fn reports_missing_or_invalid_log_field() {
    for (text, cause) in [
        ("{\"url\":\"/a\",\"ts\":1}\n", "line 1, column 1: expected a field for the size"),
        (
            "{\"url\":\"/a\",\"ts\":1,\"bytes\":1}\n{\"url\":\n",
            "line 2, column 0: expected one JSON",
        ),
        ("{\"url\":\"/a\",\"ts\":\"noon\",\"bytes\":1}\n", "column ts: expected seconds"),
        ("#Fields: date time sc-bytes\n", "expected a field for the URL"),
        (
            "#Fields: date cs-uri sc-bytes\n2024-05-01 /a\n",
            "line 2, column 1: expected a value for each",
        ),
        ("url,status,time\n/a,200,1\n", "lacks a field for the size"),
        ("1.0 1 a TCP_HIT/200 5 GET /a\n2.0 1 a TCP_HIT/200 x GET /a\n", "line 2, column 5"),
    ] {
        let error = read_trace(text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn reads_compressed_log_and_rejects_truncated_stream() {
    let zstd = |text: &[u8]| zstd::encode_all(text, 1).unwrap();
    let bzip2 = |text: &[u8]| {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(text).and_then(|()| encoder.finish()).unwrap()
    };
    let xz = |text: &[u8]| {
        let mut encoder =
            lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
        encoder.write_all(text).and_then(|()| encoder.finish()).unwrap()
    };
    let text = format_combined_log(None, "").repeat(300);
    let expected = read_trace(&*text);
    for compress in [zstd, bzip2, xz] {
        let (first, second) = text.as_bytes().split_at(1000);
        let joined = [compress(first), compress(second)].concat();
        assert!(read_trace(&joined[..]) == expected);
        assert!(read_trace(&joined[..joined.len() - 9]).is_err());
    }
}
