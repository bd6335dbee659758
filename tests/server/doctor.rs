//! `closer doctor`: the route config that it prints must make each kind of origin cacheable.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    suggests_ignoring_load_balancer_cookie,
    suggests_ignoring_vary_user_agent,
    suggests_stripping_session_id_from_segment_names,
    suggests_following_redirect_to_signed_url,
    suggests_forwarded_headers_when_origin_requires_client_address,
    suggests_forwarded_proto_when_origin_requires_https,
    suggests_origin_auth_for_per_viewer_tokens,
    suggests_config_for_combined_origin_quirks,
);

/// Mock origin behaviors that differ from a static file server.
#[derive(Clone, Default)]
struct OriginQuirks {
    cookie: bool,
    vary: bool,
    ids: bool,
    tokens: bool,
    bucket: Option<String>,
    needs_address: bool,
    needs_https: bool,
    absolute: bool,
}

const MAIN_PLAYLIST_PATH: &str = "/t/main.m3u8";
static NEXT_VIEWER_ID: AtomicU64 = AtomicU64::new(1001);

fn build_segment(path: &str) -> Body {
    Body::from_seed(path.rsplit('_').next().unwrap(), 5000)
}

fn publish_title(origin: &Origin, quirks: OriginQuirks) {
    let url = origin.url();
    origin.set_handler("*", move |request| {
        let (path, header) = (request.path(), |name| request.headers.get(name));
        let text = |lines: String| {
            Reply::ok(&Body::from_bytes(format!("#EXTM3U\n{lines}")))
                .without_header("Cache-Control")
        };
        let query = &request.target[path.len()..];
        let mut reply = match path.strip_prefix("/t/hd").and_then(|it| it.strip_suffix(".m3u8")) {
            _ if quirks.needs_https && header("X-Forwarded-Proto").as_deref() != Some("https") => {
                Reply::with_status(301).header("Location", format!("https://video.example{path}"))
            }
            _ if quirks.needs_address && header("X-Forwarded-For").is_none() => {
                Reply::with_status(403)
            }
            _ if path == MAIN_PLAYLIST_PATH => {
                let viewer = NEXT_VIEWER_ID.fetch_add(1, SeqCst);
                let include_if = |is_on, text: String| if is_on { text } else { String::new() };
                let (base, id) = (
                    include_if(quirks.absolute, format!("{url}/t/")),
                    include_if(quirks.ids, format!("_w{viewer}")),
                );
                let token = include_if(quirks.tokens, format!("?token=good-{viewer}"));
                text(format!("#EXT-X-STREAM-INF:BANDWIDTH=10000\n{base}hd{id}.m3u8{token}\n"))
            }
            _ if quirks.tokens && !query.starts_with("?token=good-") => Reply::with_status(403),
            Some(id) => {
                let lines =
                    (0..4).map(|number| format!("#EXTINF:4,\nmedia{id}_{number}.ts{query}\n"));
                text(format!(
                    "#EXT-X-TARGETDURATION:4\n{}#EXT-X-ENDLIST\n",
                    String::from_iter(lines)
                ))
            }
            None => match &quirks.bucket {
                Some(bucket) => {
                    let signed =
                        format!("{bucket}{path}?Signature={}", NEXT_VIEWER_ID.fetch_add(1, SeqCst));
                    Reply::with_status(302).header("Location", signed)
                }
                None => Reply::ok(&build_segment(path)),
            },
        };
        if quirks.cookie {
            reply = reply
                .header("Set-Cookie", format!("AWSALB={}", NEXT_VIEWER_ID.fetch_add(1, SeqCst)));
        }
        if quirks.vary { reply.header("Vary", "User-Agent") } else { reply }
    });
}

fn run_doctor(origin: &Origin, extra_args: &[&str]) -> String {
    capture_stdout(
        build_closer_command(&["doctor", &format!("{}{MAIN_PLAYLIST_PATH}", origin.url())])
            .args(extra_args),
    )
}

