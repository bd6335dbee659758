//! Tests of nginx `secure_link`, Akamai and CloudFront tokens.

use md5::{Digest, Md5};

use super::*;

fn sign_link(text: &str) -> String {
    format!("md5={}&expires={EXPIRY}", URL_SAFE_NO_PAD.encode(Md5::digest(text)))
}

#[test]
fn accepts_secure_link_for_signed_path_until_expiry() {
    let verifier = build_verifier(SecureLink);
    let at = |now| TestRequest { now, ..build_request(PATH, LINK) }.verify_token(&verifier);
    assert_eq!(at(EXPIRY * 1000 + 999), Ok(()));
    assert_eq!(at(EXPIRY * 1000 + 1000).map_err(AuthError::status), Err(http::StatusCode::GONE));
    assert_eq!(verify_url(&verifier, PATH, &LINK.replace('&', "==&CMCD=bs&")), Ok(()));
    for path in ["/vod/a/seg-2.m4s", "/vod/a%2Fseg-1.m4s", "/vod//a/seg-1.m4s"] {
        let status = verify_url(&verifier, path, LINK).map_err(AuthError::status);
        assert_eq!(status, Err(http::StatusCode::FORBIDDEN));
    }
    let tampered_and_expired = LINK.replace("=2000000000", "=1");
    assert_eq!(verify_url(&verifier, PATH, &tampered_and_expired), Err(BadSignature));
    let decoded = sign_link("2000000000/é a+b secret");
    assert_eq!(verify_url(&verifier, "/%C3%A9%20a+b", &decoded), Ok(()));
}

#[test]
fn verifies_every_variable_of_signed_text() {
    let signed_text = Some("${secret}x$arg_expires$host$uri$remote_addr $arg_user".into());
    let options = AuthOptions { signed_text, ..<_>::default() };
    let verifier = try_build_verifier(SecureLink, "old\nnew", options).unwrap();
    let query = sign_link("newx2000000000e.test/a192.0.2.7 ann");
    let valid = build_request("/a", &format!("user=ann&{query}"));
    let same = TestRequest { host: "E.test:8443", client: "::ffff:192.0.2.7", ..valid.clone() };
    assert_eq!((valid.verify_token(&verifier), same.verify_token(&verifier)), (Ok(()), Ok(())));
    let invalid_requests = [
        TestRequest { host: "f.test", ..valid.clone() },
        TestRequest { client: "192.0.2.8", ..valid },
        build_request("/a", &format!("user=bob&{query}")),
        build_request("/a", &format!("user=ann&{query}&%75ser=bob")),
    ];
    invalid_requests.iter().for_each(|other| assert!(other.verify_token(&verifier).is_err()));
}

#[test]
fn accepts_raw_or_encoded_akamai_token_in_query_cookie_or_header() {
    let verifier = build_verifier(Akamai);
    for token in [ACL_TOKEN, URL_TOKEN] {
        let encoded = token.replace('=', "%3D").replace('~', "%7e").replace('/', "%2F");
        let requests = [
            build_request(PATH, &format!("__token__={token}")),
            build_request(PATH, &format!("hdnts={encoded}&CMCD=bs")),
            build_request(PATH, "").with_header("cookie", &format!("a=b; hdnea={token}")),
            build_request(PATH, "").with_header("__token__", token),
        ];
        for request in requests {
            assert_eq!(request.verify_token(&verifier), Ok(()));
            let other_path = TestRequest { path: "/vod/b/x".into(), ..request.clone() };
            assert!(other_path.verify_token(&verifier).is_err());
            let expired = TestRequest { now: EXPIRY * 1000, ..request };
            assert_eq!(expired.verify_token(&verifier), Err(Expired));
        }
    }
}

#[test]
fn applies_configured_akamai_algorithm_and_salt() {
    for algorithm in ["sha1", "md5"] {
        let request =
            build_request(PATH, &format!("hdnts={}", get_test_vector("akamai", algorithm)));
        for (salt, is_accepted) in [("pepper", true), ("salt", false)] {
            let (salt, algorithm) = (Some(salt.into()), Some(algorithm.into()));
            let options = AuthOptions { salt, algorithm, ..<_>::default() };
            let verifier = try_build_verifier(Akamai, HEX_KEY, options).unwrap();
            assert_eq!(request.verify_token(&verifier).is_ok(), is_accepted);
        }
    }
}

#[test]
fn verifies_url_address_and_start_of_escape_early_token() {
    let (verifier, token) = (build_verifier(Akamai), get_test_vector("akamai", "escaped"));
    let request_with =
        |rest| build_request("/vod/%C3%A9%201.m4s", &format!("{rest}&hdnts={token}"));
    let valid = TestRequest { client: "2001:db8::1", ..request_with("v=2") };
    assert_eq!(valid.verify_token(&verifier), Ok(()));
    assert_eq!(request_with("v=2").verify_token(&verifier), Err(AddressMismatch));
    assert_eq!(request_with("v=3").verify_token(&verifier), Err(BadSignature));
    assert_eq!(TestRequest { now: 5, ..valid }.verify_token(&verifier), Err(NotYetValid));
}

