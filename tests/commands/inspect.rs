//! `closer inspect`.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::harness::*;

const MEDIA_PLAYLIST: &str = "#EXTM3U\n#EXT-X-MAP:URI=\"all.mp4\",BYTERANGE=\"10@0\"\n\
    #EXTINF:8,\none.m4s\n#EXTINF:8,\nhttps://cdn.test/two.m4s\n#EXTINF:8,\nthree.m4s\n#EXT-X-ENDLIST\n";

fn build_inspect_command(args: &[&str]) -> Command {
    build_closer_command(&[&["inspect"], args].concat())
}

fn create_temp_file(content: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file
}

/// Runs `command` and returns the URL and byte range of each object, grouped by unit.
#[track_caller]
fn list_objects(command: &mut Command) -> Value {
    let report: Value =
        serde_json::from_str(&capture_stdout(command.args(["--format", "json"]))).unwrap();
    let list_unit_objects = |unit: &Value| -> Value {
        unit["objects"].as_array().unwrap().iter().map(|o| json!([o["url"], o["range"]])).collect()
    };
    report["units"].as_array().unwrap().iter().map(list_unit_objects).collect()
}

fn build_full_reply(content: impl AsRef<[u8]>) -> Reply {
    Reply::ok(&Body::from_bytes(content)).ignoring_ranges()
}

fn build_redirect(to: &str) -> Reply {
    Reply::with_status(302).header("Location", to)
}

#[test]
fn resolves_local_manifest_urls_against_base_flag() {
    let playlist = create_temp_file(MEDIA_PLAYLIST);
    let found = list_objects(
        build_inspect_command(&["--base", "http://o.test/a/i.m3u8"]).arg(playlist.path()),
    );
    let expected = json!([[
        ["http://o.test/a/all.mp4", [0, 9]],
        ["http://o.test/a/one.m4s", null],
        ["https://cdn.test/two.m4s", null]
    ]]);
    assert_eq!(found, expected);
}

#[test]
fn limits_listed_segments_to_opening_duration() {
    let playlist = create_temp_file(MEDIA_PLAYLIST);
    let table = capture_stdout(build_inspect_command(&["--opening", "8s"]).arg(playlist.path()));
    assert!(table.contains("all.mp4  bytes 0-9") && table.contains("one.m4s"), "{table}");
    assert!(!table.contains("two.m4s"), "{table}");
}

#[test]
fn follows_playlists_and_redirects_on_same_host_only() {
    let (origin, other_origin) = (Origin::start(), Origin::start());
    let (url, other_url) = (origin.url(), other_origin.url());
    let variant = "#EXT-X-STREAM-INF:BANDWIDTH=1";
    let master = format!("#EXTM3U\n{variant}\nv.m3u8\n{variant}\n{other_url}/v.m3u8\n");
    origin.set_reply("/start", build_redirect("/t/master"));
    origin.set_reply("/t/master", build_full_reply(master));
    origin.set_reply("/t/v.m3u8", build_full_reply(MEDIA_PLAYLIST));
    origin.set_reply("/away", build_redirect(&format!("{other_url}/")));

    let found = list_objects(&mut build_inspect_command(&[&format!("{url}/start")]));

    assert_eq!(found[0][1], json!([format!("{url}/t/one.m4s"), null]));
    assert!(
        capture_failure(&mut build_inspect_command(&[&format!("{url}/away")]))
            .contains("another host")
    );
    other_origin.assert_no_requests();
}

#[test]
fn follows_up_to_five_redirects() {
    let origin = Origin::start();
    origin.set_reply("/t/0", build_full_reply(MEDIA_PLAYLIST));
    for (hop, status) in (1..).zip([301, 302, 303, 307, 308, 302]) {
        let next = Reply::with_status(status).header("Location", format!("/t/{}", hop - 1));
        origin.set_reply(&format!("/t/{hop}"), next);
    }

    let found = list_objects(&mut build_inspect_command(&[&format!("{}/t/5", origin.url())]));
    assert_eq!(found[0][1][0], format!("{}/t/one.m4s", origin.url()));

    origin.take_log();
    let stderr_text =
        capture_failure(&mut build_inspect_command(&[&format!("{}/t/6", origin.url())]));
    assert!(stderr_text.contains("redirects more than 5 times"), "{stderr_text}");
    origin.assert_request_count("/t/0", 0);
}

