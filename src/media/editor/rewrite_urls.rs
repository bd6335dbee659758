//! Rewrites a manifest's absolute URLs to point at the proxy, and changes nothing else.

use super::splice::edit_manifest;

/// Replaces `from` (such as `https://origin.example/vod`) with `to` wherever it begins a URL.
///
/// `to` may be empty or a path, which leaves URLs relative to whichever node served the manifest.
/// `None` also if `to` would break the syntax.
pub(crate) fn rewrite_urls(manifest: &[u8], from: &str, to: &str) -> Option<Vec<u8>> {
    if !to.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'<>&$#?{}\\".contains(&byte)) {
        return None;
    }
    let (prefix_forms, to) = (list_prefix_forms(from)?, to.trim_end_matches('/'));
    edit_manifest(manifest, |editor| {
        editor.text()?;
        let mut rest = editor.bytes;
        // A URL begins after one of these delimiters. A URL inside another's query is not matched.
        while let Some(index) = rest.iter().position(|byte| b"\"'>[ \t\r\n".contains(byte)) {
            rest = &rest[index + 1..];
            let Some(suffix) = prefix_forms.iter().find_map(|form| form.strip_prefix_from(rest))
            else {
                continue;
            };
            // Without a host before it, a path that begins with `//` would be parsed as a host.
            if to.is_empty() && suffix.starts_with(b"//") {
                continue;
            }
            // Use `/` if the URL would be empty, except in a variable's value, which is a prefix.
            let needs_root = to.is_empty() && !matches!(suffix, [b'/' | b'"', ..]);
            let span = editor.bytes.len() - rest.len()..editor.bytes.len() - suffix.len();
            editor.replace_span(span, if needs_root { "/" } else { to }.to_owned())?;
            rest = suffix;
        }
        Some(())
    })
}

/// One equivalent spelling of the URL prefix to replace. Only `path` is case-sensitive.
struct PrefixForm<'a> {
    host: String,
    path: &'a str,
}

/// The forms of `prefix` with and without the scheme and its default port.
fn list_prefix_forms(prefix: &str) -> Option<Vec<PrefixForm<'_>>> {
    let (scheme, rest) = prefix.trim_end_matches('/').split_once("://")?;
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let port = if scheme.eq_ignore_ascii_case("https") { ":443" } else { ":80" };
    let host = host.strip_suffix(port).unwrap_or(host);
    let hosts = [
        format!("{scheme}://{host}"),
        format!("{scheme}://{host}{port}"),
        format!("//{host}"),
        format!("//{host}{port}"),
    ];
    Some(hosts.into_iter().map(|host| PrefixForm { host, path }).collect())
}

impl PrefixForm<'_> {
    /// Strips this prefix from `text`. Returns `None` unless it ends at a path segment boundary.
    fn strip_prefix_from<'t>(&self, text: &'t [u8]) -> Option<&'t [u8]> {
        let (host, rest) = text.split_at_checked(self.host.len())?;
        let rest = rest.strip_prefix(self.path.as_bytes())?;
        let is_boundary = rest.first().is_none_or(|byte| b"/?\"'<] \t\r\n".contains(byte));
        (is_boundary && host.eq_ignore_ascii_case(self.host.as_bytes())).then_some(rest)
    }
}
