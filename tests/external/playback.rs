//! Playback of video that ffmpeg encodes and decodes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::harness::*;

fn run_ffmpeg(directory: &Path, arguments: &str) -> String {
    let mut command = Command::new("ffmpeg");
    command.current_dir(directory).env_remove("http_proxy").args([
        "-nostdin",
        "-timelimit",
        "120",
        "-v",
        "error",
    ]);
    capture_stdout(command.args(arguments.split_whitespace()))
}

/// A 20 s source video in two resolutions, with audio and a key frame every 2 s.
static MASTER_MP4: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    run_ffmpeg(
        directory.path(),
        "-f lavfi -i testsrc2=size=320x180:rate=10:duration=20 -f lavfi -i sine=duration=20:sample_rate=22050
         -map 0 -map 0 -map 1 -c:v libx264 -preset ultrafast -g 20 -b:v:0 900k -s:v:1 160x90 -c:a aac master.mp4",
    );
    fs::read(directory.path().join("master.mp4")).unwrap()
});

/// Returns the checksum of every decoded frame of every stream at `url`.
pub fn compute_frame_checksums(directory: &Path, url: &str) -> String {
    run_ffmpeg(directory, &format!("-i {url} -map 0 -f framemd5 -"))
}

/// Packages a title into the directory `site` under `work_directory`, and returns that directory.
pub fn package_title(work_directory: &Path, packaging: &str) -> PathBuf {
    let site = work_directory.join("site");
    fs::create_dir(&site).unwrap();
    fs::write(work_directory.join("master.mp4"), &*MASTER_MP4).unwrap();
    run_ffmpeg(&site, &format!("-i ../master.mp4 -c copy {packaging}"));
    site
}

/// Packages a title, plays it through each of three nodes before and after planning, and compares
/// the frame checksums with those of direct playback from the origin.
fn assert_identical_playback(packaging: &str, entry: &str, units: usize) {
    let directory = tempfile::tempdir().unwrap();
    let (work_directory, site) = (directory.path(), package_title(directory.path(), packaging));
    let has_segment_list =
        fs::read_to_string(site.join(entry)).is_ok_and(|text| text.contains("SegmentList"));
    let origin = Origin::start();
    let files = origin.add_directory(&site);
    let expected = compute_frame_checksums(work_directory, &format!("{}/{entry}", origin.url()));
    // Even without a proxy, ffmpeg 5.1 stops after two segments of a SegmentList.
    assert!(expected.lines().count() > if has_segment_list { 150 } else { 600 });
    let cluster = Cluster::start(3, &Setup::new(&origin.url()));

    for _round in 0..2 {
        origin.take_log();
        for node in cluster.iter() {
            assert!(
                compute_frame_checksums(work_directory, &format!("{}/{entry}", node.url()))
                    == expected,
                "frames differ on {}",
                node.name()
            );
        }
        cluster.replan();
    }

    let exchanges: Vec<LoggedExchange> =
        origin.get_log().into_iter().filter(|exchange| exchange.status != 404).collect();
    assert!(exchanges.is_empty(), "{exchanges:?}");
    cluster.assert_same_plan();
    let placement = cluster[0].get_placement();
    assert_eq!(placement.units.len(), units, "{placement:?}");
    assert_eq!(cluster.sum_metric("closer_manifests_total{result=unreadable}"), 0.0);
    for (index, (path, body)) in files.iter().enumerate() {
        cluster[index % 3].get(path).assert_full_body(body);
    }
}

const HLS_OPTIONS: &str = "-f hls -hls_time 2 -hls_playlist_type vod";

#[test]
fn plays_dash_with_segment_timeline() {
    assert_identical_playback("-map 0 -f dash -seg_duration 2 a.mpd", "a.mpd", 3);
}

#[test]
fn plays_dash_with_numbered_segments() {
    assert_identical_playback("-map 0 -f dash -seg_duration 2 -use_timeline 0 a.mpd", "a.mpd", 3);
}

#[test]
fn plays_dash_with_segment_list() {
    assert_identical_playback("-map 0 -f dash -seg_duration 2 -use_template 0 a.mpd", "a.mpd", 3);
}

#[test]
fn plays_single_file_dash() {
    assert_identical_playback("-map 0 -f dash -seg_duration 2 -single_file 1 a.mpd", "a.mpd", 3);
}

#[test]
fn plays_hls_with_fmp4_renditions() {
    assert_identical_playback(
        "-map 0 -f dash -seg_duration 2 -hls_playlist 1 a.mpd",
        "master.m3u8",
        3,
    );
}

#[test]
fn plays_hls_with_mpeg_ts_segments() {
    assert_identical_playback(&format!("{HLS_OPTIONS} a.m3u8"), "a.m3u8", 1);
}

#[test]
fn plays_hls_with_byte_ranges() {
    assert_identical_playback(&format!("{HLS_OPTIONS} -hls_flags single_file a.m3u8"), "a.m3u8", 1);
}

#[test]
fn plays_mp4_with_moov_first() {
    assert_identical_playback("-movflags faststart a.mp4", "a.mp4", 1);
}

#[test]
fn plays_mp4_with_moov_last() {
    assert_identical_playback("a.mp4", "a.mp4", 1);
}
