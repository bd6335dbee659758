//! Tests of manifests that are malformed or exceed a resource limit.

use super::*;

fn get_error_variant(bytes: impl AsRef<[u8]>) -> &'static str {
    try_parse_manifest(bytes).unwrap_err().variant_name()
}

#[track_caller]
fn assert_too_large(bytes: impl AsRef<[u8]>) {
    assert_eq!(get_error_variant(bytes), "too_large");
}

#[test]
fn rejects_malformed_manifest_with_error_location() {
    let cases = [
        ("<MPD>\n<Period>\n</MPD>".to_owned(), "line 3: the XML is not well-formed"),
        ("<MPD><Period>".to_owned(), "ends before </MPD>"),
        ("<MPD/>".to_owned(), "no Period"),
        (build_mpd("").replace("PT20S", "20 s"), r#"MPD@mediaPresentationDuration is "20 s""#),
        (build_template_mpd(r#"media="a" duration="0""#, ""), "duration is 0"),
        (
            build_template_mpd(r#"media="a" duration="-2""#, ""),
            r#"SegmentTemplate@duration is "-2""#,
        ),
        (build_template_mpd(r#"media="a" timescale="0""#, ""), "timescale is 0"),
        (build_template_mpd(r#"media="$Number%0999999999d$""#, ""), "format"),
        (build_template_mpd(r#"media="a""#, r#"<S d="0" r="-1"/>"#), "no duration"),
        (build_template_mpd(r#"media="http://[""#, ""), "a URL is not valid"),
        ("#EXTM3U\r\n#EXTINF:NaN,\r\na".to_owned(), r#"line 2: EXTINF is "NaN""#),
        ("#EXTM3U\n#EXT-X-BYTERANGE:2@18446744073709551615".to_owned(), "line 2: BYTERANGE"),
        ("#EXTM3U\n#EXT-X-MAP:URI=\"open".to_owned(), "line 2: the tag lacks its URI"),
        ("#EXTM3U\n".to_owned(), "no segments"),
    ];
    for (text, expected) in cases {
        let error = try_parse_manifest(&text).unwrap_err();
        assert_eq!(error.variant_name(), "malformed", "{text}");
        assert!(error.to_string().contains(expected), "{text}: {error}");
    }
}

#[test]
fn truncates_and_sanitizes_input_in_error_message() {
    let value = format!("1&#10;forged{}", "x".repeat(5000));
    let message =
        try_parse_manifest(build_template_mpd(&format!(r#"media="a" duration="{value}""#), ""))
            .unwrap_err()
            .to_string();
    assert!(message.len() < 250 && !message.contains('\n'), "{message}");
}

#[test]
fn distinguishes_encoding_errors_from_unrecognised_format() {
    assert_eq!(get_error_variant("<html></html>"), "unrecognised");
    assert_eq!(
        get_error_variant("<?x <MPD ?><\x1b[2J mediaPresentationDuration='x'/>"),
        "unrecognised"
    );
    assert_eq!(get_error_variant(b"#EXTM3U\n#EXTINF:1,\nvid\xe9o.ts"), "encoding");
    assert_eq!(get_error_variant(&compress_gzip(build_mpd("").as_bytes())[..30]), "encoding");
}

#[test]
fn rejects_oversized_plain_or_gzipped_body() {
    let mut body = b"#EXTM3U".to_vec();
    body.resize(limits::MAX_MANIFEST_BYTES + 1, b'\n');
    assert_too_large(&body);
    assert_too_large(compress_gzip(&body[..1 << 20]).repeat(2000));
}

#[test]
fn rejects_excessive_xml_depth() {
    assert_eq!(get_error_variant(format!("<MPD>{}", "<a>".repeat(100_000))), "too_deep");
}

#[test]
fn does_not_expand_declared_xml_entities() {
    let doctype = r#"<!DOCTYPE MPD [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]>"#;
    assert_eq!(
        parse_opening(&format!("{doctype}{}", build_template_mpd(r#"media="&b;""#, ""))),
        ["media &b;"]
    );
}

#[test]
fn rejects_excessive_segment_count() {
    let repeats = r#"<S d="1" r="9223372036854775807"/>"#;
    assert_too_large(build_template_mpd(r#"media="$Time$""#, repeats));
    let tiny = build_template_mpd(r#"media="$Number$" duration="1" timescale="1000000000""#, "");
    assert_too_large(&tiny);
    assert_too_large(tiny.replace(r#"mediaPresentationDuration="PT20S""#, ""));
}

#[test]
fn rejects_exponential_and_quadratic_expansion() {
    let long = "x".repeat(4000);
    let wide = format!(r#"<SegmentTemplate media="{long}$Number$" duration="1" timescale="100"/>"#);
    assert_too_large(build_mpd(&(wide + &"<Representation/>".repeat(1000))));
    assert_too_large(build_mpd(&"<Representation/>".repeat(2000)));

    let define =
        |n: u32| format!("#EXT-X-DEFINE:NAME=\"v{}\",VALUE=\"x{{$v{n}}}{{$v{n}}}\"\n", n + 1);
    assert_too_large(format!("#EXTM3U\n{}", (0..60).map(define).collect::<String>()));
}

#[test]
fn rejects_repeated_imports_of_long_variable() {
    let variables = [("v".to_owned(), "x".repeat(1 << 20))];
    let imports = PlaylistImports {
        variables: std::sync::Arc::new(variables.into()),
        ..PlaylistImports::default()
    };
    let parse_with_imports = |import_count: usize| {
        let text = "#EXT-X-DEFINE:IMPORT=\"v\"\n".repeat(import_count) + "#EXTINF:1,\na";
        parse_manifest(text.as_bytes(), &resolve_url("manifest"), OPENING, &imports)
    };
    assert!(parse_with_imports(1).is_ok());
    assert_eq!(parse_with_imports(100).unwrap_err().variant_name(), "too_large");
}

#[test]
fn rejects_idn_host_that_exceeds_work_budget() {
    let host: String = ('\u{4e00}'..).take(10_000).collect();
    assert_too_large(format!("#EXTM3U\n#EXTINF:1,\nhttp://{host}/"));
}

#[test]
fn limits_nested_base_url_combinations() {
    let bases: String = (0..50).map(|n| format!("<BaseURL>{n}/</BaseURL>")).collect();
    let text = build_template_mpd(r#"media="a""#, "")
        .replace("<Period>", &format!("{bases}<Period>{bases}"));
    assert_eq!(
        try_parse_manifest(text).unwrap().renditions[0].parts[0].alternatives.len(),
        limits::MAX_BASE_URLS - 1
    );
}
