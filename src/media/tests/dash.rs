//! Tests of DASH manifest parsing.

use super::*;

#[track_caller]
fn assert_media_names(text: &str, expected: &[&str]) {
    assert_eq!(
        parse_opening(text),
        Vec::from_iter(expected.iter().map(|it| format!("media {it}")))
    );
}

#[test]
fn expands_all_template_identifiers() {
    let text = build_template_mpd(
        r#"duration="4" startNumber="9" initialization="$RepresentationID$-$Bandwidth%05d$" media="$$$Number%03d$-$Time$-$Other$""#,
        "",
    );
    assert_eq!(
        parse_opening(&text),
        ["init v-00800", "media $009-0-$Other$", "media $010-4-$Other$"]
    );
}

#[test]
fn expands_timeline_with_gaps_and_repeats() {
    let cases = [
        (r#"<S t="100" d="20" r="9"/>"#, &["100", "120", "140"][..]),
        (r#"<S d="10"/><S t="30" d="25"/><S d="50" r="3"/>"#, &["0", "30", "55"]),
        (r#"<S t="0" d="10" r="-1"/><S t="30" d="40"/>"#, &["0", "10", "20", "30"]),
        (r#"<S t="0" d="25" r="-1"/>"#, &["0", "25", "50"]),
    ];
    for (timeline, times) in cases {
        assert_media_names(
            &build_template_mpd(r#"timescale="10" media="$Time$""#, timeline),
            times,
        );
    }
}

#[test]
fn skips_segments_that_end_before_period_start() {
    let text = build_template_mpd(
        r#"presentationTimeOffset="9" media="$Number$""#,
        r#"<S t="0" d="4" r="9"/>"#,
    );
    assert_media_names(&text, &["3", "4"]);
}

#[test]
fn truncates_opening_at_title_end() {
    let text = build_template_mpd(r#"duration="2" media="$Number$""#, "");
    assert_media_names(&text.replace("PT20S", "PT4S"), &["1", "2"]);
    assert_media_names(&text.replace("PT20S", "PT4.0004S"), &["1", "2"]);
    assert_media_names(&text.replace("PT20S", "P0Y0M0DT0H0M4.2S"), &["1", "2", "3"]);
    assert_media_names(
        &build_template_mpd(r#"duration="2" endNumber="1" media="$Number$""#, ""),
        &["1"],
    );
}

#[test]
fn parses_segment_list_with_files_and_ranges() {
    let text = build_mpd(
        r#"<Representation><BaseURL>all.mp4</BaseURL><SegmentList duration="3">
        <Initialization range="0-9"/><SegmentURL mediaRange="10-19"/><SegmentURL media="b.m4s"/>
        <SegmentURL media="c.m4s"/></SegmentList></Representation>"#,
    );
    assert_eq!(parse_opening(&text), ["init all.mp4 0-9", "media all.mp4 10-19", "media b.m4s"]);
}

#[test]
fn inherits_attributes_from_nearest_ancestor() {
    let text = r#"<MPD mediaPresentationDuration="PT1M"><Period>
        <SegmentTemplate timescale="10" initialization="init" media="unused">
          <SegmentTimeline><S d="1" r="99"/></SegmentTimeline></SegmentTemplate>
        <AdaptationSet><SegmentTemplate media="$Number$" startNumber="3"/>
        <Representation><SegmentTemplate startNumber="7" duration="30"/></Representation>
        </AdaptationSet></Period></MPD>"#;
    assert_eq!(parse_opening(text), ["init init", "media 7", "media 8"]);
}

#[test]
fn resolves_nested_base_urls_and_keeps_alternatives() {
    let text = r#"<MPD mediaPresentationDuration="PT1M">
        <BaseURL>a/</BaseURL><BaseURL> https://other.test/b/ </BaseURL><Period><BaseURL>p/q/</BaseURL>
        <AdaptationSet><Representation><BaseURL>../r/</BaseURL>
        <SegmentTemplate duration="6" media="$Number$?x=1&amp;y=2"/></Representation></AdaptationSet></Period></MPD>"#;
    let manifest = try_parse_manifest(text).unwrap();
    assert_eq!(parse_opening(text), ["media a/p/r/1?x=1&y=2"]);
    assert_eq!(
        manifest.renditions[0].parts[0].alternatives,
        [resolve_url("https://other.test/b/p/r/1?x=1&y=2")]
    );
    assert_eq!(manifest.absolute_urls, [resolve_url("https://other.test/b/")]);
    assert_matches_segments(&manifest, &["a/p/r/9", "/b/p/r/9"], &[]);
}

#[test]
fn records_absolute_location_url() {
    let text =
        build_mpd("").replace("<Period>", "<Location>https://other.test/m</Location><Period>");
    assert_eq!(
        try_parse_manifest(text).unwrap().absolute_urls,
        [resolve_url("https://other.test/m")]
    );
}

#[test]
fn extends_opening_past_short_first_period() {
    let period = |name: &str, seconds: u32| {
        format!(
            r#"<Period duration="PT{seconds}S"><AdaptationSet><Representation id="v">
            <SegmentTemplate duration="2" initialization="{name}" media="{name}$Number$"/>
            </Representation></AdaptationSet></Period>"#
        )
    };
    let periods = [period("ad", 2), period("empty", 0), period("film", 60), period("end", 9)];
    let text = format!(r#"<MPD><Period xlink:href="remote"/>{}</MPD>"#, periods.concat());
    assert_eq!(
        parse_opening(&text),
        ["init ad", "media ad1", "init film", "media film1", "media film2"]
    );
    assert!(matches_segment(&try_parse_manifest(text).unwrap(), "end4"));
}

#[test]
fn assigns_unique_labels_and_track_types() {
    let build_representation =
        |attributes| format!("<Representation {attributes}><BaseURL>f</BaseURL></Representation>");
    let set = [
        r#"id="a" mimeType="video/mp4""#,
        r#"id="a" mimeType="audio/mp4""#,
        r#"id="a~2" mimeType="application/mp4" codecs="wvtt""#,
        r#"id="x #&#10;y" mimeType="image/jpeg""#,
    ];
    let manifest = try_parse_manifest(build_mpd(&set.map(build_representation).concat())).unwrap();
    let actual: Vec<_> =
        manifest.renditions.iter().map(|r| (r.format_unit_name("m"), r.track)).collect();
    let expected = [
        ("m#a", TrackKind::Video),
        ("m#a~2", TrackKind::Audio),
        ("m#a%7E2", TrackKind::Text),
        ("m#x%20%23%0Ay", TrackKind::Image),
    ];
    assert_eq!(actual, expected.map(|(id, track)| (id.to_owned(), track)));
}

#[test]
fn includes_entire_subtitle_file_without_probe() {
    let text = build_mpd(
        r#"<Representation mimeType="text/vtt"><BaseURL>en.vtt</BaseURL></Representation>"#,
    );
    assert_eq!(parse_opening(&text), ["media en.vtt"]);
    assert_eq!(try_parse_manifest(text).unwrap().renditions[0].probe, None);
}

#[test]
fn estimates_segment_size_from_bandwidth() {
    let manifest =
        try_parse_manifest(build_template_mpd(r#"duration="6" media="$Number$""#, "")).unwrap();
    assert_eq!(manifest.renditions[0].parts[0].size, 600);
}

#[test]
fn records_licence_urls_and_excludes_them_from_opening() {
    let text = build_mpd(
        r#"<ContentProtection><dashif:Laurl>https://drm.test/get</dashif:Laurl></ContentProtection>
        <Representation><SegmentTemplate duration="6" media="$Number$"/></Representation>"#,
    );
    assert_eq!(parse_opening(&text), ["media 1"]);
    assert_eq!(try_parse_manifest(text).unwrap().keys, [resolve_url("https://drm.test/get")]);
}

#[test]
fn parses_live_timing_and_patterns_without_opening() {
    let attributes = r#"timescale="10" media="chunk-stream1-$Number%05d$.m4s" initialization="init1.m4s"
        availabilityTimeOffset="1.5" availabilityTimeComplete="false""#;
    let text = build_template_mpd(attributes, r#"<S d="3"/><S d="20" r="4"/><S d="90"/>"#);
    let manifest = try_parse_manifest(text.replace("<MPD", r#"<MPD type="dynamic""#)).unwrap();
    let timing =
        LiveTiming { segment: Duration::from_secs(2), part: Some(Duration::from_millis(500)) };
    assert_eq!(
        (manifest.live, manifest.renditions.len(), manifest.segment_patterns.len()),
        (Some(timing), 0, 2)
    );
    assert_matches_segments(
        &manifest,
        &["chunk-stream1-1234567.m4s", "init1.m4s"],
        &["chunk-stream2-00001.m4s", "init2.m4s"],
    );
}

#[test]
fn parses_equivalent_xml_encodings_identically() {
    let plain = build_mpd(
        r#"<BaseURL>é&amp;x/</BaseURL><Representation><SegmentTemplate duration="6" media="$Number$"/></Representation>"#,
    );
    let latin = format!(r#"<?xml version="1.0" encoding="ISO-8859-1"?>{plain}"#);
    let forms = [
        plain.replace('<', "<d:").replace("<d:/", "</d:").into_bytes(),
        plain.replace('"', "'").replace("'6'", "' 6.0 '").into_bytes(),
        plain.replace("é&amp;x/", "\r\n <![CDATA[é&]]>&#120;/\r\n").into_bytes(),
        plain.replace("&amp;", "&").into_bytes(),
        format!("\u{feff}\n<?xml version='1.0'?><!-- <html> --><!DOCTYPE MPD>{plain}\0")
            .into_bytes(),
        latin.chars().map(|c| c as u8).collect(),
        latin.replace("ISO-8859-1", "utf-16").into_bytes(),
        compress_gzip(&encode_utf16(&plain)),
    ];
    for (index, form) in forms.iter().enumerate() {
        assert_eq!(sniff_format(form), Some(MediaFormat::Dash), "form {index}");
        assert_eq!(
            try_parse_manifest(form).unwrap(),
            try_parse_manifest(&plain).unwrap(),
            "form {index}"
        );
    }
}
