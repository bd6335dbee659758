//! Tests of HLS playlist parsing.

use super::*;

fn build_vod_playlist(body: &str) -> String {
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{}\n#EXT-X-ENDLIST\n", body.replace(" | ", "\n"))
}

fn parse_live_playlist(body: &str) -> Manifest {
    try_parse_manifest(build_vod_playlist(body).replace("#EXT-X-ENDLIST", "")).unwrap()
}

#[test]
fn includes_segments_that_start_within_opening_duration() {
    let text =
        build_vod_playlist("#EXTINF:3, | s1.ts | #EXTINF:3.0,title | /s2.ts | #EXTINF:3 | s3.ts");
    assert_eq!(parse_opening(&text), ["media s1.ts", "media http://origin.test/s2.ts"]);
    assert_eq!(try_parse_manifest(text).unwrap().renditions[0].format_unit_name("m"), "m");
}

#[test]
fn defaults_byte_range_offset_to_previous_range_end() {
    let text = build_vod_playlist(
        r#"#EXT-X-MAP:URI="f",BYTERANGE="10@0" | #EXTINF:4, | #EXT-X-BYTERANGE:5@20 | f | #EXT-X-BYTERANGE:7 | #EXTINF:4, | f"#,
    );
    assert_eq!(parse_opening(&text), ["init f 0-9", "media f 20-24", "media f 25-31"]);
}

