//! Manifests that redirect, contain absolute URLs, change, or cannot be parsed.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};
use crate::variants::{compress_gzip, decode_body};

both_ways!(
    rewrites_origin_redirect_location_to_proxy,
    counts_and_logs_absolute_urls_without_rewriting,
    rewrites_absolute_urls_when_configured,
    proxies_unparsable_manifest_unmodified_and_counts_it,
    detects_manifest_by_content_sniffing,
    keeps_segments_fresh_when_manifest_body_is_unchanged,
);

fn rewrites_origin_redirect_location_to_proxy(route: RequestRoute) {
    let origin = Origin::start();
    let base = format!("{}/library", origin.url());
    let edge = Topology::start_with(route, |setup| setup.flag("--origin", &base));
    let other_origin = Origin::start();
    let cases = [
        (302, format!("{base}/v2/a.mpd?s=1%2f"), "/v2/a.mpd?s=1%2f".to_owned()),
        (301, "/library/v2/a.mpd".to_owned(), "/v2/a.mpd".to_owned()),
        (307, "v2/a.mpd".to_owned(), "v2/a.mpd".to_owned()),
        (302, format!("{base}-2/a.mpd"), format!("{base}-2/a.mpd")),
        (302, format!("{}/a.mpd", other_origin.url()), format!("{}/a.mpd", other_origin.url())),
    ];
    for (index, (status, location, expected)) in cases.iter().enumerate() {
        origin.set_reply(
            &format!("/library/{index}.mpd"),
            Reply::with_status(*status).header("Location", location).cache_control("max-age=60"),
        );
        for node in [edge.home(), &edge, &edge] {
            let response = node.get(&format!("/{index}.mpd"));
            let mapped =
                response.assert_status(*status).header("Location").replace(&node.url(), "");
            assert!(
                mapped == *expected || mapped == format!("/{expected}"),
                "{location} became {mapped}"
            );
        }
    }
    assert_eq!(origin.get_log().len(), cases.len());
    other_origin.assert_no_requests();
}

fn build_playlist(first: &str, second: &str) -> String {
    format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n{first}/film/1.ts\n#EXTINF:6,\n{second}/advert.ts\n#EXT-X-ENDLIST\n"
    )
}

fn counts_and_logs_absolute_urls_without_rewriting(route: RequestRoute) {
    let edge = Topology::start(route);
    let text = Body::from_bytes(build_playlist(&edge.origin.url(), &edge.origin.url()));
    edge.origin.set_reply("/film/a.m3u8", Reply::ok(&text));

    (0..3).for_each(|_| _ = edge.get("/film/a.m3u8").assert_full_body(&text));

    wait_until("the absolute URLs are counted", || {
        edge.get_metric("closer_manifest_absolute_urls_total") > 0.0
    });
    wait_until("the log names rewrite_origin_urls", || {
        edge.read_log().contains("rewrite_origin_urls")
    });
    assert_eq!(edge.read_log().matches("rewrite_origin_urls").count(), 1);
}

fn rewrites_absolute_urls_when_configured(route: RequestRoute) {
    let edge =
        Topology::start_with(route, |setup| setup.set("manifests.rewrite_origin_urls", true));
    let ad_server = Origin::start();
    let original = Body::from_bytes(build_playlist(&edge.origin.url(), &ad_server.url()));
    let rewritten = Body::from_bytes(build_playlist("", &ad_server.url()));
    edge.origin.set_reply("/film/a.m3u8", Reply::ok(&original));
    edge.origin.set_reply(
        "/film/b.m3u8",
        Reply::ok(&compress_gzip(&original)).header("Content-Encoding", "gzip"),
    );

    for _cold_then_warm in 0..2 {
        edge.send(&get("/film/a.m3u8").header("Host", "other.example"))
            .assert_full_body(&rewritten);
        let compressed = edge.send(&get("/film/b.m3u8").header("Accept-Encoding", "gzip"));
        assert_eq!(decode_body(&compressed), rewritten.to_vec());
        let range_response = edge.send(&get("/film/a.m3u8").range(30, 59));
        assert!(
            range_response.is_range(&rewritten, 30, 59) || range_response.is_full_body(&rewritten),
            "{range_response:?}"
        );
    }
    ad_server.assert_no_requests();
}

