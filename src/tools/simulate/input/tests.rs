use std::io::{Cursor, Write};

use super::number::DecimalSeparator;
use super::*;
use crate::policy::{PlaybackStep, UnitId};
use crate::tools::simulate::{LinkDelays, SimulatedRequest};

const VALID_CSV: &str = "time,video,size,node\n10,é,1500000,0\n20,b,2000000,5\n";
const LOG: &str = r#"10.0.0.1 - - [01/May/2024:12:00:00 +0200] "GET /a/1.m4s?t=1 HTTP/1.1" 200 500 "-" "x"
10.0.0.2 - ann [01/May/2024:10:00:07 +0000] "POST /a/1.m4s HTTP/1.1" 200 9 "-" "x \"y\""
10.0.0.3 - - [01/May/2024:10:00:08 +0000] "\x16\x03\"" 400 - "-" "-"
site:80 10.0.0.1 - - [01/May/2024:10:00:09 +0000] "GET /a/2.m4s?t=2 HTTP/2.0" 206 70
"#;

fn open_input(bytes: impl Into<Vec<u8>>) -> Result<TextInput, Error> {
    TextInput::new("f", Cursor::new(bytes.into()))
}

fn read_trace_with_options(
    bytes: impl Into<Vec<u8>>,
    options: TraceOptions,
) -> Result<Vec<SimulatedRequest>, String> {
    let requests = open_input(bytes)
        .and_then(|input| TraceReader::open(input, Vec::new(), options)?.collect());
    requests.map_err(|error| error.to_string())
}

fn read_trace(bytes: impl Into<Vec<u8>>) -> Result<Vec<SimulatedRequest>, String> {
    read_trace_with_options(bytes, TraceOptions { needs_time: true, ..TraceOptions::default() })
}

