//! Tests of object classification by name, body prefix and path pattern.

use super::super::path_pattern::PathPatternBuilder;
use super::*;

#[test]
fn classifies_by_extension_or_content_type_case_insensitively() {
    let cases = [
        ("/a/Index.M3U8?x=1.ts", None, ContentGuess::Manifest),
        ("/a/x.mpd;session=1", Some("video/mp4"), ContentGuess::Manifest),
        ("/a.ism/manifest", Some("Application/DASH+xml; charset=utf-8"), ContentGuess::Manifest),
        ("/a/list", Some("audio/x-mpegurl"), ContentGuess::Manifest),
        ("/a/1.m4s", Some("text/html"), ContentGuess::Media),
        ("/a/Fragments(video=1)", Some("video/mp4"), ContentGuess::Media),
        ("/a.mp4/poster", Some("image/png"), ContentGuess::Other),
        ("", None, ContentGuess::Other),
    ];
    for (path, content_type, expected) in cases {
        assert_eq!(guess_content(path, content_type), expected, "{path}");
    }
}

#[test]
fn does_not_sniff_unrelated_bodies_as_manifests() {
    let others: [&[u8]; 6] = [
        b"",
        b"<html><MPD>",
        b"<!-- <MPD> -->",
        b"# notes\ntext\n#EXTM3U",
        b"\x1f\x8b",
        &build::build_fragment(100),
    ];
    for body in others {
        assert_eq!(sniff_format(body), None, "{body:?}");
    }
    assert_eq!(sniff_format(&build::build_init_segment()), Some(MediaFormat::Mp4));
}

#[test]
fn sniffs_format_from_gzip_prefix() {
    let mut random = fastrand::Rng::with_seed(1);
    let random_text: String = (0..50_000).map(|_| random.alphanumeric()).collect();
    assert_eq!(
        sniff_format(&compress_gzip(format!("#EXTM3U\n#{random_text}").as_bytes())[..500]),
        Some(MediaFormat::Hls)
    );
}

#[test]
fn built_patterns_match_every_added_path() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..300 {
        let mut path = || {
            let rest = (0..random.usize(..20))
                .map(|_| random.choice("012/._é".chars().collect::<Vec<_>>()).unwrap());
            std::iter::once('/').chain(rest).collect()
        };
        let paths: Vec<String> = (0..20).map(|_| path()).collect();
        let mut builder = PathPatternBuilder::default();
        paths.iter().for_each(|path| builder.add_path(path, random.usize(..3)));
        let patterns: Vec<PathPattern> = builder.into_patterns().collect();
        for path in &paths {
            assert!(
                PathPattern::list_candidates(path).any(|pattern| patterns.contains(&pattern)),
                "{path}"
            );
        }
    }
}

#[test]
fn distinguishes_patterns_by_digit_run_position() {
    assert_ne!(PathPattern::from_exact_path("/1/2.ts"), PathPattern::from_exact_path("/2/1.ts"));
    assert_eq!(PathPattern::list_candidates("/film/seg.m4s").count(), 1);
    assert_eq!(PathPattern::list_candidates("/film/seg7.m4s").count(), 2);
}
