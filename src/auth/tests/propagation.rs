use super::*;
use crate::http::UrlPattern;

fn issue_session_token(
    verifier: &TokenVerifier,
    path: &str,
    query: &str,
    urls: &[UrlPattern],
) -> String {
    let token = build_request(path, query).get_propagated_token(verifier).unwrap();
    assert!(token.is_needed() && token.build_cookies().is_none());
    token.build_query(urls).unwrap()
}

#[test]
fn propagates_wildcard_token_unchanged_in_query_or_cookies() {
    let escaped_query = build_akamai_query("exp=2000000000~acl=/vod/a/*~data=a%2fb+\"c");
    let cases = [
        (Jwt, build_jwt_query(json!({"exp": EXPIRY}))),
        (Akamai, escaped_query),
        (Cloudfront, get_test_vector("cloudfront", "custom").into()),
    ];
    for (scheme, query) in cases {
        let token =
            build_request(PATH, &query).get_propagated_token(&build_verifier(scheme)).unwrap();
        assert_eq!((token.is_needed(), token.expires_at()), (true, Some(EXPIRY * 1000)));
        let (verifier, query) = (build_verifier(scheme), token.build_query(&[]).unwrap());
        assert!(!query.contains(['"', '+']));
        assert_eq!(verify_url(&verifier, "/vod/a/2", &query), Ok(()));

        let cookie = |request: TestRequest, (name, value)| {
            request.with_header("cookie", &format!("{name}={value}"))
        };
        let request =
            token.build_cookies().unwrap().into_iter().fold(build_request("/vod/a/2", ""), cookie);
        assert!(!request.get_propagated_token(&verifier).unwrap().is_needed());
    }
}

#[test]
fn issues_session_token_valid_only_for_manifest_urls() {
    let cases = [
        (SecureLink, LINK.to_owned()),
        (Akamai, format!("hdnts={URL_TOKEN}")),
        (Cloudfront, get_test_vector("cloudfront", "canned").into()),
        (Cloudfront, build_resource_query("https://e.test/vod/a/seg-1.m4s")),
    ];
    let urls = [
        UrlPattern::numbered("/vod/a/lo-", ".m4s"),
        UrlPattern::numbered("/vod/a/hi-", ".m4s"),
        UrlPattern::numbered("/é?n=", "&t=a%20b~"),
        UrlPattern::exact("/vod/a/init.mp4"),
    ];
    for (scheme, query) in cases {
        let verifier = build_verifier(scheme);
        let session = issue_session_token(&verifier, PATH, &query, &urls);
        let is_accepted =
            |path, rest| verify_url(&verifier, path, &format!("{rest}&{session}")).is_ok();
        assert!(
            is_accepted("/vod/a/lo-1.m4s", "") && is_accepted("/vod/a/hi-00123.m4s", "CMCD=bs")
        );
        assert!(
            is_accepted("/vod/a/init.mp4", "_HLS_msn=1") && is_accepted("/%C3%A9", "n=7&t=a+b%7E")
        );
        for path in ["/vod/a/lo-.m4s", "/vod/a/lo-1x.m4s", "/vod/a/4k-1.m4s", "/vod/a/", PATH] {
            assert!(!is_accepted(path, ""), "{path}");
        }
        assert!(!is_accepted("/vod/a/init.mp4", "v=1") && !is_accepted("/vod/a%2Finit.mp4", ""));
        let expired =
            TestRequest { now: EXPIRY * 1000 + 1000, ..build_request("/vod/a/init.mp4", &session) };
        assert_eq!(expired.verify_token(&verifier).map_err(AuthError::label), Err("expired"));
    }
}

#[test]
fn derived_session_token_inherits_constraints() {
    let verifier = build_verifier(Cloudfront);
    let condition = json!({
        "DateLessThan": {"AWS:EpochTime": EXPIRY}, "IpAddress": {"AWS:SourceIp": "192.0.2.0/24"}
    });
    let query = build_policy_query(json!({"Resource": "https://e.test/m", "Condition": condition}));
    let first = issue_session_token(&verifier, "/m", &query, &[UrlPattern::exact("/list")]);
    let second = issue_session_token(&verifier, "/list", &first, &[UrlPattern::exact("/1")]);
    let valid = build_request("/1", &second);
    let near = TestRequest { client: "192.0.2.200", host: "E.test:8443", ..valid.clone() };
    assert_eq!(near.get_propagated_token(&verifier).unwrap().expires_at(), Some(EXPIRY * 1000));
    let invalid_requests = [
        TestRequest { client: "192.0.3.7", ..valid.clone() },
        TestRequest { client: "c000:207::", ..valid.clone() },
        TestRequest { host: "f.test", ..valid.clone() },
        TestRequest { session_key: SessionTokenKey::new(b"cluster", "other"), ..valid.clone() },
        TestRequest { session_key: SessionTokenKey::new(b"other", "route"), ..valid },
    ];
    invalid_requests.iter().for_each(|other| assert!(other.verify_token(&verifier).is_err()));
}

#[test]
fn accepts_session_token_after_reload_unless_key_is_removed() {
    let urls = [UrlPattern::exact("/1")];
    let session = issue_session_token(&build_verifier(SecureLink), PATH, LINK, &urls);
    let verify_with_keys =
        |keys| verify_url(&build_verifier_with_key(SecureLink, keys), "/1", &session);
    assert_eq!(verify_with_keys("new\nsecret"), Ok(()));
    assert_eq!(verify_with_keys("new"), Err(BadSignature));
}

#[test]
fn truncates_session_token_patterns_at_limit() {
    let verifier = build_verifier(SecureLink);
    let urls: Vec<_> = (0..70).map(|n| UrlPattern::numbered(format!("/{n}/"), "")).collect();
    let session = issue_session_token(&verifier, PATH, LINK, &urls);
    assert!(
        verify_url(&verifier, "/63/1", &session).is_ok()
            && verify_url(&verifier, "/64/1", &session).is_err()
    );
    assert_eq!(
        build_request(PATH, LINK).get_propagated_token(&verifier).unwrap().build_query(&[]),
        None
    );
}

#[test]
fn appends_externally_verified_arguments_only_if_absent() {
    let token = PropagatedToken::Arguments("a=1&sig=2".into());
    let query = |target: &str| token.build_query(&[UrlPattern::exact(target)]);
    assert_eq!(query("/1?sign=3").as_deref(), Some("a=1&sig=2"));
    assert_eq!(query("/1?sig=3").as_deref(), Some("a=1"));
    assert_eq!(query("/1?sig=3&a"), None);
}
