//! Tests of opening detection in MP4 and WebM files.

use super::MediaRole::{Index, Init, Media};
use super::build::*;
use super::*;

/// The role, offset and size of each part.
type PartSummaries = Vec<(MediaRole, u64, u64)>;

fn probe_file(file: &[u8]) -> Result<(PartSummaries, usize), Error> {
    let (parts, reads, _) = run_probe(create_probe(), file)?;
    Ok((
        parts.iter().map(|part| (part.role, part.range.unwrap().first, part.size)).collect(),
        reads,
    ))
}

fn probe_rendition(addressing: &str, file: &[u8]) -> Vec<String> {
    let text =
        build_mpd(&format!("<Representation><BaseURL>f</BaseURL>{addressing}</Representation>"));
    let probe = try_parse_manifest(text).unwrap().renditions.remove(0).probe.unwrap();
    format_parts(&run_probe(probe, file).unwrap().0)
}

#[test]
fn finds_contiguous_opening_with_leading_moov() {
    let moov = |start| build_box("moov", &[&build_track(&[start, start + 200, start + 400], 100)]);
    let size = moov(0).len() as u64;
    let file = [build_ftyp(), moov(16 + size as u32 + 8), build_mdat(608)].concat();
    let expected = vec![(Init, 0, 16), (Index, 16, size), (Media, 16 + size, 308)];
    assert_eq!(probe_file(&file), Ok((expected, 1)));
}

#[test]
fn finds_trailing_moov_without_reading_samples() {
    let moov = build_box("moov", &[&build_track(&[24, 200_024, 400_024], 100_000)]);
    let file = [build_ftyp(), build_mdat(600_008), moov.clone()].concat();
    let index = (Index, 600_024, moov.len() as u64);
    assert_eq!(probe_file(&file), Ok((vec![(Init, 0, 16), index, (Media, 16, 300_008)], 2)));
}

#[test]
fn returns_one_range_per_non_interleaved_track() {
    let moov =
        build_box("moov", &[&build_track(&[24, 224], 100), &build_track(&[900_000, 900_020], 10)]);
    let (parts, _) = probe_file(&[build_ftyp(), build_mdat(1_000_000), moov].concat()).unwrap();
    assert_eq!(parts[2..], [(Media, 16, 308), (Media, 900_000, 30)]);
}

#[test]
fn uses_fragment_durations_without_sidx() {
    let start = build_init_segment().len() as u64;
    let (parts, _) =
        probe_file(&[build_init_segment(), build_fragment(100_000).repeat(5)].concat()).unwrap();
    let media = (0..3).map(|n| (Media, start + n * 100_000, 100_000));
    assert_eq!(parts, [(Init, 0, start)].into_iter().chain(media).collect::<Vec<_>>());
}

#[test]
fn truncates_opening_at_probe_read_limit() {
    let file = [build_init_segment(), build_fragment(70_000).repeat(60)].concat();
    let (parts, reads, _) =
        run_probe(OpeningProbe::for_mp4(resolve_url("f"), Duration::from_mins(2)), &file).unwrap();
    assert_eq!((parts.len(), reads), (1 + limits::MAX_PROBE_READS, limits::MAX_PROBE_READS));
}

#[test]
fn rejects_init_segment_as_unrecognised() {
    assert_eq!(probe_file(&build_init_segment()), Err(Error::Unrecognised));
}

