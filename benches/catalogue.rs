//! Memory usage of a node with a large catalog: `cargo bench --bench catalogue [dash|hls]`. Linux
//! only.
//!
//! A viewer starts every rendition of every title on a new node. The store is 64 MiB, so the
//! estimates, the catalog and one plan dominate RSS growth. With HLS the node parses 144 million
//! segment entries, which takes over 10 CPU minutes. `TITLES` and `TITLE_SECONDS` shorten a run.

#[path = "../tests/harness/mod.rs"]
pub mod harness;

use std::time::Instant;

use harness::*;

const RENDITIONS: usize = 8;
const SEGMENT_SECONDS: usize = 4;
const MAX_GROWTH_BYTES: u64 = 300_000_000;

fn main() {
    let read_setting =
        |name, default| std::env::var(name).map_or(default, |text| text.parse().expect(name));
    let (titles, seconds) = (read_setting("TITLES", 10_000), read_setting("TITLE_SECONDS", 7200));
    println!("{titles} titles of {seconds} s in {RENDITIONS} renditions");
    for format in ["dash", "hls"] {
        if std::env::args().skip(1).all(|word| word.starts_with('-') || word == format) {
            measure_memory(format, titles, seconds);
        }
    }
}

fn measure_memory(format: &str, titles: usize, seconds: usize) {
    let origin = Origin::start();
    let [mpd, variants, playlist] =
        [build_mpd(seconds), build_multivariant_playlist(), build_media_playlist(seconds)]
            .map(Body::from_bytes);
    let segment = Body::from_seed("any", 2000);
    origin.set_handler("*", move |request| {
        Reply::ok(match request.path().rsplit('/').next() {
            Some("manifest.mpd") => &mpd,
            Some("main.m3u8") => &variants,
            Some("media.m3u8") => &playlist,
            _ => &segment,
        })
    });
    let node = Setup::new(&origin.url()).capacity(64 * MIB).set("memory", MIB).start();
    let (baseline_bytes, start_time) = (node.read_memory_bytes("VmRSS"), Instant::now());

    let mut viewer = node.connect();
    for title in 0..titles {
        let mut fetch = |file: &str| {
            viewer.send(&get(&format_path(title, file))).unwrap().assert_status(200);
        };
        fetch(if format == "dash" { "manifest.mpd" } else { "main.m3u8" });
        for rendition in 0..RENDITIONS {
            if format == "hls" {
                fetch(&format!("{rendition}/media.m3u8"));
            }
            fetch(&format!("{rendition}/segment-00001.m4s"));
        }
        origin.take_log();
        if (title + 1) % titles.div_ceil(10) == 0 {
            let (growth_bytes, seconds) =
                (node.read_memory_bytes("VmRSS") - baseline_bytes, start_time.elapsed().as_secs());
            eprintln!(
                "{:>11} titles: {} MB after {seconds} s",
                title + 1,
                growth_bytes / 1_000_000
            );
        }
    }
    node.close_window();

    let (growth_bytes, tracked) =
        (node.read_memory_bytes("VmRSS") - baseline_bytes, node.get_metric("closer_units_tracked"));
    let seconds = start_time.elapsed().as_secs();
    println!(
        "{format:<5} {:>4} MB for {tracked} estimates, in {seconds} s",
        growth_bytes / 1_000_000
    );
    // Check that the oldest title, the first eviction candidate, is still in the catalog.
    let explained =
        node.get(&format!("/admin/explain?url={}", format_path(0, "0/segment-00005.m4s")));
    assert!(explained.text().contains("later"), "{}", explained.text());
    assert!(growth_bytes <= MAX_GROWTH_BYTES);
}

fn format_path(title: usize, file: &str) -> String {
    format!("/library/films/title-{title:05}/{file}")
}

fn build_mpd(seconds: usize) -> String {
    let rendition = |id| format!(r#"<Representation id="{id}" bandwidth="{}"/>"#, 4000 + id);
    format!(
        r#"<MPD mediaPresentationDuration="PT{seconds}S"><Period><AdaptationSet mimeType="video/mp4">
        <SegmentTemplate duration="{SEGMENT_SECONDS}" initialization="$RepresentationID$/init.mp4"
        media="$RepresentationID$/segment-$Number%05d$.m4s"/>{}</AdaptationSet></Period></MPD>"#,
        String::from_iter((0..RENDITIONS).map(rendition))
    )
}

fn build_multivariant_playlist() -> String {
    let variant = |id| format!("#EXT-X-STREAM-INF:BANDWIDTH={}\n{id}/media.m3u8\n", 4000 + id);
    format!("#EXTM3U\n{}", String::from_iter((0..RENDITIONS).map(variant)))
}

fn build_media_playlist(seconds: usize) -> String {
    let segment = |number| format!("#EXTINF:{SEGMENT_SECONDS},\nsegment-{number:05}.m4s\n");
    let segments = String::from_iter((1..=seconds / SEGMENT_SECONDS).map(segment));
    format!("#EXTM3U\n#EXT-X-MAP:URI=\"init.mp4\"\n{segments}#EXT-X-ENDLIST\n")
}
