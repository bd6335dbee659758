//! A private bucket on SeaweedFS, which checks signatures.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;
use crate::playback::{compute_frame_checksums, package_title};

const ACCESS_KEY: (&str, &str) = ("edge", "a/secret+key");
/// The objects' key prefix, percent-encoded as a player sends it.
const ENCODED_PREFIX: &str = "a%20b+c/%C3%A9t%C3%A9%20%E6%97%A5";

/// By default SeaweedFS sends telemetry and listens on all interfaces, so run it in a namespace.
fn start_server(directory: &Path, s3: &Port, filer: &Port) -> DaemonProcess {
    let identity = serde_json::json!({"identities": [{
        "name": "edge",
        "credentials": [{"accessKey": ACCESS_KEY.0, "secretKey": ACCESS_KEY.1}],
        "actions": ["Read", "Write", "List"],
    }]});
    fs::write(directory.join("s3.json"), identity.to_string()).unwrap();
    let mut weed = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/seaweedfs/bin/weed"));
    weed.current_dir(directory).args(["server", "-s3", "-s3.config=s3.json", "-dir=."]);
    weed.args(["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
    weed.args(["-master.volumeSizeLimitMB=16", "-volume.max=32", "-volume.minFreeSpace=0"]);
    weed.args(["-s3.port.grpc=7001", "-filer.port.grpc=7002"]);
    weed.arg(format!("-s3.port={}", s3.address().port()));
    DaemonProcess::start(weed.arg(format!("-filer.port={}", filer.address().port())), s3)
}

#[test]
fn plays_dash_and_hls_from_private_s3_bucket() {
    run_in_namespace(|| {
        let (work_directory, s3, filer) =
            (tempfile::tempdir().unwrap(), Port::reserve(), Port::reserve());
        let _server = start_server(work_directory.path(), &s3, &filer);
        let send = |port: &Port, request: Request| Connection::open(port.address())?.send(&request);
        let names = "-init_seg_name é+$RepresentationID$.mp4 -media_seg_name é+$RepresentationID$=$Number$.m4s";
        let site = package_title(
            work_directory.path(),
            &format!("-map 0 -f dash -seg_duration 2 -hls_playlist 1 {names} a.mpd"),
        );
        for (file, _) in disk::list_files(&site) {
            let name = file.file_name().unwrap().to_str().unwrap().replace('é', "%C3%A9");
            let put = Request::new(
                "PUT",
                &format!("/buckets/films/{ENCODED_PREFIX}/{name}").replace('+', "%2B"),
            );
            let put = put.with_body(fs::read(&file).unwrap());
            wait_until("the upload succeeds", || {
                send(&filer, put.clone()).is_ok_and(|it| it.status == 201)
            });
        }
        send(&s3, get(&format!("/films/{ENCODED_PREFIX}/a.mpd"))).unwrap().assert_status(403);

        let setup = |secret: &str| {
            let setup = Setup::new("").config(&load_recipe("S3", &s3.url()));
            setup
                .env_var("AWS_ACCESS_KEY_ID", ACCESS_KEY.0)
                .env_var("AWS_SECRET_ACCESS_KEY", secret)
        };
        let cluster = Cluster::start(3, &setup(ACCESS_KEY.1));
        for entry in ["a.mpd", "master.m3u8"] {
            let expected =
                compute_frame_checksums(work_directory.path(), site.join(entry).to_str().unwrap());
            assert!(expected.lines().count() > 600);
            for node in cluster.iter() {
                let played = compute_frame_checksums(
                    work_directory.path(),
                    &format!("{}/{ENCODED_PREFIX}/{entry}", node.url()),
                );
                assert!(played == expected, "frames of {entry} differ on {}", node.name());
            }
        }
        let size: u64 = disk::list_files(&site).iter().map(|(_, size)| size).sum();
        let fetched = cluster.sum_metric("closer_upstream_bytes_total{source=origin}");
        assert!(fetched < 1.1 * size as f64, "{fetched} bytes for a title of {size}");

        // The access key may list and write, but viewers may not.
        for target in [
            "/",
            "/?list-type=2",
            &format!("/{ENCODED_PREFIX}/"),
            &format!("/{ENCODED_PREFIX}"),
            "/a%20b+c?prefix=",
        ] {
            let response = cluster[0].get(target);
            assert!(
                !response.text().contains("a.mpd") && !response.text().contains("a b+c"),
                "{response:?}"
            );
        }
        let manifest = format!("/{ENCODED_PREFIX}/a.mpd");
        cluster[0].send(&Request::new("DELETE", &manifest)).assert_status(405);
        setup(ACCESS_KEY.1).start().get(&format!("{manifest}?versionId=1")).assert_status(200);
        setup("another").start().get(&manifest).assert_status(403);
    });
}
