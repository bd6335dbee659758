//! Tests of the file metadata that a probe collects while it finds the opening.

use super::build::*;
use super::*;

fn probe_contents(file: &[u8]) -> FileContents {
    run_probe(create_probe(), file).unwrap().2.remove(0)
}

/// Returns each segment's size in bytes and duration in seconds.
fn probe_segments(file: &[u8]) -> Vec<(u64, u64)> {
    probe_contents(file)
        .segments
        .iter()
        .map(|(range, time)| (range.len(), time.as_secs()))
        .collect()
}

#[test]
fn lists_all_segments_from_sidx_and_webm_cues() {
    let sizes = [100, 200, 300, 400, 500];
    let file =
        [build_init_segment(), build_sidx(&sizes), sizes.map(build_fragment).concat()].concat();
    assert_eq!(probe_segments(&file), sizes.map(|size| (u64::from(size), 2)));
    assert_eq!(probe_contents(&file).duration, Some(Duration::from_secs(10)));
    assert_eq!(probe_segments(&build_webm()), [(100, 2); 5]);
}

#[test]
fn does_not_use_per_fragment_sidx_as_file_index() {
    let file = [build_init_segment(), [build_sidx(&[300]), build_fragment(300)].concat().repeat(5)]
        .concat();
    assert_eq!((probe_segments(&file), probe_contents(&file).duration), (vec![], None));
}

#[test]
fn reads_progressive_mp4_duration_from_mvhd() {
    let header = build_box("mvhd", &[&encode_words(&[0, 0, 0, 1000, 8000])]);
    let file = [
        build_ftyp(),
        build_mdat(500),
        build_box("moov", &[&header, &build_track(&[24, 224], 100)]),
    ]
    .concat();
    assert_eq!(probe_contents(&file).duration, Some(Duration::from_secs(8)));
}
