use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::config::CorsConfig;
use crate::http::build_header_map;

type HeaderPairs<'a> = &'a [(&'static str, &'a str)];

const STORED_HEADERS: HeaderPairs = &[
    ("etag", "\"1\""),
    ("content-type", "video/mp4"),
    ("cache-control", "max-age=9"),
    ("cache-status", "cdn; hit"),
    ("access-control-allow-origin", "*"),
];

fn build_hit_head<'a>(
    head: &'a Head,
    method: Method,
    request: HeaderPairs,
    policy: Option<&CorsConfig>,
) -> ResponseHead<'a> {
    let headers = build_header_map(request);
    let range_spec = RangeSpec::from_headers(&headers);
    let span = head.resolve_range(range_spec);
    let object = ObjectPart { head, range_spec, span: span.as_ref() };
    let outcome = CacheOutcome::Hit { stale: false };
    let delivery =
        ResponseContent::ObjectPart { object, age: Some(3), site_cors: None, via: None, outcome };
    build_viewer_head(
        ViewerRequest { method: &method, headers: &headers, policy, rules: &[] },
        delivery,
        &CacheStatusWriter::new("a"),
    )
}

/// The status, the sorted header lines except `Date`, and whether a body follows.
fn summarize_head(head: ResponseHead) -> (u16, Vec<String>, bool) {
    let response = head.into_response(|| Body::from_bytes("body"));
    let lines = response.headers().iter().filter(|(name, _)| *name != "date");
    let mut lines: Vec<_> =
        lines.map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())).collect();
    lines.sort();
    (response.status().as_u16(), lines, response.body().remaining_bytes() != Some(0))
}

fn has_line(lines: &[String], line: &str) -> bool {
    lines.iter().any(|own| own.starts_with(line))
}

#[test]
fn serves_hit_with_stored_and_generated_headers() {
    let head = Head::new_for_test("/a", 100, STORED_HEADERS);
    let (status, lines, has_body) =
        summarize_head(build_hit_head(&head, Method::GET, &[("range", "bytes=10-19")], None));
    assert_eq!((status, has_body), (206, true));
    assert_eq!(
        lines,
        [
            "accept-ranges: bytes",
            "access-control-allow-origin: *",
            "age: 3",
            "cache-control: max-age=9",
            "cache-status: cdn; hit, a; hit",
            "content-length: 10",
            "content-range: bytes 10-19/100",
            "content-type: video/mp4",
            "etag: \"1\"",
        ]
    );
}

#[test]
fn omits_body_for_head_304_and_416() {
    let head = Head::new_for_test("/a", 100, STORED_HEADERS);
    let (status, lines, has_body) = summarize_head(build_hit_head(&head, Method::HEAD, &[], None));
    assert!(status == 200 && !has_body && has_line(&lines, "content-length: 100"));

    let (status, lines, has_body) =
        summarize_head(build_hit_head(&head, Method::GET, &[("if-none-match", "\"1\"")], None));
    assert!(
        status == 304 && !has_body && has_line(&lines, "etag") && !has_line(&lines, "content-")
    );

    let (status, lines, has_body) =
        summarize_head(build_hit_head(&head, Method::GET, &[("range", "bytes=100-")], None));
    assert!(status == 416 && !has_body && has_line(&lines, "content-range: bytes */100"));
    assert!(
        has_line(&lines, "cache-control: no-store") && !has_line(&lines, "cache-control: max-age")
    );
}

#[test]
fn overrides_origin_cors_headers_with_policy_for_all_deliveries() {
    let policy = CorsConfig {
        allow_origins: vec!["https://a".into()],
        allow_credentials: false,
        max_age: Duration::ZERO,
    };
    let (head, passed) =
        (Head::new_for_test("/a", 100, STORED_HEADERS), build_header_map(STORED_HEADERS));
    for (site, is_allowed) in [("https://a", true), ("https://b", false)] {
        let headers = build_header_map(&[("origin", site)]);
        let viewer = ViewerRequest {
            method: &Method::GET,
            headers: &headers,
            policy: Some(&policy),
            rules: &[],
        };
        let others = [
            ResponseContent::Passed {
                status: StatusCode::OK,
                headers: &passed,
                forward: ForwardReason::BYPASS,
                after: Duration::ZERO,
            },
            ResponseContent::Preflight,
            ResponseContent::Failed(Failure::FillLimitReached, None),
        ];
        let others = others
            .map(|delivery| build_viewer_head(viewer, delivery, &CacheStatusWriter::new("a")));
        for response in others.into_iter().chain([build_hit_head(
            &head,
            Method::GET,
            &[("origin", site)],
            Some(&policy),
        )]) {
            let (_, lines, _) = summarize_head(response);
            assert_eq!(has_line(&lines, "access-control-allow-origin"), is_allowed, "{lines:?}");
            assert!(
                has_line(&lines, "vary: Origin")
                    && !has_line(&lines, "access-control-allow-origin: *")
            );
        }
    }
}

#[test]
fn includes_all_stored_headers_in_sibling_304() {
    let (head, request) = (
        Head::new_for_test("/a", 100, STORED_HEADERS),
        build_header_map(&[("if-none-match", "\"1\"")]),
    );
    let object = ObjectPart { head: &head, range_spec: RangeSpec::Whole, span: Some(&(0..100)) };
    let (status, lines, _) =
        summarize_head(build_sibling_head(&request, object, HeaderValue::from_static("{}")));
    assert_eq!(status, 304);
    assert!(
        STORED_HEADERS.iter().all(|(name, value)| has_line(&lines, &format!("{name}: {value}"))),
        "{lines:?}"
    );
}

proptest! {
    #![proptest_config(crate::http::build_seeded_proptest_config())]

    #[test]
    fn encodes_same_status_and_headers_for_fast_path_and_hyper(
        range in "bytes=[0-9]{0,3}-[0-9]{0,3}", tag in "\"[12]\"", is_head: bool, header_count in 0..=STORED_HEADERS.len()
    ) {
        let head = Head::new_for_test("/a", 100, &STORED_HEADERS[..header_count]);
        let method = if is_head { Method::HEAD } else { Method::GET };
        let response_head = build_hit_head(&head, method, &[("range", &range), ("if-none-match", &tag)], None);
        let (mut bytes, mut fields) = (Vec::new(), [httparse::EMPTY_HEADER; 16]);
        response_head.encode(&mut bytes);
        let mut parsed = httparse::Response::new(&mut fields);
        prop_assert_eq!(parsed.parse(&bytes), Ok(httparse::Status::Complete(bytes.len())));
        let field = |field: &httparse::Header| (field.name.parse().unwrap(), field.value.try_into().unwrap());
        let encoded: HeaderMap = parsed.headers.iter().map(field).collect();

        let response = response_head.into_response(Body::empty);
        prop_assert_eq!((parsed.code, &encoded), (Some(response.status().as_u16()), response.headers()));
    }
}