#[test]
fn omits_password_and_query_from_errors_and_headers() {
    let (origin, other_origin, closed) = (Origin::start(), Origin::start(), Port::reserve());
    origin.set_reply(
        "/away",
        build_redirect(&format!("http://me:hunter2@{}/a?k=hunter2", other_origin.address())),
    );
    origin.set_reply("/loop", build_redirect("/loop?k=hunter2"));
    origin.set_reply(
        "/m",
        build_full_reply("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\ngone?k=hunter2"),
    );
    origin.set_reply("/cut", build_full_reply(MEDIA_PLAYLIST).aborted_at(20));
    for (scheme, address, path, cause) in [
        ("http", origin.address(), "/away", "another host"),
        ("http", origin.address(), "/loop", "redirects more than"),
        ("http", origin.address(), "/m", "/gone?...: the server answered 404"),
        ("http", origin.address(), "/cut", "response body"),
        ("http", closed.address(), "/a", "refused"),
        ("ftp", closed.address(), "/a", "not an HTTP URL"),
    ] {
        let url = format!("{scheme}://me:hunter2@{address}{path}?k=hunter2");
        let stderr_text = capture_failure(&mut build_inspect_command(&[&url]));
        assert!(stderr_text.contains(cause) && !stderr_text.contains("hunter2"), "{stderr_text}");
    }
    for LoggedExchange { request, .. } in origin.get_log() {
        let sent = ["Authorization", "Referer"].map(|name| request.headers.get(name));
        assert_eq!(sent, [None, None]);
    }
    other_origin.assert_no_requests();
}

#[test]
fn retries_request_once_after_connection_close() {
    let origin = Origin::start();
    origin.set_reply("/m", Reply::from_raw_bytes(""));
    let stderr_text =
        capture_failure(&mut build_inspect_command(&[&format!("{}/m", origin.url())]));
    assert!(stderr_text.contains("the request failed"), "{stderr_text}");
    origin.assert_request_count("/m", 2);
}

#[test]
fn fetches_sidx_for_remote_manifest_only() {
    let mpd = r#"<MPD><Period><AdaptationSet><Representation><BaseURL>f</BaseURL>
        <SegmentBase indexRange="100-143"/></Representation></AdaptationSet></Period></MPD>"#;
    let sidx =
        [44, u32::from_be_bytes(*b"sidx"), 0, 1, 1, 0, 0, 1, 56, 20, 0].map(u32::to_be_bytes);
    let origin = Origin::start();
    origin.set_reply("/m", build_full_reply(mpd));
    origin.set_reply("/f", build_redirect("/moved"));
    origin
        .set_reply("/moved", build_full_reply([&[0; 100], &sidx.concat()[..], &[0; 56]].concat()));
    let (manifest, file) = (format!("{}/m", origin.url()), format!("{}/f", origin.url()));

    let fetched = list_objects(&mut build_inspect_command(&[&manifest]));
    assert_eq!(fetched, json!([[[file, [0, 99]], [file, [100, 143]], [file, [144, 199]]]]));
    assert!(origin.get_exchanges("/moved")[0].request.headers.get("Range").is_some());

    origin.take_log();
    let local = list_objects(
        build_inspect_command(&["--base", &manifest]).arg(create_temp_file(mpd).path()),
    );
    assert_eq!(local, json!([[[file, [0, 99]], [file, [100, 143]]]]));
    origin.assert_no_requests();
}

#[test]
fn reports_cause_of_each_invalid_input() {
    let files = ["", "<html/>", MEDIA_PLAYLIST].map(create_temp_file);
    let [empty, page, playlist] = files.each_ref().map(|file| file.path().to_str().unwrap());
    let cases = [
        (build_inspect_command(&["no-such-file.mpd"]), "cannot inspect no-such-file.mpd"),
        (build_inspect_command(&[empty]), "empty"),
        (build_inspect_command(&[page]), "not a DASH manifest"),
        (build_inspect_command(&[playlist, "--opening", "0"]), "--opening"),
        (build_inspect_command(&[playlist, "--base", "/a"]), "--base"),
    ];
    for (mut command, cause) in cases {
        let stderr_text = capture_failure(&mut command);
        assert!(stderr_text.contains(cause), "{stderr_text}");
    }
}