#[test]
fn includes_only_init_segments_used_by_opening() {
    let part = |name| format!(r#"#EXT-X-MAP:URI="{name},init" | #EXTINF:4, | {name}"#);
    let text = build_vod_playlist(&["a", "b", "c"].map(part).join(" | #EXT-X-DISCONTINUITY | "));
    assert_eq!(parse_opening(&text), ["init a,init", "media a", "init b,init", "media b"]);
    assert!(matches_segment(&try_parse_manifest(text).unwrap(), "c,init"));
}

#[test]
fn excludes_keys_gaps_and_data_urls_from_opening() {
    let text = build_vod_playlist(
        r#"#EXT-X-KEY:METHOD=AES-128,URI="key" | #EXT-X-KEY:METHOD=SAMPLE-AES,URI="skd://x" | #EXT-X-MAP:URI="data:video/mp4;base64,AAAA" | #EXTINF:2, | a | #EXT-X-GAP | #EXTINF:2, | b | #EXTINF:2, | c | #EXTINF:2, | d"#,
    );
    assert_eq!(parse_opening(&text), ["media a", "media c"]);
    let manifest = try_parse_manifest(text).unwrap();
    assert_eq!(manifest.keys, [resolve_url("key")]);
    assert!(!matches_segment(&manifest, "key"));
}

#[test]
fn deduplicates_children_of_multivariant_playlist() {
    let manifest = try_parse_manifest(
        r#"#EXTM3U
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="URI=x, y",URI="en.m3u8"
        #EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",URI="sub.m3u8"
        #EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",INSTREAM-ID="CC1"
        #EXT-X-STREAM-INF:CODECS="avc1.4d,mp4a.40.2",BANDWIDTH=900,AVERAGE-BANDWIDTH=800
        hd.m3u8
        #EXT-X-STREAM-INF:BANDWIDTH=950
        hd.m3u8
        #EXT-X-STREAM-INF:BANDWIDTH=64,CODECS="mp4a.40.2"
        //other.test/radio.m3u8
        #EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,URI="trick.m3u8""#,
    )
    .unwrap();
    let actual: Vec<_> =
        manifest.children.iter().map(|c| (c.url.clone(), c.imports.track.unwrap())).collect();
    let expected = [
        ("en.m3u8", TrackKind::Audio),
        ("sub.m3u8", TrackKind::Text),
        ("hd.m3u8", TrackKind::Video),
        ("//other.test/radio.m3u8", TrackKind::Audio),
        ("trick.m3u8", TrackKind::Image),
    ];
    assert_eq!(actual, expected.map(|(name, track)| (resolve_url(name), track)));
    assert_eq!(manifest.children[2].imports.bandwidth, Some(800));
    assert_eq!(
        (manifest.live, manifest.absolute_urls),
        (None, vec![resolve_url("//other.test/radio.m3u8")])
    );
}

#[test]
fn resolves_local_imported_and_query_variables() {
    let parent = "#EXTM3U\n#EXT-X-DEFINE:NAME=\"dir\",VALUE=\"hd\"\n#EXT-X-STREAM-INF:BANDWIDTH=800\n{$dir}.m3u8?t=a+b%3D";
    let child = try_parse_manifest(parent).unwrap().children.remove(0);
    let text = build_vod_playlist(
        r#"#EXT-X-DEFINE:IMPORT="dir" | #EXT-X-DEFINE:QUERYPARAM="t" | #EXT-X-DEFINE:NAME="n",VALUE="one" | #EXTINF:6, | {$dir}/{$n}.ts?t={$t}"#,
    );
    let parts = parse_manifest(text.as_bytes(), &child.url, OPENING, &child.imports)
        .unwrap()
        .renditions
        .remove(0)
        .parts;
    assert_eq!(
        (format_parts(&parts), parts[0].size),
        (vec!["media hd/one.ts?t=a+b=".to_owned()], 600)
    );
    assert_eq!(try_parse_manifest(text), Err(Error::Undefined("dir".into())));
}

#[test]
fn treats_playlist_as_live_without_endlist_or_vod_type() {
    let body = "#EXTINF:2, | s7.ts";
    assert_eq!(
        parse_live_playlist(body).live,
        Some(LiveTiming { segment: Duration::from_secs(2), part: None })
    );
    assert!(
        parse_live_playlist(&format!("#EXT-X-PLAYLIST-TYPE:EVENT | {body}")).renditions.is_empty()
    );
    assert_eq!(parse_live_playlist(&format!("#EXT-X-PLAYLIST-TYPE:VOD | {body}")).live, None);
    assert_eq!(parse_live_playlist("").live.unwrap().segment, Duration::from_secs(4));
}

#[test]
fn ignores_short_last_segment_for_segment_duration() {
    assert_eq!(
        parse_live_playlist("#EXTINF:4, | a | #EXTINF:0.1, | b").live.unwrap().segment,
        Duration::from_secs(4)
    );
}

#[test]
fn matches_future_segments_and_parts_of_live_playlist() {
    let manifest = parse_live_playlist(
        r#"#EXT-X-PART-INF:PART-TARGET=0.5 | #EXTINF:4, | cam2/s9.m4s | #EXT-X-PART:DURATION=0.5,URI="cam2/p10.0.m4s" | #EXT-X-PRELOAD-HINT:TYPE=PART,URI="cam2/p10.1.m4s""#,
    );
    assert_eq!(manifest.live.unwrap().part, Some(Duration::from_millis(500)));
    assert_matches_segments(
        &manifest,
        &["cam2/s1000.m4s", "cam2/p77.3.m4s"],
        &["cam3/s9.m4s", "cam2/s9.jpg"],
    );
}

#[test]
fn builds_single_pattern_unless_segment_names_are_irregular() {
    let segments: Vec<_> =
        (0..500).map(|n| format!("#EXTINF:4, | 720p/{n}/seg_{}.ts", n * 4)).collect();
    let manifest = try_parse_manifest(build_vod_playlist(&segments.join(" | "))).unwrap();
    assert_eq!(manifest.segment_patterns.len(), 1);
    assert_matches_segments(&manifest, &["720p/499/seg_1996.ts"], &["360p/499/seg_1996.ts"]);

    let manifest =
        try_parse_manifest(build_vod_playlist("#EXTINF:9, | af3.ts | #EXTINF:9, | c7e.ts"))
            .unwrap();
    assert_matches_segments(&manifest, &["c7e.ts"], &["c8e.ts"]);
}

#[test]
fn parses_equivalent_encodings_and_line_endings_identically() {
    let plain = build_vod_playlist("#EXTINF:4,Café | a.ts | #EXTINF:4, | b.ts");
    let forms = [
        plain.replace('\n', "\r\n").into_bytes(),
        plain.replace('\n', "\r").into_bytes(),
        plain.replace('\n', " \n\n\t").into_bytes(),
        plain.replace("#EXTM3U", "# made by hand").into_bytes(),
        plain.chars().map(|c| c as u8).collect(),
        format!("\u{feff}{plain}").into_bytes(),
        encode_utf16(&plain),
        compress_gzip(plain.as_bytes()),
    ];
    for (index, form) in forms.iter().enumerate() {
        assert_eq!(sniff_format(form), Some(MediaFormat::Hls), "form {index}");
        assert_eq!(
            try_parse_manifest(form).unwrap(),
            try_parse_manifest(&plain).unwrap(),
            "form {index}"
        );
    }
}
