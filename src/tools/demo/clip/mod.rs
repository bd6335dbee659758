//! The embedded DASH clip that all titles share. `make.sh` generates its files.

macro_rules! embed {
    ($($name:literal),* $(,)?) => { &[$(($name, include_bytes!($name))),*] };
}

pub(super) const MANIFEST: &str = "manifest.mpd";
/// The files that a player fetches sequentially before it renders the first frame.
pub(super) const FIRST_FRAME_FILES: [&str; 3] = [MANIFEST, "0-init.mp4", "0-1.m4s"];
/// The segments that complete an opening of the default 12 s.
pub(super) const REMAINING_OPENING_FILES: [&str; 2] = ["0-2.m4s", "0-3.m4s"];

#[rustfmt::skip]
const FILES: &[(&str, &[u8])] = embed![
    "manifest.mpd",
    "0-init.mp4", "0-1.m4s", "0-2.m4s", "0-3.m4s", "0-4.m4s", "0-5.m4s", "0-6.m4s",
    "1-init.mp4", "1-1.m4s", "1-2.m4s", "1-3.m4s", "1-4.m4s", "1-5.m4s", "1-6.m4s",
];

/// The media type and bytes of one of the clip's files.
pub(super) fn find_file(name: &str) -> Option<(&'static str, &'static [u8])> {
    let media_type = if name == MANIFEST { "application/dash+xml" } else { "video/mp4" };
    FILES.iter().find(|(file, _)| *file == name).map(|(_, bytes)| (media_type, *bytes))
}