#[test]
fn revalidates_segments_of_reencoded_title_on_every_node() {
    for nodes in [1, 3] {
        let origin = Origin::start();
        let cluster = Cluster::start(nodes, &Setup::new(&origin.url()));
        let publish = |title: Title| {
            let (path, manifest) = title.manifest();
            let title = title.publish(&origin);
            origin.set_reply(&path, Reply::ok(&manifest).cache_control("no-cache"));
            title
        };
        let old = publish(Title::new("/film", 9000));
        let (later_path, later_body) = old.segment(5);
        for node in cluster.iter() {
            old.start_playback(&mut node.connect());
            node.get(&later_path).assert_full_body(&later_body);
        }
        cluster.replan();

        let new = publish(old.to_reencoded());
        new.start_playback(&mut cluster[0].connect());

        for node in cluster.iter() {
            for (path, body) in [0, 1, 2, 3, 5].map(|number| new.segment(number)) {
                wait_until("the new segment is served", || node.get(&path).is_full_body(&body));
            }
        }
    }
}

fn keeps_segments_fresh_when_manifest_body_is_unchanged(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 9000).publish(&edge.origin);
    let (path, manifest) = title.manifest();
    for etag in ["\"one\"", "\"two\"", "\"three\""] {
        edge.origin.set_reply(
            &path,
            Reply::with_status(200).body(&manifest).header("ETag", etag).cache_control("no-cache"),
        );
        title.start_playback(&mut edge.connect());
    }
    edge.origin.assert_request_count(&title.segment(1).0, 1);
}

fn proxies_unparsable_manifest_unmodified_and_counts_it(route: RequestRoute) {
    let edge = Topology::start(route);
    let unreadable = [
        ("/cut.mpd", Body::from_bytes("<MPD type=\"static\"><Period><Adapt")),
        ("/noise.m3u8", Body::from_seed("noise", 5000)),
        ("/deep.mpd", Body::from_bytes(format!("<MPD>{}", "<a>".repeat(100_000)))),
        ("/huge.m3u8", Body::from_bytes(format!("#EXTM3U\n#{}", "x".repeat(40 << 20)))),
    ];
    for (count, (path, body)) in (1..).zip(&unreadable) {
        edge.origin.set_reply(path, Reply::ok(body));
        edge.get(path).assert_full_body(body);
        edge.await_metric("closer_manifests_total{result=unreadable}", count);
        edge.get(path).assert_full_body(body);
    }

    assert_eq!(
        wait_for_stable_value(|| edge.get_metric("closer_manifests_total")),
        unreadable.len() as f64
    );
    for (path, _) in unreadable {
        assert_eq!(edge.read_log().matches(path).count(), 1, "log lines about {path}");
    }
}

fn detects_manifest_by_content_sniffing(route: RequestRoute) {
    let edge = Topology::start(route);
    let title = Title::new("/film", 9000).publish(&edge.origin);
    let text = String::from_utf8(title.manifest().1.to_vec()).unwrap().replace('\n', "\r\n");
    let crlf_manifest_with_bom = Body::from_bytes(format!("\u{feff}{text}"));
    edge.origin.set_reply(
        "/film/play",
        Reply::ok(&crlf_manifest_with_bom).header("Content-Type", "text/html").chunked(),
    );

    edge.get("/film/play?id=7").assert_full_body(&crlf_manifest_with_bom);
    edge.await_metric("closer_manifests_total{result=read}", 1);
    title.fetch_opening(&mut edge.connect());
    edge.nodes.replan();

    let placement = edge.get_placement();
    assert!(
        placement.units.len() == 1 && placement.find_unit("/film/play").is_some(),
        "{placement:?}"
    );
}