fn compress_gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn parses_trace_in_any_encoding_delimiter_or_line_ending() {
    let expected = read_trace(VALID_CSV).unwrap();
    assert_eq!((expected[1].unit.id, expected[1].unit.size), (UnitId::from_name("b"), 2_000_000));
    assert_eq!((expected[1].node, expected[1].time), (5, 20.0));
    let variants: Vec<Vec<u8>> = vec![
        format!("\u{feff}{}", VALID_CSV.replace('\n', "\r\n")).into(),
        VALID_CSV.replace('\n', "\r").trim_end().into(),
        format!("\u{feff}{VALID_CSV}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{feff}{VALID_CSV}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("sep=;\nVideo\n\n{};;;\n", VALID_CSV.replace(',', ";")).into(),
        VALID_CSV.replace(',', "\t").into(),
        "Node, Video ,SIZE,note,Time\n0.0, \"é\",1.5MB,\"x\ny\",1970-01-01 00:00:10\n\n5,b,2E+06,,20,\n".into(),
        [compress_gzip(&VALID_CSV[..37]), compress_gzip("time,video,size,node\n"), compress_gzip(&VALID_CSV[37..])].concat(),
    ];
    for variant in variants {
        let text = String::from_utf8_lossy(&variant);
        assert_eq!(read_trace(&*variant).as_ref(), Ok(&expected), "{text}");
    }
}

#[test]
fn reports_line_and_column_of_invalid_row() {
    let rows: [(&[u8], &str); 9] = [
        (b"1,a,0,0", "3 (size)"),
        (b"1,a,NaN,0", "3 (size)"),
        (b"1,a,-5,0", "3 (size)"),
        (b"soon,a,1,0", "1 (time)"),
        (b"1,,1,0", "2 (video)"),
        (b"1,\xE9,1,0", "2 (video)"),
        (b"1,a,1", "4 (node)"),
        (b"1,a,1,0,9", "5"),
        (b"1,\"a,1,0\r\n2,b,1,0", "2 (video)"),
    ];
    for (row, column) in rows {
        let start = b"Title\r\ntime,video,size,node\r\n1,\"two\r\nlines\",1,0\r\n\r\n";
        let error = read_trace([start, row].concat()).unwrap_err();
        assert!(error.starts_with(&format!("f, line 6, column {column}:")), "{error}");
    }
}

#[test]
fn rejects_invalid_trace_file_with_reason() {
    let files: [(Vec<u8>, &str); 8] = [
        ("".into(), "is empty"),
        ("time,video\n".into(), "no requests"),
        ("a,b\n1,2\n".into(), "neither a CSV"),
        ("video\na\n".into(), "needs a \"time\" column"),
        ("time,video,size (MB)\n1,a,2\n".into(), "call it \"size\""),
        ("PK\x03\x04....".into(), "spreadsheet"),
        (compress_gzip(VALID_CSV)[..30].into(), "cannot read"),
        (format!("time,video\n1,{}", "x".repeat(2 << 20)).into(), "longer than 1MiB"),
    ];
    for (file, reason) in files {
        let error = read_trace(file).unwrap_err();
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn reads_successful_gets_from_log_and_maps_client_to_one_node() {
    let requests = read_trace(LOG).unwrap();
    let actual: Vec<_> = requests.iter().map(|r| (r.object.id, r.object.size, r.time)).collect();
    let ids = ["/a/1.m4s?t=1", "/a/2.m4s?t=2"].map(UnitId::from_name);
    assert_eq!(actual, [(ids[0], 500, 1_714_557_600.0), (ids[1], 70, 1_714_557_609.0)]);
    assert_eq!(requests[0].node, requests[1].node);

    let match_pattern = regex_lite::Regex::new(r"^(/\w+)/1\.m4s$").ok();
    let options = TraceOptions { match_pattern, ignore_query: true, ..TraceOptions::default() };
    let starts = read_trace_with_options(LOG, options).unwrap();
    assert_eq!(Vec::from_iter(starts.iter().map(|r| r.unit.id)), [UnitId::from_name("/a")]);
}

#[test]
fn rejects_malformed_log_line_unless_skip_bad_rows_is_set() {
    let log = format!("{LOG}c - - [01/May/2024:10:00:09 +0000] \"GET / HTTP/1.1\" OK 1\n{LOG}");
    assert!(read_trace(&*log).unwrap_err().starts_with("f, line 5, column 53: expected a status"));
    let skipping = TraceOptions { skip_bad_rows: true, ..TraceOptions::default() };
    assert_eq!(read_trace_with_options(log, skipping).unwrap().len(), 4);
}

#[test]
fn parses_localized_numbers_and_rejects_ambiguous_ones() {
    for text in
        ["1234567.5", "1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5", "1234567,5"]
    {
        assert_eq!(DecimalSeparator::Either.parse_popularity(text), Ok(1_234_567.5), "{text}");
    }
    assert_eq!(DecimalSeparator::Either.parse_popularity("0,125"), Ok(0.125));
    assert_eq!(DecimalSeparator::Point.parse_popularity("1.234"), Ok(1.234));
    assert_eq!(DecimalSeparator::Either.parse_size("1,5 MB"), Ok(1_500_000));
    for text in ["1,234", "1.234", "1,2,3", "inf", "-1", "1e999"] {
        assert!(DecimalSeparator::Either.parse_popularity(text).is_err(), "{text}");
    }
}

#[test]
fn validates_each_row_of_video_list() {
    let read = |rows: &str| {
        let text = format!("video,popularity,size,Sibling Delay,origin_delay\n{rows}");
        read_videos(open_input(text).unwrap(), LinkDelays::default())
            .map_err(|error| error.to_string())
    };
    let units = read("a,3,1MB,100ms,\nb,0,1,0,2\n").unwrap().units;
    assert_eq!(
        (units[0].sibling_delay, units[0].origin_delay, units[1].origin_delay),
        (0.1, 5.0, 2.0)
    );
    let cases = [
        ("a,1,1\na,1,1", "line 3, column 1 (video): \"a\" is a duplicate of line 2"),
        ("a,-1,1", "line 2, column 2 (popularity)"),
        ("a,1,1,NaN", "line 2, column 4 (sibling_delay)"),
        ("a,1,1,5", "line 2, column 4 (sibling_delay): sibling_delay (5 s) must be less"),
        ("a,1,1,,0", "line 2, column 5 (origin_delay)"),
        ("a,1,1\nb,2,1.0\nTotal,3,2", "the last row is a total"),
        ("winter,5,1\nsummer,5,1", "move it up if it is a video"),
        ("a,0,1", "every popularity is 0"),
        ("", "no videos"),
    ];
    for (rows, message) in cases {
        let error = read(rows).err().unwrap();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn parses_session_trace_with_or_without_header() {
    let rows = "0.50,1,7,2,0,1\n60.50,1,7,2,1,0\n61,3,7,1,9,1\n120.50,1,7,2,4,0\n";
    let requests = read_trace(rows).unwrap();
    let summarize =
        |r: &SimulatedRequest| (r.unit.size / 1_000_000, r.step, r.position.unwrap().length);
    use PlaybackStep::{Next, Other, Start};
    let expected = [(4, Start, 1), (4, Next, 2), (2, Start, 10), (4, Other, 10)];
    assert_eq!(requests.iter().map(summarize).collect::<Vec<_>>(), expected);
    assert_eq!(requests[0].unit.id, requests[0].position.unwrap().rendition);
    for variant in [
        format!("time,node,video,rendition,segment,is_start\n{rows}"),
        format!("\u{feff}\r\n{}", rows.replace(',', ";").replace(";1\n", ";TRUE\r\n")),
    ] {
        assert_eq!(read_trace(variant).as_ref(), Ok(&requests));
    }
    for (row, column) in [
        ("1,1,7,16,0,1", "4 (rendition)"),
        ("1,1,7,0,-1,1", "5 (segment)"),
        ("1,1,7,0,0,2", "6 (is_start)"),
    ] {
        let error = read_trace(format!("{rows}{row}")).unwrap_err();
        assert!(error.starts_with(&format!("f, line 5, column {column}:")), "{error}");
    }
}

#[test]
fn detects_unit_of_unix_timestamps() {
    for time in ["1714557600.5", "1714557600500", "1714557600500000", "1714557600500000000"] {
        let read = read_trace(format!("time,video\n{time},a\n")).unwrap()[0].time;
        assert!((read - 1_714_557_600.5).abs() < 1e-3, "{time} as {read}");
    }
}

#[test]
fn warns_about_millisecond_times_and_missing_is_start_column() {
    let notes = |text: &str| {
        let mut trace =
            TraceReader::open(open_input(text).unwrap(), Vec::new(), TraceOptions::default())
                .unwrap();
        trace.by_ref().for_each(|request| _ = request.unwrap());
        trace.collect_notes().concat()
    };
    assert_eq!(notes("0,1,a,0,0,1\n4,1,a,0,1,0\n"), "");
    assert!(notes("0,1,a,0,0,1\n4000,1,a,0,1,0\n").contains("give times in seconds"));
    assert!(notes("video,segment\na,0\na,1\n").contains("\"is_start\" column"));
}

#[test]
fn interleaves_node_logs_evenly_within_each_second() {
    let log = |seconds: &[u8]| {
        let line =
            |s| format!("::1 - - [01/May/2024:10:00:0{s} +0000] \"GET /a HTTP/1.1\" 200 1\n");
        open_input(seconds.iter().map(line).collect::<String>()).unwrap()
    };
    let others = vec![log(&[]), log(&[0, 1, 1, 1, 1])];
    let merged = TraceReader::open(log(&[1, 1, 2]), others, TraceOptions::default()).unwrap();
    let nodes: Vec<_> = merged.map(|request| request.unwrap().node).collect();
    assert_eq!(nodes, [2, 2, 0, 2, 2, 0, 2, 0]);

    let mixed =
        TraceReader::open(log(&[1]), vec![open_input(VALID_CSV).unwrap()], TraceOptions::default());
    assert!(mixed.err().unwrap().to_string().contains("give traces of one kind"));
}

#[test]
fn parses_column_aliases_and_spreadsheet_serial_dates() {
    let expected =
        read_trace("time,video,size\n2024-05-01 10:00:00,/a,5\n2024-05-01 10:03:07,/b,6\n")
            .unwrap();
    for variant in [
        "Timestamp,URL,Bytes\n2024-05-01T10:00:00Z,/a,5\n2024-05-01T10:03:07Z,/b,6\n",
        "time;video;bytes\n45413,4166666667;/a;5\n45413,418831019;/b;6\n",
    ] {
        assert_eq!(read_trace(variant), Ok(expected.clone()), "{variant}");
    }

    let input = open_input("time,video\n45413.417,a\n45413.419,b\n").unwrap();
    let mut ambiguous = TraceReader::open(input, Vec::new(), TraceOptions::default()).unwrap();
    assert_eq!(ambiguous.next().unwrap().unwrap().time, 45413.417);
    assert!(ambiguous.collect_notes()[0].contains("day numbers"));
}
