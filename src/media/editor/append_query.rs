//! Appends a viewer's query arguments to the manifest URLs that this proxy serves, and no others.

use url::Url;

use super::links::LinkEditor;
use super::splice::edit_manifest;
use super::{dash_links, hls_links};
use crate::http::{UrlPattern, to_local_url};
use crate::media::{MediaFormat, kind};

/// Appends the result of `build_query` to each URL in `manifest`, which was served for `target`.
///
/// One reference may expand to many URLs. It is edited only if `is_proxied` is true for all of
/// them. `build_query` receives those that a `UrlPattern` can describe, which may be none.
pub(crate) fn append_query(
    manifest: &[u8],
    target: &str,
    is_proxied: impl Fn(&Url) -> bool,
    build_query: impl Fn(&[UrlPattern]) -> Option<String>,
) -> Option<Vec<u8>> {
    edit_manifest(manifest, |editor| {
        let (text, url) = (editor.text()?, to_local_url(target)?);
        let mut editor = LinkEditor::new(editor, &is_proxied, &build_query);
        match kind::detect_text_format(text)? {
            MediaFormat::Dash => dash_links::append_mpd_query(text, &url, &mut editor),
            MediaFormat::Hls => hls_links::append_playlist_query(text, &url, &mut editor),
            MediaFormat::Mp4 => None,
        }
    })
}