/// Plays the title three times with the doctor's config, and returns that config. `store`, if
/// given, serves the segments.
fn apply_doctor_config(
    route: RequestRoute,
    origin: Origin,
    store: Option<&Origin>,
) -> (Topology, String) {
    let config = run_doctor(&origin, &[]);
    let edge = Topology::from_setup(route, origin, Setup::new("").config(&config));
    let store = store.unwrap_or(&edge.origin);
    store.take_log();
    for viewer in ["a", "b", "c"] {
        let fetch = |name: &str| {
            let target = if name.starts_with('/') { name.to_owned() } else { format!("/t/{name}") };
            edge.send(&get(&target).header("User-Agent", viewer))
        };
        let fetch_listed_urls = |name: &str| {
            let text = fetch(name).assert_status(200).text();
            Vec::from_iter(text.lines().filter(|line| !line.starts_with('#')).map(str::to_owned))
        };
        for name in fetch_listed_urls(&fetch_listed_urls(MAIN_PLAYLIST_PATH)[0]) {
            fetch(&name).assert_full_body(&build_segment(name.split('?').next().unwrap()));
        }
        edge.nodes.await_fills();
    }
    let is_fetch =
        |it: &LoggedExchange| it.request.path().ends_with(".ts") && it.byte_range.end > 1;
    assert_eq!(store.get_log().into_iter().filter(is_fetch).count(), 4, "{config}");

    fs::write(edge.file_path("cured.toml"), &config).unwrap();
    let second_output =
        run_doctor(&edge.origin, &["--config", edge.file_path("cured.toml").to_str().unwrap()]);
    assert!(second_output.starts_with("# Nothing would keep"), "{config}\n{second_output}");
    (edge, config)
}

fn assert_config_fix(route: RequestRoute, quirks: OriginQuirks, lines: &[&str]) -> Topology {
    let origin = Origin::start();
    publish_title(&origin, quirks);
    let (edge, config) = apply_doctor_config(route, origin, None);
    let settings: Vec<_> = config.lines().filter(|line| !line.starts_with('#')).skip(2).collect();
    assert_eq!(settings, lines, "{config}");
    assert!(!config.contains("good-"), "{config}");
    edge
}

const ZERO_MANIFEST_TTL: &str = "lifetimes.manifest = \"0s\"";

fn suggests_ignoring_load_balancer_cookie(route: RequestRoute) {
    assert_config_fix(
        route,
        OriginQuirks { cookie: true, ..OriginQuirks::default() },
        &["ignore_headers = [\"Set-Cookie\"]"],
    );
}

fn suggests_ignoring_vary_user_agent(route: RequestRoute) {
    assert_config_fix(
        route,
        OriginQuirks { vary: true, ..OriginQuirks::default() },
        &["ignore_headers = [\"Vary\"]"],
    );
}

fn suggests_stripping_session_id_from_segment_names(route: RequestRoute) {
    assert_config_fix(
        route,
        OriginQuirks { ids: true, ..OriginQuirks::default() },
        &[r"key.strip = '_w\d+'", ZERO_MANIFEST_TTL],
    );
}

fn suggests_following_redirect_to_signed_url(route: RequestRoute) {
    let (origin, bucket) = (Origin::start(), Origin::start());
    bucket.set_handler("*", |request| Reply::ok(&build_segment(request.path())));
    publish_title(&origin, OriginQuirks { bucket: Some(bucket.url()), ..OriginQuirks::default() });
    let (_, config) = apply_doctor_config(route, origin, Some(&bucket));
    assert!(config.ends_with(&format!("follow_redirects = [\"{}\"]\n", bucket.url())), "{config}");
}

fn suggests_forwarded_headers_when_origin_requires_client_address(route: RequestRoute) {
    assert_config_fix(
        route,
        OriginQuirks { needs_address: true, ..OriginQuirks::default() },
        &["forwarded_headers = true"],
    );
}

fn suggests_forwarded_proto_when_origin_requires_https(route: RequestRoute) {
    let lines = ["forwarded_headers = true", "request_headers.X-Forwarded-Proto = \"https\""];
    assert_config_fix(route, OriginQuirks { needs_https: true, ..OriginQuirks::default() }, &lines);
}

fn suggests_origin_auth_for_per_viewer_tokens(route: RequestRoute) {
    let lines = [
        "key.ignore = [\"token\"]",
        "auth = { scheme = \"origin\", name = \"token\" }",
        ZERO_MANIFEST_TTL,
    ];
    let edge =
        assert_config_fix(route, OriginQuirks { tokens: true, ..OriginQuirks::default() }, &lines);
    edge.get("/t/media_0.ts?token=guess").assert_status(403);
}