#[test]
fn rejects_akamai_token_with_reserved_duplicate_or_missing_field() {
    let verifier = build_verifier(Akamai);
    for body in ["exp=2000000000~url=/x~acl=/*", "exp=1~acl=/*~data=x~exp=2000000000", "acl=/*"] {
        assert_eq!(verify_url(&verifier, PATH, &build_akamai_query(body)), Err(Malformed));
    }
}

#[test]
fn matches_acl_against_normalized_path() {
    let verifier = build_verifier(Akamai);
    let cases = [
        ("/x/*!/vod/?/*.m4s", PATH, true),
        ("/vod/??/*", PATH, false),
        ("/~ann/?/*", "/%7Eann/%C3%A9/x", true),
        ("/my%20film/*", "/my%20film/x", true),
        ("/a;v=1/*.ts", "/a;v=1/x.ts", true),
        ("/a/*", "/a//x%2Fy;z", true),
        ("/a/*", "/a%2Fx", false),
        ("/a/*1.ts", "/a/%41.ts", false),
        ("*.m3u8", "/secret.mp4;.m3u8", false),
    ];
    for (acl, path, is_accepted) in cases {
        let outcome = verify_url(&verifier, path, &build_acl_query(acl));
        assert_eq!(outcome.err(), (!is_accepted).then_some(UrlMismatch), "{acl} {path}");
    }
}

#[test]
fn verifies_canned_policy_url_excluding_player_arguments() {
    let verifier = build_verifier(Cloudfront);
    for query in [get_test_vector("cloudfront", "canned"), get_test_vector("cloudfront", "sha256")]
    {
        let valid =
            build_request(PATH, &format!("CMCD=bs&{}&_HLS_msn=3", query.replace('~', "%7E")));
        assert_eq!(valid.verify_token(&verifier), Ok(()));
        assert_eq!(
            TestRequest { host: "E.test:443", ..valid.clone() }.verify_token(&verifier),
            Ok(())
        );
        let invalid_requests = [
            TestRequest { https: false, ..valid.clone() },
            TestRequest { host: "f.test", ..valid.clone() },
            TestRequest { host: "e.test/vod", path: "/a/seg-1.m4s".into(), ..valid.clone() },
            TestRequest { query: format!("v=1&{query}"), ..valid.clone() },
            TestRequest { now: EXPIRY * 1000, ..valid },
        ];
        invalid_requests.iter().for_each(|other| assert!(other.verify_token(&verifier).is_err()));
    }
}

#[test]
fn accepts_custom_policy_in_cookies_and_enforces_conditions() {
    let verifier = build_verifier(Cloudfront);
    let cookies = format!(
        "CloudFront-{}",
        get_test_vector("cloudfront", "custom").replace('&', "; CloudFront-")
    );
    let valid = build_request(PATH, "").with_header("cookie", &cookies);
    assert_eq!(valid.verify_token(&verifier), Ok(()));
    let outcome = |request: TestRequest| request.verify_token(&verifier).unwrap_err();
    assert_eq!(outcome(TestRequest { client: "192.0.3.7", ..valid.clone() }), AddressMismatch);
    assert_eq!(outcome(TestRequest { now: 5, ..valid.clone() }), NotYetValid);
    assert_eq!(outcome(TestRequest { path: "/vod/b".into(), ..valid }), UrlMismatch);
    let unknown = build_policy_query(json!({"Condition": {"Referer": {}}}));
    assert_eq!(outcome(build_request(PATH, &unknown)), Unsupported);
    assert_eq!(
        outcome(build_request(PATH, &build_policy_query(json!({"Condition": {}})))),
        Malformed
    );
}

#[test]
fn limits_resource_wildcard_to_one_url_component() {
    let verifier = build_verifier(Cloudfront);
    let cases = [
        ("*", PATH, "v=1", true),
        ("http*://*.test/vod/*", PATH, "v=1", true),
        ("https://e.test*", PATH, "v=1", true),
        ("*/vod/a/*", PATH, "", true),
        ("*/a/*", PATH, "", false),
        ("http://e.test/*", PATH, "", false),
        ("https://e.test/*.m4s", PATH, "v=1", false),
        ("https://e.test/*.m4s\\?v=*", PATH, "v=1", true),
        ("https://e.test/*.m4s?v=*", PATH, "v=1", true),
        ("https://e.test/*.m4s", "/secret", "x.m4s", false),
        ("https://*.test/", "/x.test/", "", false),
    ];
    for (resource, path, rest, is_accepted) in cases {
        let outcome =
            verify_url(&verifier, path, &format!("{rest}&{}", build_resource_query(resource)));
        assert_eq!(outcome.err(), (!is_accepted).then_some(UrlMismatch), "{resource} {path}");
    }
}
