use std::io::Cursor;

use crate::policy::PlaybackStep;
use crate::tools::simulate::SimulatedRequest;
use crate::tools::simulate::input::{TextInput, TraceOptions, TraceReader};

/// Infers requests from `lines`: each has a path, then optionally a status, bytes and more fields.
fn infer_requests(lines: &[&str]) -> Vec<SimulatedRequest> {
    let line = |text: &&str| {
        let (path, rest) = text.split_once(' ').unwrap_or((text, "200 500000"));
        format!("10.0.0.1 - - [01/May/2024:12:00:00 +0000] \"GET {path} HTTP/1.1\" {rest}\n")
    };
    let input =
        TextInput::new("f", Cursor::new(lines.iter().map(line).collect::<String>())).unwrap();
    let options = TraceOptions { opening_segments: 2, ..TraceOptions::default() };
    TraceReader::open(input, Vec::new(), options).unwrap().map(Result::unwrap).collect()
}

/// Formats each request as a letter for its title, its position, and `!` for a session start.
fn summarize_requests(lines: &[&str]) -> String {
    let mut titles = Vec::new();
    let word = |request: SimulatedRequest| {
        let start = if request.step == PlaybackStep::Start { "!" } else { "" };
        let Some(segment) = request.position else { return format!("-{start}") };
        if !titles.contains(&segment.title) {
            titles.push(segment.title);
        }
        let letter = b'a' + titles.iter().position(|&title| title == segment.title).unwrap() as u8;
        format!("{}{}{start}", char::from(letter), segment.position)
    };
    infer_requests(lines).into_iter().map(word).collect::<Vec<_>>().join(" ")
}

#[test]
fn infers_titles_positions_and_starts_from_packager_url_layouts() {
    let layouts = [
        (
            "/7/manifest.mpd /7/init-0.m4s /7/chunk-0-00001.m4s /7/chunk-1-00002.m4s \
             /8/manifest.mpd /8/chunk-0-00040.m4s /poster.jpg /download",
            "- - a0! a1 - b39! - -!",
        ),
        (
            "/t/film.m3u8 /t/720p/index.m3u8 /t/720p/s0.ts /t/360p/index.m3u8 /t/360p/s1.ts",
            "- - a0! - a1",
        ),
        ("/t/master.m3u8 /t/0/index.m3u8 /t/0/s0.ts /t/1/index.m3u8 /t/1/s1.ts", "- - a0! - a1"),
        ("/v/x.mpd /v/y.mpd /v/x_hd_1.mp4 /v/y_hd_1.mp4 /v/x_sd_2.mp4", "- - a0! b0! a1"),
        ("/t/v1/0.m4s /t/v1/90000.m4s /t/v1/180090.m4s /t/audio/0.m4s", "a0! a1 a2 a0"),
        ("/lecture1.mp4 /lecture2.mp4 /lecture1.mp4", "a0! b0! a0!"),
    ];
    for (paths, expected) in layouts {
        assert_eq!(summarize_requests(&paths.split(' ').collect::<Vec<_>>()), expected, "{paths}");
    }
}

#[test]
fn groups_opening_into_one_unit_and_ranks_renditions_by_size() {
    let requests =
        infer_requests(&["/t/a-1.m4s", "/t/a-2.m4s", "/t/a-3.m4s", "/t/b-4.m4s 200 900000"]);
    let [first, second, third, larger] = requests[..] else { panic!() };
    assert!(first.unit == second.unit && first.object != second.object);
    assert_eq!((first.unit.size, third.unit.id), (2 * third.unit.size, third.object.id));
    assert_eq!([third, larger].map(|request| request.position.unwrap().rank), [0, 1]);
}

#[test]
fn detects_unlabelled_audio_from_interleaved_requests() {
    let pair = |n| [format!("/t/s0-{n}.m4s"), format!("/t/s1-{n}.m4s 200 30000")];
    let lines: Vec<_> = (1..=5).flat_map(pair).collect();
    let requests = infer_requests(&lines.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(requests.iter().filter(|request| request.step == PlaybackStep::Start).count(), 1);
    assert_eq!([8, 9].map(|at| requests[at].position.unwrap().is_main), [true, false]);
}

#[test]
fn uses_logged_range_offset_or_assumes_sequential_ranges() {
    assert_eq!(
        summarize_requests(&["/f.mp4 206 2", "/f.mp4 206 1500000", "/f.mp4 206 1500000"]),
        "- a0! a1 a2"
    );
    let ranges = [
        r#"/f.mp4 206 9000 "-" "x" "bytes=5242880-""#,
        r#"/f.mp4 206 9000 "-" "x" bytes 9437184-9446183/*"#,
    ];
    assert_eq!(summarize_requests(&ranges), "a5! a9");
}

#[test]
fn distinguishes_proxied_viewers_by_forwarded_address() {
    let lines =
        [r#"/t/1.ts 200 9 "-" "x" "192.0.2.1""#, r#"/t/2.ts 200 9 "-" "x" "192.0.2.2, ::1""#];
    assert_eq!(summarize_requests(&lines), "a0! a1!");
}

#[test]
fn keeps_positions_in_bounds_for_random_urls_and_ranges() {
    let parts =
        ["/", "é", "seg", "0", "7", "18446744073709551615", ".m4s", ".mp4", ".m3u8", "?", "v1"];
    let ends = ["200 1", "206 5000", "206 70000 bytes=18446744073709551615-", "200 3000000"];
    let mut random = fastrand::Rng::with_seed(1);
    let mut line = |_| {
        let path: String = (0..random.usize(1..6)).map(|_| random.choice(parts).unwrap()).collect();
        format!("{path} {}", random.choice(ends).unwrap())
    };
    let lines: Vec<_> = (0..3000).map(&mut line).collect();
    for request in infer_requests(&lines.iter().map(String::as_str).collect::<Vec<_>>()) {
        assert!(request.object.size > 0 && request.unit.size > 0);
        assert!(
            request.position.is_none_or(|at| at.position < at.length && at.opening <= at.length)
        );
    }
}
