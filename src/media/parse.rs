//! Parses a manifest in either format.

use std::time::Duration;

use url::Url;

use super::{Error, Manifest, MediaFormat, PlaylistImports, dash, encoding, hls, kind, limits};

/// Parses the whole body of a manifest that was served at `url`, gzipped or not.
///
/// `opening` is the opening duration: segments that start within it are included. `imports` is from
/// the `ChildPlaylist` that references this playlist, or the default if there is none.
pub(crate) fn parse_manifest(
    bytes: &[u8],
    url: &Url,
    opening: Duration,
    imports: &PlaylistImports,
) -> Result<Manifest, Error> {
    let bytes = encoding::inflate_body(bytes)?;
    let text = encoding::decode_document(&bytes);
    let opening = opening.max(limits::MIN_OPENING);
    match kind::detect_text_format(&text) {
        Some(MediaFormat::Dash) => dash::parse_mpd(&text, url, opening),
        Some(MediaFormat::Hls) => hls::parse_playlist(&text, url, opening, imports),
        Some(MediaFormat::Mp4) | None => Err(Error::Unrecognised),
    }
}