#[test]
fn finds_same_sidx_ranges_with_or_without_index_range() {
    let file =
        [build_init_segment(), build_sidx(&[100; 5]), build_fragment(100).repeat(5)].concat();
    let (index, media) = (build_init_segment().len(), build_init_segment().len() + 92);
    let mut expected =
        vec![format!("init f 0-{}", index - 1), format!("index f {index}-{}", media - 1)];
    expected.extend([0, 100, 200].map(|n| format!("media f {}-{}", media + n, media + n + 99)));

    let with_index_range = format!(r#"<SegmentBase indexRange="{index}-{}"/>"#, media - 1);
    let init_only =
        format!(r#"<SegmentBase><Initialization range="0-{}"/></SegmentBase>"#, index - 1);
    for addressing in [&with_index_range, &init_only, ""] {
        assert_eq!(probe_rendition(addressing, &file), expected, "{addressing}");
    }
}

#[test]
fn traverses_nested_chained_and_repeated_sidx_boxes() {
    let pair = [build_sidx(&[100, 100]), build_fragment(100).repeat(2)].concat();
    let nested =
        [build_sidx(&[NESTED_INDEX_FLAG | 256, NESTED_INDEX_FLAG | 256]), pair.repeat(2)].concat();
    let chained = [
        build_sidx(&[100, 100, NESTED_INDEX_FLAG | 256]),
        build_fragment(100).repeat(2),
        pair.clone(),
    ]
    .concat();
    for (body, starts) in
        [(nested, [112, 212, 368]), (chained, [68, 168, 324]), (pair.repeat(2), [56, 156, 312])]
    {
        let (parts, _) = probe_file(&[build_init_segment(), body].concat()).unwrap();
        let media: Vec<_> = parts.into_iter().filter(|part| part.0 == Media).collect();
        assert_eq!(
            media,
            starts.map(|start| (Media, build_init_segment().len() as u64 + start, 100))
        );
    }
}

#[test]
fn probes_files_of_consecutive_periods() {
    let period = |name| {
        format!(
            r#"<Period duration="PT4S"><AdaptationSet><Representation id="v"><BaseURL>{name}</BaseURL>
               <SegmentBase indexRange="16-71"/></Representation></AdaptationSet></Period>"#
        )
    };
    let mut manifest =
        try_parse_manifest(format!("<MPD>{}{}</MPD>", period("a"), period("b"))).unwrap();
    let file = [build_ftyp(), build_sidx(&[100, 100]), build_fragment(100).repeat(2)].concat();
    let (parts, ..) = run_probe(manifest.renditions.remove(0).probe.unwrap(), &file).unwrap();
    let first = ["init a 0-15", "index a 16-71", "media a 72-171", "media a 172-271"];
    assert_eq!(
        format_parts(&parts),
        [&first[..], &["init b 0-15", "index b 16-71", "media b 72-171"]].concat()
    );
}

#[test]
fn finds_webm_opening_from_cues() {
    let cues = format!("547-{}", build_webm().len() - 1);
    let expected = [
        "init f 0-46",
        &format!("index f {cues}"),
        "media f 47-146",
        "media f 147-246",
        "media f 247-346",
    ];
    let with_index_range =
        format!(r#"<SegmentBase indexRange="{cues}"><Initialization range="0-46"/></SegmentBase>"#);
    assert_eq!(probe_rendition(&with_index_range, &build_webm()), expected);
    assert_eq!(probe_rendition("", &build_webm()), expected);
}

#[test]
fn does_not_infer_init_range_from_trailing_sidx() {
    let file = [build_init_segment(), build_fragment(30_000).repeat(5), build_sidx(&[])].concat();
    let with_index_range =
        format!(r#"<SegmentBase indexRange="{}-{}"/>"#, file.len() - 32, file.len() - 1);
    let parts = probe_rendition(&with_index_range, &file);
    assert_eq!(
        (parts.len(), &parts[1]),
        (5, &format!("init f 0-{}", build_init_segment().len() - 1))
    );
}

#[test]
fn rejects_corrupt_files_with_expected_error_variant() {
    let deep = (0..20).fold(build_sidx(&[100]), |inner, _| {
        [build_sidx(&[NESTED_INDEX_FLAG | inner.len() as u32, 100]), inner].concat()
    });
    let cases = [
        ("malformed", [build_ftyp(), build_mdat(100)].concat()),
        ("malformed", [build_ftyp(), encode_words(&[4]), b"moov".to_vec()].concat()),
        ("malformed", [build_ftyp(), encode_words(&[1]), b"moov".to_vec(), vec![0xff; 8]].concat()),
        (
            "malformed",
            [build_ftyp(), build_box("moov", &[&build_track(&[u32::MAX], 100)])].concat(),
        ),
        ("malformed", [build_init_segment(), build_sidx(&[5000]), build_fragment(100)].concat()),
        ("too_large", [build_ftyp(), build_box("free", &[]).repeat(20_000)].concat()),
        ("too_deep", [build_init_segment(), deep, build_fragment(100).repeat(21)].concat()),
        ("unrecognised", b"<html>not found</html>".to_vec()),
    ];
    for (case_index, (cause, file)) in cases.into_iter().enumerate() {
        assert_eq!(probe_file(&file).unwrap_err().variant_name(), cause, "case {case_index}");
    }
}

#[test]
fn rejects_oversized_moov_before_fetching_it() {
    let mut start = [build_ftyp(), encode_words(&[1 << 30]), b"moov".to_vec()].concat();
    start.resize(64 << 10, 0);
    let error = create_probe().feed_bytes(&start, 2 << 30).unwrap_err();
    assert_eq!(error.variant_name(), "too_large");
}

#[test]
fn rejects_sidx_offset_at_u64_max_file_length() {
    let skipped = u64::MAX - (build_init_segment().len() as u64 + 40);
    let fields = [1 << 24, 1, 1000, 0, 0, (skipped >> 32) as u32, skipped as u32, 0];
    let mut start = [build_init_segment(), build_box("sidx", &[&encode_words(&fields)])].concat();
    start.resize(64 << 10, 0);
    let error = create_probe().feed_bytes(&start, u64::MAX).unwrap_err();
    assert_eq!(error, Error::Unrecognised);
}

#[test]
fn rejects_file_length_change_between_reads() {
    let start = &[build_ftyp(), build_mdat(100_000)].concat()[..64 << 10];
    let Ok(ProbeStep::More(probe)) = create_probe().feed_bytes(start, 101_000) else { panic!() };
    assert!(probe.feed_bytes(&[0; 2000], 102_000).unwrap_err().to_string().contains("changed"));
}
