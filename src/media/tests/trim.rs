//! Tests of removing high-bitrate renditions from a manifest.

use super::*;

const HIGH: &str = "#EXT-X-STREAM-INF:CODECS=\"a,b\",BANDWIDTH=3000\n\nhi.m3u8\n";
const LOW: &str = "#EXT-X-STREAM-INF:BANDWIDTH=400\nlö.m3u8";

fn trim_text(text: &str, bandwidth_limit: u64) -> Option<String> {
    trim_renditions(text.as_bytes(), bandwidth_limit).map(|bytes| String::from_utf8(bytes).unwrap())
}

fn build_ladder_mpd(high: &str) -> String {
    format!(
        r#"<?xml version="1.0"?><MPD><Period><!-- <Representation bandwidth="9000"/> -->
<AdaptationSet mimeType="video/mp4">{high}<Representation bandwidth="400"/></AdaptationSet>
<AdaptationSet mimeType="video/mp4"><Representation bandwidth="8000"/></AdaptationSet>
<AdaptationSet contentType="audio"><Representation bandwidth="1"/><Representation bandwidth="5000"/>
</AdaptationSet></Period></MPD>"#
    )
}

#[test]
fn removes_hls_variants_at_or_above_limit_except_lowest() {
    let playlist = format!("#EXTM3U\n{HIGH}{LOW}");
    for bandwidth_limit in [0, 401, 3000] {
        assert_eq!(trim_text(&playlist, bandwidth_limit), Some(format!("#EXTM3U\n{LOW}")));
    }
    assert_eq!(trim_text(&playlist, 3001), None);
}

#[test]
fn removes_only_video_and_keeps_lowest_per_adaptation_set() {
    let high = r#"<Representation bandwidth="3000"><BaseURL>é</BaseURL></Representation>"#;
    assert_eq!(trim_text(&build_ladder_mpd(high), 3000), Some(build_ladder_mpd("")));
    assert_eq!(trim_text(&build_ladder_mpd(""), 1), None);
    assert_eq!(
        trim_text(&build_ladder_mpd("<Representation bandwidth=\"3000\">"), 1),
        None,
        "malformed"
    );
}

#[test]
fn keeps_audio_only_variants_and_lowest_video_variant() {
    let sound = |rate| format!("#EXT-X-STREAM-INF:BANDWIDTH={rate},CODECS=\"ec-3\"\ns.m3u8\n");
    assert_eq!(trim_text(&format!("#EXTM3U\n{}{}{LOW}", sound(64), sound(768)), 100), None);
}

#[test]
fn trims_mpd_with_recoverable_syntax_errors() {
    let flawed = |high| {
        build_ladder_mpd(high).replace("<Period>", "<BaseURL>?a&b</BaseURL><Period>") + "</p>"
    };
    assert_eq!(trim_text(&flawed("<Representation bandwidth='3000'/>"), 3000), Some(flawed("")));
}

#[test]
fn trims_invalid_utf16_and_preserves_other_bytes() {
    let encode = |variants: &str| -> Vec<u8> {
        let units = "\u{feff}#EXTM3U\n#\u{1f3ac}".encode_utf16().chain([0xd800, 0xa]);
        units.chain(variants.encode_utf16()).flat_map(u16::to_le_bytes).collect()
    };
    assert_eq!(trim_renditions(&encode(&format!("{HIGH}{LOW}")), 3000), Some(encode(LOW)));
}

#[test]
fn preserves_text_encoding_and_line_endings() {
    let irregular: [fn(&str) -> Vec<u8>; 2] = [
        |text| format!("\u{feff}\u{feff}{text}").into(),
        |text| text.replace("INF:", "INF :").replace("3000'", "3000.0'").into(),
    ];
    let pairs = [
        (format!("#EXTM3U\n{HIGH}{LOW}"), format!("#EXTM3U\n{LOW}")),
        (build_ladder_mpd("<Representation bandwidth='3000'/>"), build_ladder_mpd("")),
    ];
    for encode in ENCODINGS.iter().chain(&irregular) {
        for (original, expected) in &pairs {
            assert_eq!(trim_renditions(&encode(original), 3000), Some(encode(expected)));
        }
    }
}
