use super::*;

#[test]
fn rejects_invalid_key_files_for_every_scheme() {
    let pem = get_test_vector("pem", "p256");
    let body = pem.lines().filter(|line| !line.starts_with('-')).collect::<Vec<_>>().join("\n");
    let jwks = VECTORS["jwks"].to_string();
    let texts = [
        &pem[..pem.len() - 30],
        &pem[28..],
        &pem.replace("MFkw", "MFkx"),
        &pem.replace('\n', "\\n"),
        &pem.replace("PUBLIC", "PRIVATE"),
        &body,
        get_test_vector("pem", "short"),
        &jwks[..jwks.len() - 1],
        &jwks[9..],
        r#"{"keys": []}"#,
        "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5",
        " \n# a comment\n",
    ];
    for text in texts {
        for scheme in [Jwt, Akamai, Cloudfront, SecureLink] {
            let error = try_build_verifier(scheme, text, <_>::default()).expect_err(text);
            assert_eq!(error.key, "key_file");
            assert!(error.message.contains("\"k\"") && error.message.contains("; "), "{error}");
        }
    }
}

#[test]
fn reports_invalid_setting_without_leaking_secret() {
    let some = |text: &str| Some(text.to_owned());
    let cases = [
        (Jwt, AuthOptions { salt: some("hush"), ..<_>::default() }, "salt"),
        (Jwt, AuthOptions { name: some("a b"), ..<_>::default() }, "name"),
        (Jwt, AuthOptions { name: some("closer-pass"), ..<_>::default() }, "name"),
        (Cloudfront, AuthOptions { name: some("t"), ..<_>::default() }, "name"),
        (Akamai, AuthOptions { algorithm: some("crc"), ..<_>::default() }, "algorithm"),
        (Akamai, AuthOptions::default(), "key_file"),
        (
            SecureLink,
            AuthOptions { signed_text: some("$uri hush"), ..<_>::default() },
            "signed_text",
        ),
        (
            SecureLink,
            AuthOptions { signed_text: some("$secret$hush"), ..<_>::default() },
            "signed_text",
        ),
    ];
    for (scheme, options, key) in cases {
        let error = try_build_verifier(scheme, "hush", options).unwrap_err();
        assert_eq!(error.key, key);
        assert!(!error.message.contains("hush"));
    }
    assert_eq!(format!("{:?}", build_verifier_with_key(Jwt, "hush")), "Verifier(Jwt, 1 keys)");
}

#[test]
fn configured_token_name_overrides_defaults() {
    let options = AuthOptions { name: Some("T".into()), ..<_>::default() };
    let verifier = try_build_verifier(Akamai, HEX_KEY, options).unwrap();
    assert_eq!(verifier.arguments(), ["T", "closer-pass"]);
    assert_eq!(verifier.cookies(), ["T"]);
    assert_eq!(verifier.headers(), ["t"]);
    assert_eq!(verify_url(&verifier, PATH, &format!("T={ACL_TOKEN}")), Ok(()));
    assert_eq!(verify_url(&verifier, PATH, &format!("hdnts={ACL_TOKEN}")), Err(Missing));
}
