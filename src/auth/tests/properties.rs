use std::collections::BTreeSet;

use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::http::UrlPattern;

/// Queries that are valid for [`PATH`], each with a verifier that is reused across cases.
static VALID_QUERIES: LazyLock<Vec<(TokenVerifier, String)>> = LazyLock::new(|| {
    let token =
        build_request(PATH, LINK).get_propagated_token(&build_verifier(SecureLink)).unwrap();
    let urls = [UrlPattern::numbered("/vod/a/seg-", ".m4s"), UrlPattern::exact("/x")];
    // `Key-Pair-Id` is removed because it is an unsigned hint.
    let cloudfront = |name| get_test_vector("cloudfront", name).replace("&Key-Pair-Id=K1", "");
    let queries = [
        (Jwt, build_jwt_query(json!({"exp": EXPIRY}))),
        (Akamai, format!("hdnts={ACL_TOKEN}")),
        (Akamai, format!("hdnts={URL_TOKEN}")),
        (Cloudfront, cloudfront("canned")),
        (Cloudfront, cloudfront("custom")),
        (SecureLink, LINK.to_owned()),
        (SecureLink, token.build_query(&urls[..1]).unwrap()),
        (SecureLink, token.build_query(&urls).unwrap()),
    ];
    queries.into_iter().map(|(scheme, query)| (build_verifier(scheme), query)).collect()
});

/// Verifiers and queries for each scope in three token schemes, with a regex of the allowed paths.
static SCOPES: LazyLock<Vec<(TokenVerifier, String, regex_lite::Regex)>> = LazyLock::new(|| {
    let mut scopes = Vec::new();
    let mut add_scope = |scheme, query, scope: &str| {
        let scope = regex_lite::Regex::new(&format!("^{scope}$")).unwrap();
        scopes.push((build_verifier(scheme), query, scope));
    };
    for glob in ["/a/*", "/a/*.ts", "/a/*/b/*", "/?/b*", "/*/a/*"] {
        let scope = glob.replace('.', r"\.").replace('*', ".*").replace('?', ".");
        add_scope(Akamai, build_acl_query(glob), &scope);
        add_scope(Cloudfront, build_resource_query(&format!("https://e.test{glob}")), &scope);
        add_scope(Jwt, build_regex_query(&format!("https://[^/]*{scope}")), &scope);
    }
    add_scope(Jwt, build_regex_query("https://e.test/a/[^/]*"), "/a/[^/]*");
    scopes
});

/// The path that an origin resolves after `decodings` decoding passes, with `parser_flags`.
fn resolve_origin_path(path: &str, decodings: usize, parser_flags: [bool; 4]) -> String {
    let [converts_backslashes, drops_parameters, merges_slashes, parses_again] = parser_flags;
    let mut path = path.to_owned();
    for _ in 0..decodings {
        path = percent_decode_str(&path).decode_utf8_lossy().into_owned();
    }
    if parses_again {
        path.truncate(path.find(['?', '#']).unwrap_or(path.len()));
    }
    if converts_backslashes {
        path = path.replace('\\', "/");
    }
    let (mut segments, count) = (Vec::new(), path.split('/').count());
    for (n, segment) in path.split('/').enumerate().skip(1) {
        match if drops_parameters { segment.split(';').next().unwrap() } else { segment } {
            "." => {}
            "" if merges_slashes && n + 1 < count => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    format!("/{}", segments.join("/"))
}

const PATH_FRAGMENTS: [&str; 24] = [
    "/", "/", "/a/", "/b/", "a", "b", "x", ".ts", ".", "..", "%2e", "%2E%2e", "%252e", "%2F",
    "%2f", "%252F", "\\", "%5C", ";", "%3B", "%3F", "%23", "%", "%61",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..crate::http::build_seeded_proptest_config() })]

    #[test]
    fn rejects_mutated_tokens(
        case_index: Index, offset: Index, removed in 0..3usize, added in "[A-Za-z0-9_~./*!-]{0,2}"
    ) {
        let (verifier, good) = case_index.get(&VALID_QUERIES);
        prop_assert_eq!(build_request(PATH, good).get_propagated_token(verifier).err(), None);
        let (mut changed, offset) = (good.clone(), offset.index(good.len() + 1));
        changed.replace_range(offset..good.len().min(offset + removed), &added);
        prop_assert!(changed == *good || build_request(PATH, &changed).get_propagated_token(verifier).is_err(), "{}", changed);
    }

    #[test]
    fn rejects_paths_that_resolve_outside_token_scope(
        start in select(&["/", "/a/", "/a/x"][..]),
        fragments in prop::collection::vec(select(&PATH_FRAGMENTS[..]), 0..6),
        end in select(&["", ".ts", "/b/x", "/a/x"][..]),
    ) {
        let path = format!("{start}{}{end}", fragments.concat());
        let parser_flags = |n: usize| [0, 1, 2, 3].map(|bit| n >> bit & 1 == 1);
        let resolved_paths: BTreeSet<_> = (16..48).map(|n| resolve_origin_path(&path, n / 16, parser_flags(n))).collect();
        for (verifier, query, scope) in SCOPES.iter() {
            if build_request(&path, query).get_propagated_token(verifier).is_err() {
                let is_plain = !path.contains(['%', '\\', ';', '.']) && !path.contains("//");
                prop_assert!(!(is_plain && scope.is_match(&path)), "{} is rejected by {}", path, scope);
                continue;
            }
            for resolved in &resolved_paths {
                prop_assert!(scope.is_match(resolved), "{} resolves to {}, outside {}", path, resolved, scope);
            }
        }
    }

    #[test]
    fn rejects_malformed_input_without_panic(
        case_index: Index, path in "/[a%2F.é]{0,6}",
        query in "((token|hdnts|md5|expires|Signature|Policy|Expires|closer-pass)=\
            (exp=1|~|~hmac=|acl=|%|é|e30|\\.|A{22}|A{40}|_|1){0,6}&){1,3}",
    ) {
        prop_assert!(verify_url(&case_index.get(&VALID_QUERIES).0, &path, &query).is_err());
    }
}