fn suggests_config_for_combined_origin_quirks(route: RequestRoute) {
    let (origin, on) = (Origin::start(), true);
    let quirks = OriginQuirks {
        cookie: on,
        vary: on,
        ids: on,
        needs_address: on,
        absolute: on,
        ..OriginQuirks::default()
    };
    publish_title(&origin, quirks);
    let (_, config) = apply_doctor_config(route, origin, None);
    assert!(
        config.contains("# 5. ") && config.ends_with("rewrite_origin_urls = true\n"),
        "{config}"
    );
}

#[test]
fn reports_problem_without_config_change_when_no_fix_is_safe() {
    let origin = Origin::start();
    publish_title(&origin, OriginQuirks::default());
    let diagnose_reply = |reply: fn(&Request) -> Reply| {
        origin.set_handler("/t/media_0.ts", reply);
        let printed = run_doctor(&origin, &[]);
        assert!(!printed.contains("ignore_headers"), "{printed}");
        printed.replace("\n#    ", " ")
    };
    fn build_personal_reply(request: &Request) -> Reply {
        Reply::ok(&Body::from_seed(&request.headers.get("User-Agent").unwrap(), 900))
    }
    assert!(diagnose_reply(build_personal_reply).contains("UNSAFE"));
    assert!(
        diagnose_reply(|request| build_personal_reply(request).header("Vary", "User-Agent"))
            .contains("must stay")
    );
    assert!(
        diagnose_reply(|request| build_personal_reply(request).cache_control("private"))
            .contains("bytes do differ")
    );

    let file = Reply::ok(&Body::from_seed("film", 900)).without_header("ETag").ignoring_ranges();
    origin.set_reply("/film.mp4", file);
    let json = capture_stdout(&mut build_closer_command(&[
        "doctor",
        &format!("{}/film.mp4", origin.url()),
        "--format",
        "json",
    ]));
    assert!(json.contains("no `ETag`") && json.contains("ignores `Range`"), "{json}");
}

#[test]
fn detects_unstable_validators_and_required_cookie() {
    let origin = Origin::start();
    let title = Title::new("/t", 5000)
        .publish_with_hook(&origin, |reply| reply.without_header("Cache-Control"));
    let (path, manifest) = title.manifest();
    origin.set_reply(&path, Reply::ok(&manifest).header("Set-Cookie", "session=1; Path=/"));
    let (first, body) = title.segment(1);
    origin.set_handler(&first, move |request| match request.headers.contains("Cookie") {
        true => Reply::ok(&body)
            .without_header("ETag")
            .header("ETag", format!("\"{}\"", NEXT_VIEWER_ID.fetch_add(1, SeqCst))),
        false => Reply::with_status(403),
    });
    let config =
        capture_stdout(&mut build_closer_command(&["doctor", &format!("{}{path}", origin.url())]));
    assert!(
        config.ends_with("auth = { scheme = \"origin\" }\nignore_headers = [\"ETag\"]\n"),
        "{config}"
    );
}

#[test]
fn reports_unplayable_title_as_error_with_token_redacted() {
    let origin = Origin::start();
    origin.set_reply("/page", Reply::ok(&Body::from_bytes("<html>")));
    let capture_error = |path: &str| {
        let output =
            build_closer_command(&["doctor", &format!("{}{path}?token=secret", origin.url())])
                .output()
                .unwrap();
        assert!(!output.status.success());
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!printed.contains("secret"), "{printed}");
        printed
    };
    assert!(capture_error("/gone.mpd").contains("404"));
    assert!(capture_error("/page").contains("not a manifest"));
    origin.set_reply(
        "/a.mpd",
        Reply::with_status(403)
            .header("x-amz-request-id", 1)
            .header("x-amz-bucket-region", "eu-west-1"),
    );
    assert!(capture_error("/a.mpd").contains("s3 = { region = \"eu-west-1\" }"));
    origin.stop_listening();
    assert!(capture_error("/a.mpd").contains("could not be reached"));
}
