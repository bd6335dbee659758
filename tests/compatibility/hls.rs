//! A synthetic HLS title.

use crate::harness::{Body, Origin, Reply};

/// Publishes a title with one rendition. Returns its objects in playback order.
pub fn publish_title(origin: &Origin, directory: &str) -> Vec<(String, Body)> {
    let master = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=40000,CODECS=\"avc1.64001e\"\nvideo.m3u8\n";
    let mut objects = vec![
        (format!("{directory}/master.m3u8"), Body::from_bytes(master)),
        (format!("{directory}/video.m3u8"), build_playlist("")),
    ];
    for (path, body) in &objects {
        origin.set_reply(path, build_playlist_reply(body));
    }
    objects.extend(publish_segments(origin, directory));
    objects
}

/// Publishes the segments that [`build_playlist`] lists.
pub fn publish_segments(origin: &Origin, directory: &str) -> Vec<(String, Body)> {
    let paths = (1..=5).map(|number| format!("{directory}/{number}.ts"));
    paths.map(|path| (path.clone(), origin.add_file(&path, 20_000))).collect()
}

/// Builds a media playlist with `query` appended to each segment URL.
pub fn build_playlist(query: &str) -> Body {
    let segments: String = (1..=5).map(|n| format!("#EXTINF:4.0,\n{n}.ts{query}\n")).collect();
    Body::from_bytes(format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}#EXT-X-ENDLIST\n"))
}

pub fn build_playlist_reply(body: &Body) -> Reply {
    Reply::ok(body).header("Content-Type", "application/vnd.apple.mpegurl")
}
