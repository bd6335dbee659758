//! The manual's recipes, against mock origins. `tests/external` tests them against real servers.

use std::fs;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

fn start_with_recipe(heading: &str) -> Topology {
    Topology::from_config(RequestRoute::Sibling, &load_recipe(heading, "ORIGIN"))
}

fn build_playlist(names: &[&str]) -> Reply {
    let segments = String::from_iter(names.iter().map(|name| format!("#EXTINF:4,\n{name}\n")));
    let text = format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}#EXT-X-ENDLIST\n");
    Reply::ok(&Body::from_bytes(text)).without_header("Cache-Control")
}

fn parse_first_url(response: &Response) -> String {
    let text = response.assert_status(200).text();
    text.lines().find(|line| !line.starts_with('#')).unwrap().to_owned()
}

/// Counts the origin's full fetches of paths that end with `suffix`.
fn count_fetches(edge: &Topology, suffix: &str) -> usize {
    edge.nodes.await_fills();
    let is_full_fetch =
        |it: &LoggedExchange| it.request.path().ends_with(suffix) && it.byte_range.end > 1;
    edge.origin.get_log().into_iter().filter(is_full_fetch).count()
}

#[test]
fn peertube_recipe_caches_media_and_enforces_tokens() {
    let (edge, body) = (start_with_recipe("PeerTube"), Body::from_seed("film", 5000));
    let media = body.clone();
    edge.origin.set_handler("*", move |request| {
        let token = request.target.split_once("videoFileToken=").map(|(_, rest)| &rest[..8]);
        let reply = match token {
            _ if request.path().contains("/private/")
                && !token.is_some_and(|it| it.starts_with("good")) =>
            {
                return Reply::with_status(403);
            }
            _ if request.path().ends_with(".mp4") => {
                Reply::ok(&media).without_header("Cache-Control")
            }
            Some(token) => {
                build_playlist(&[&format!("u-720-fragmented.mp4?videoFileToken={token}")])
            }
            None => build_playlist(&["u-720-fragmented.mp4"]),
        };
        reply.cache_control("public, max-age=0").header("Access-Control-Allow-Origin", "*")
    });
    let directory = "/static/streaming-playlists/hls";
    for token in ["good1111", "good2222"] {
        let private = format!("?videoFileToken={token}&reinjectVideoFileToken=true");
        for (video, query) in [("v", ""), ("private/w", &private)] {
            let name =
                parse_first_url(&edge.get(&format!("{directory}/{video}/u-720.m3u8{query}")));
            assert_eq!(name.ends_with(token), !query.is_empty());
            edge.get(&format!("{directory}/{video}/{name}")).assert_full_body(&body);
        }
    }
    assert_eq!(count_fetches(&edge, ".mp4"), 2);
    edge.get(&format!("{directory}/private/w/u-720-fragmented.mp4")).assert_status(403);
}

#[test]
fn jellyfin_recipe_caches_static_media_and_enforces_api_keys() {
    let edge = start_with_recipe("Jellyfin");
    edge.origin.set_handler("*", |request| match request.target.contains("ApiKey=good") {
        true => Reply::ok(&Body::from_seed("film", 5000)).without_header("Cache-Control"),
        false => Reply::with_status(401),
    });
    for viewer in ["a", "b"] {
        let viewer_query = format!("ApiKey=good-{viewer}&DeviceId={viewer}");
        edge.get(&format!("/Videos/7/stream.mp4?static=true&{viewer_query}")).assert_status(200);
        edge.get(&format!("/videos/7/hls1/main/0.ts?{viewer_query}&PlaySessionId={viewer}"))
            .assert_status(200);
    }
    assert_eq!((count_fetches(&edge, ".mp4"), count_fetches(&edge, ".ts")), (1, 2));
    edge.get("/Videos/7/stream.mp4?static=true&ApiKey=guess").assert_status(401);
}

#[test]
fn nginx_vod_module_recipe_rewrites_urls_and_caches_segments() {
    let edge = start_with_recipe("nginx-vod-module");
    edge.origin.set_handler("/hls/a.mp4/index-v1-a1.m3u8", |request| {
        build_playlist(&[&format!(
            "http://{}/hls/a.mp4/seg-1-v1-a1.ts",
            request.headers.get("Host").unwrap()
        )])
    });
    let body = edge
        .origin
        .add_file_with("/hls/a.mp4/seg-1-v1-a1.ts", 5000, |it| it.without_header("Cache-Control"));
    for _ in 0..2 {
        let target = parse_first_url(&edge.get("/hls/a.mp4/index-v1-a1.m3u8"));
        assert!(target.starts_with('/'), "{target}");
        edge.get(&target).assert_full_body(&body);
    }
    assert_eq!(count_fetches(&edge, ".ts"), 1);
}

#[test]
fn mediapackage_recipe_sends_cdn_identifier_and_ignores_session_id() {
    let secret = tempfile::NamedTempFile::new().unwrap();
    fs::write(secret.path(), "9ceebbe7\n").unwrap();
    let config = load_recipe("MediaPackage", "ORIGIN")
        .replace("secret.txt", secret.path().to_str().unwrap());
    let edge = Topology::from_config(RequestRoute::Sibling, &config);
    edge.origin.set_handler("*", |request| {
        match request.headers.get("X-MediaPackage-CDNIdentifier").as_deref() {
            Some("9ceebbe7") => Reply::ok(&Body::from_seed("segment", 5000)),
            _ => Reply::with_status(403),
        }
    });
    for query in ["m=1&sid=a", "m=1&sid=b", "m=2"] {
        edge.get(&format!("/out/v1/a/index_video_1_0_7.mp4?{query}")).assert_status(200);
    }
    assert_eq!(count_fetches(&edge, ".mp4"), 2);
}

#[test]
fn wowza_recipe_shares_segments_across_session_ids() {
    let edge = start_with_recipe("A Wowza-style origin");
    let body = Body::from_seed("segment", 5000);
    let media = body.clone();
    edge.origin.set_handler("*", move |request| {
        let reply = match request.path().rsplit('/').next().unwrap() {
            "playlist.m3u8" => {
                let id = request.headers.get("User-Agent").unwrap();
                Reply::ok(&Body::from_bytes(format!(
                    "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9000\nchunklist_w{id}.m3u8\n"
                )))
            }
            name if name.starts_with("chunklist") => {
                build_playlist(&[&format!("media{}_0.ts", &name[9..name.len() - 5])])
            }
            _ => Reply::ok(&media),
        };
        reply.without_header("Cache-Control").cache_control("no-cache")
    });
    for id in ["1111", "2222"] {
        let send_request =
            |name: &str| edge.send(&get(&format!("/vod/a.mp4/{name}")).header("User-Agent", id));
        let segment =
            parse_first_url(&send_request(&parse_first_url(&send_request("playlist.m3u8"))));
        assert_eq!(segment, format!("media_w{id}_0.ts"));
        send_request(&segment).assert_full_body(&body);
    }
    assert_eq!(count_fetches(&edge, ".ts"), 1);
}
