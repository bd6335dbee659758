//! Requests to a private S3 bucket. `tests/external/bucket.rs` verifies the signatures.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    forwards_only_signed_object_reads_to_bucket,
    strips_bucket_listings_error_bodies_and_metadata
);

fn start_with_bucket(route: RequestRoute, base: &str) -> Topology {
    let config = format!("[[origins]]\nurl = 'ORIGIN{base}'\ns3.region = 'eu-west-1'");
    Topology::from_config_with(route, &config, |setup| {
        setup.env_var("AWS_ACCESS_KEY_ID", "key-id").env_var("AWS_SECRET_ACCESS_KEY", "secret")
    })
}

fn forwards_only_signed_object_reads_to_bucket(route: RequestRoute) {
    let edge = start_with_bucket(route, "/films");
    let body = edge
        .origin
        .add_file_with("/films/a%20b%2Bc.ts", 1000, |reply| reply.without_header("Cache-Control"));
    for (number, query) in ["?acl", "?versionId=1", ""].into_iter().enumerate() {
        let request = get(&format!("/a%20b+c.ts{query}")).header("Authorization", number);
        edge.send(&request.header("X-Amz-Copy-Source", "a").header("Cookie", "a=1"))
            .assert_full_body(&body);
    }
    for method in ["PUT", "POST", "DELETE", "OPTIONS"] {
        let rejection = edge.send(&Request::new(method, "/a.ts").with_body("a"));
        rejection.assert_status(405).assert_header("Allow", "GET, HEAD");
    }
    for listing in ["/", "/?list-type=2", "/folder/", "/%2F", "/folder/."] {
        edge.get(listing).assert_status(403);
    }
    let [LoggedExchange { request, .. }] = &edge.origin.get_log()[..] else {
        panic!("not one request")
    };
    assert_eq!(request.target, "/films/a%20b%2Bc.ts");
    assert!(!request.headers.contains("X-Amz-Copy-Source") && !request.headers.contains("Cookie"));
    let signature = request.headers.get("Authorization").unwrap();
    assert!(signature.starts_with("AWS4-HMAC-SHA256 Credential=key-id/"), "{signature}");
    assert!(signature.contains("/eu-west-1/s3/aws4_request"), "{signature}");
}

fn strips_bucket_listings_error_bodies_and_metadata(route: RequestRoute) {
    let edge = start_with_bucket(route, "");
    edge.origin.set_reply(
        "/films",
        Reply::with_status(200).body(&Body::from_bytes("<ListBucketResult/>")),
    );
    edge.origin.set_reply(
        "/films/1.ts",
        Reply::with_status(403).body(&Body::from_bytes("<AWSAccessKeyId>key-id")),
    );
    for path in ["/films", "/films/1.ts"] {
        assert!(!edge.get(path).assert_status(403).text().contains('<'));
    }
    assert!(edge.home().read_log().contains("the bucket refused a request"));
    edge.origin.add_file_with("/films/2.ts", 10, |reply| reply.header("X-Amz-Meta-Owner", "a"));
    edge.get("/films/2.ts").assert_status(200).assert_header("X-Amz-Meta-Owner", "");
}
