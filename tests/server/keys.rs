//! Cache keys: which requests map to the same object.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    excludes_cmcd_from_cache_key,
    forwards_non_cmcd_query_unmodified,
    includes_query_in_cache_key,
    excludes_ignored_token_from_cache_key_logs_and_disk,
    does_not_share_403_across_tokens,
);

const CMCD_QUERIES: [&str; 6] = [
    "CMCD=bl%3D100%2Csid%3D%22a%22",
    "CMCD=bl%3D200%2Csid%3D%22b%22%2Csu",
    "CMCD=%",
    "CMCD=%FF%00%22%28",
    "CMCD=",
    "CMCD=nor%3D12%2Cmsd%3D%22x%22%2C%2C",
];

fn excludes_cmcd_from_cache_key(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file("/a.m4s", 10_000);
    for cmcd in CMCD_QUERIES {
        edge.get(&format!("/a.m4s?{cmcd}")).assert_full_body(&body);
    }
    edge.get("/a.m4s").assert_full_body(&body);
    edge.send(&get("/a.m4s").header("CMCD-Request", "bl=(").header("CMCD-Session", "sid=\"c\""))
        .assert_full_body(&body);
    edge.origin.assert_request_count("/a.m4s", 1);

    let body = edge.origin.add_file("/b.m4s", 10_000);
    for query in ["CMCD=su&x=1&y=2", "x=1&CMCD=bs&y=2", "x=1&y=2&CMCD=su", "x=1&y=2"] {
        edge.get(&format!("/b.m4s?{query}")).assert_full_body(&body);
    }
    edge.origin.assert_request_count("/b.m4s", 1);
}

#[test]
fn excludes_cmcd_from_home_selection() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));
    for object in 0..8 {
        let path = format!("/{object}.m4s");
        let body = origin.add_file(&path, 10_000);
        for (index, cmcd) in CMCD_QUERIES.iter().enumerate() {
            cluster[index % 3].get(&format!("{path}?{cmcd}")).assert_full_body(&body);
        }
        origin.assert_request_count(&path, 1);
    }
}

fn forwards_non_cmcd_query_unmodified(route: RequestRoute) {
    let edge = Topology::start(route);
    let path = "/a%20b/c+d%7e;v=1//e.m4s";
    edge.origin.add_file(path, 100);
    for query in
        ["b=2&a=1", "s=a%2fb%2Fc+d%20e~", "flag&&x==&", "xCMCD=1&CMCDx=2", "q=[1]|{2}^%", "a=1&a=1"]
    {
        for sent in [query.to_owned(), format!("CMCD=su&{query}&z")] {
            edge.get(&format!("{path}?{sent}")).assert_status(200);
            let log = edge.origin.take_log();
            let received = log[0].request.target.replace("CMCD=su&", "");
            assert_eq!(received, format!("{path}?{}", sent.replace("CMCD=su&", "")));
        }
    }
}

fn includes_query_in_cache_key(route: RequestRoute) {
    let edge = Topology::start(route);
    edge.origin.set_handler("*", |request| Reply::ok(&Body::from_bytes(&request.target)));
    let targets = [
        "/a.m4s",
        "/a.m4s?token=1",
        "/a.m4s?token=2",
        "/a.m4s?Token=1",
        "/A.m4s",
        "/a.m4s%3Ftoken=1",
    ];
    for target in targets.iter().chain(&targets) {
        edge.get(target).assert_full_body(&Body::from_bytes(target));
    }
    assert_eq!(edge.origin.get_log().len(), targets.len());
}

fn excludes_ignored_token_from_cache_key_logs_and_disk(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| {
        setup.set("query.ignore", "token").set("log_level", "debug")
    });
    let title = Title::new("/film", 5000).publish(&edge.origin);
    let mut objects =
        vec![title.manifest(), ("/lone.bin".into(), edge.origin.add_file("/lone.bin", 9000))];
    objects.extend(title.opening_objects());

    for token in ["hunter-one", "hunter-two"] {
        for (path, body) in &objects {
            edge.get(&format!("{path}?token={token}")).assert_full_body(body);
        }
    }
    edge.nodes.replan();

    edge.origin.assert_request_count("/lone.bin", 1);
    assert_eq!(
        edge.origin.get_exchanges("/lone.bin")[0].request.target,
        "/lone.bin?token=hunter-one"
    );
    edge.get("/lone.bin?token=hunter-two&language=de").assert_source(Source::Origin);
    for node in edge.nodes.iter() {
        assert!(!node.get("/admin/placement").text().contains("hunter"));
        node.stop();
        assert_eq!(
            disk::find_files_containing(&node.file_path(""), b"hunter"),
            [] as [std::path::PathBuf; 0]
        );
    }
}

fn does_not_share_403_across_tokens(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("query.ignore", "token"));
    let (body, barrier) = (Body::from_seed("signed", 9000), OriginBarrier::default());
    let (granted, denied) = (Reply::ok(&body), Reply::with_status(403).blocked_by(&barrier));
    edge.origin.set_handler("/a.m4s", move |request| {
        if request.target.ends_with("token=valid") { granted.clone() } else { denied.clone() }
    });

    let mut expired = edge.write_request(&get("/a.m4s?token=expired"));
    barrier.await_arrivals(1);
    let mut valid = edge.write_request(&get("/a.m4s?token=valid"));
    wait_for_stable_value(|| edge.origin.get_log().len());
    barrier.open();

    expired.receive("GET").unwrap().assert_status(403);
    valid.receive("GET").unwrap().assert_full_body(&body);
}
