use super::*;

#[test]
fn accepts_each_pyjwt_algorithm_only_with_compatible_key() {
    let keys = [
        ("secret", &["HS"][..]),
        (get_test_vector("pem", "rsa"), &["RS", "PS"]),
        (get_test_vector("pem", "pkcs1"), &["RS", "PS"]),
        (get_test_vector("pem", "p256"), &["ES256"]),
        (get_test_vector("pem", "certificate"), &["ES256"]),
        (get_test_vector("pem", "p384"), &["ES384"]),
        (get_test_vector("pem", "ed25519"), &["Ed"]),
        (&VECTORS["jwks"].to_string(), &["RS", "PS", "ES", "Ed"]),
    ];
    for (key, families) in keys {
        let verifier = build_verifier_with_key(Jwt, key);
        for (algorithm, token) in VECTORS["jwt"].as_object().unwrap() {
            let is_compatible = families.iter().any(|family| algorithm.starts_with(family));
            let outcome =
                verify_url(&verifier, PATH, &format!("token={}", token.as_str().unwrap()));
            assert_eq!(
                outcome.err(),
                (!is_compatible).then_some(BadSignature),
                "{algorithm} {key}"
            );
        }
    }
}

#[test]
fn rejects_alg_that_does_not_match_key() {
    let public = get_test_vector("pem", "rsa");
    let by_public_key = sign_jwt(json!({"alg": "HS256"}), json!({}), public);
    let unsigned = format!("{}.e30.", URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#));
    let pinned = json!({"kty": "oct", "k": "c2VjcmV0", "alg": "HS512"}).to_string();
    let cases = [
        (public, &*by_public_key),
        ("secret", &unsigned),
        (&pinned, get_test_vector("jwt", "HS256")),
    ];
    for (key, token) in cases {
        let outcome =
            verify_url(&build_verifier_with_key(Jwt, key), PATH, &format!("token={token}"));
        assert_eq!(outcome, Err(BadSignature));
    }
    let query = format!("token={}", get_test_vector("jwt", "HS512"));
    assert_eq!(verify_url(&build_verifier_with_key(Jwt, &pinned), PATH, &query), Ok(()));
}

#[test]
fn selects_key_by_kid_or_tries_first_eight_keys() {
    let files: Vec<_> =
        (0..9).map(|n| build_key_file(&format!("k{n}"), &format!("secret {n}"))).collect();
    let verifier = TokenVerifier::new(Jwt, &files, AuthOptions::default()).unwrap();
    for (kid, n, is_accepted) in
        [("k8", 8, true), ("k1", 2, false), ("x", 7, true), ("x", 8, false)]
    {
        let token =
            sign_jwt(json!({"alg": "HS256", "kid": kid}), json!({}), &format!("secret {n}"));
        assert_eq!(
            verify_url(&verifier, PATH, &format!("token={token}")).is_ok(),
            is_accepted,
            "{kid} {n}"
        );
    }
}

#[test]
fn validates_claims_and_rejects_unsupported_ones() {
    let verifier = build_verifier(Jwt);
    let cases = [
        (json!({}), None),
        (
            json!({"exp": EXPIRY, "nbf": 1.5, "cdniv": 1, "cdnicrit": "exp, cdniv", "jti": "x"}),
            None,
        ),
        (json!({"exp": EXPIRY - 1}), Some(Expired)),
        (json!({"exp": -1}), Some(Expired)),
        (json!({"exp": "never"}), Some(Malformed)),
        (json!({"nbf": EXPIRY}), Some(NotYetValid)),
        (json!([]), Some(Malformed)),
        (json!({"cdniv": 2}), Some(Unsupported)),
        (json!({"cdniip": "x"}), Some(Unsupported)),
        (json!({"cdnicrit": "jti"}), Some(Unsupported)),
        (json!({"cdniuc": "uri:https://e.test/"}), Some(Unsupported)),
        (json!({"cdniuc": "regex:a)|(.*"}), Some(Malformed)),
        (json!({"cdniuc": "regex:.*a.{30}"}), Some(TooLarge)),
        (json!({"pad": "x".repeat(8000)}), Some(TooLarge)),
    ];
    for (claims, expected_error) in cases {
        assert_eq!(
            verify_url(&verifier, PATH, &build_jwt_query(claims.clone())).err(),
            expected_error,
            "{claims}"
        );
    }
    let critical = sign_jwt(json!({"alg": "HS256", "crit": ["b64"]}), json!({}), "secret");
    assert_eq!(verify_url(&verifier, PATH, &format!("token={critical}")), Err(Unsupported));
}

#[test]
fn requires_configured_audience_and_issuer() {
    let options =
        AuthOptions { audience: Some("edge".into()), issuer: Some("app".into()), ..<_>::default() };
    let verifier = try_build_verifier(Jwt, "secret", options).unwrap();
    let outcome = |claims| verify_url(&verifier, PATH, &build_jwt_query(claims));
    assert_eq!(outcome(json!({"aud": "edge", "iss": "app"})), Ok(()));
    assert_eq!(outcome(json!({"aud": ["x", "edge"], "iss": "app"})), Ok(()));
    for claims in [json!({"iss": "app"}), json!({"aud": "edge"}), json!({"aud": "x", "iss": "app"})]
    {
        assert_eq!(outcome(claims), Err(AudienceOrIssuerMismatch));
    }
}

#[test]
fn matches_rfc_9246_hash_against_normalized_url() {
    let verifier = build_verifier(Jwt);
    let hash = "hash:sha-256;2tderfWPa86Ku7YnzW51YUp7dGUjBS_3SW3ELx4hmWY";
    let query = build_jwt_query(json!({"cdniuc": hash})).replace("token=", "URISigningPackage=");
    let outcome = |host, path| {
        TestRequest { https: false, host, ..build_request(path, &query) }.verify_token(&verifier)
    };
    assert_eq!(outcome("cdni.example", "/foo/bar"), Ok(()));
    assert_eq!(outcome("CDNI.example:80", "/foo/%62ar"), Ok(()));
    assert_eq!(outcome("cdni.example", "/foo/baz"), Err(UrlMismatch));
    assert_eq!(outcome("cdni.example/foo", "/bar"), Err(UrlMismatch));
}

#[test]
fn matches_regex_against_full_url_without_query_injection() {
    let verifier = build_verifier(Jwt);
    let cases = [
        (r"https?://[^/]*/vod/a/seg-[0-9]+\.m4s", PATH, "CMCD=bs", true),
        (r"^[^:]*\://e\.test/vod/[[:alpha:]]/.*$", PATH, "v=1", true),
        (r"https://e\.test/vod/a|https://e\.test/vod/a/.*", PATH, "", true),
        (r"https://e\.test/vod/a", PATH, "", false),
        (r"/vod/a/.*", PATH, "", false),
        (r".*\.m4s", PATH, "v=1", false),
        (r".*\.m4s\?v=1", PATH, "v=1", true),
        (r".*/vod/a/.*", "/secret", "/vod/a/x", false),
        (r".*/vod/a/[^/]*\?v=1", "/secret", "/vod/a/x?v=1", false),
        (r".*/vod/a/.*", "/vod/a/x%2Fy;z", "", true),
        (r".*/vod/[^/]*", "/vod/x%2Fy", "", false),
        (r"https://e\.test/v;1/[^/]*", "/v;1/x", "", true),
    ];
    for (pattern, path, rest, is_accepted) in cases {
        let outcome =
            verify_url(&verifier, path, &format!("{rest}&{}", build_regex_query(pattern)));
        assert_eq!(outcome.err(), (!is_accepted).then_some(UrlMismatch), "{pattern} {path}");
    }
}

#[test]
fn accepts_any_of_first_four_tokens_from_query_cookie_or_header() {
    let (verifier, valid_token) = (build_verifier(Jwt), get_test_vector("jwt", "HS256"));
    let stale = build_jwt_query(json!({"exp": 1}));
    let accepted = [
        build_request(PATH, &format!("a=1&token={}", valid_token.replace('.', "%2E")))
            .with_header("cookie", &stale),
        build_request(PATH, &stale)
            .with_header("cookie", &format!("é=1; {stale}; token=\"{valid_token}\"")),
        build_request(PATH, &stale).with_header("authorization", &format!("bearer {valid_token}")),
        build_request(PATH, &format!("{}token={valid_token}", "token=x&".repeat(3))),
    ];
    accepted.iter().for_each(|request| assert_eq!(request.verify_token(&verifier), Ok(())));
    let fifth = format!("{}token={valid_token}", "token=x&".repeat(4));
    assert_eq!(verify_url(&verifier, PATH, &fifth), Err(Malformed));
    let none = build_request(PATH, "token=&tokens=1").with_header("authorization", "Basic YTpi");
    assert_eq!(
        none.verify_token(&verifier).map_err(AuthError::status),
        Err(http::StatusCode::UNAUTHORIZED)
    );
}
