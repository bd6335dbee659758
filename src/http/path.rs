//! Path normalization: resolves dot segments, and models how an origin might interpret a path.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The maximum number of percent-decoding passes that an origin is assumed to apply.
const MAX_DECODE_PASSES: usize = 3;

/// Resolves the `.` and `..` segments of `target` (RFC 3986, section 5.2.4). Returns `None` if `..`
/// would remove part of the first `root` bytes, which end with a slash.
pub(crate) fn resolve_dot_segments(target: &str, root: usize) -> Option<Cow<'_, str>> {
    let path = strip_query(target);
    if !may_have_dots(path) || path.split('/').all(|segment| count_dots(segment) == 0) {
        return Some(target.into());
    }
    let (mut kept, mut ends_in_dots) = (Vec::new(), false);
    for segment in path.get(root..)?.split('/') {
        ends_in_dots = count_dots(segment) > 0;
        match count_dots(segment) {
            0 => kept.push(segment),
            1 => {}
            _ => drop(kept.pop()?),
        }
    }
    kept.extend(ends_in_dots.then_some(""));
    Some([&path[..root], &kept.join("/"), &target[path.len()..]].concat().into())
}

/// Whether any origin could interpret `path` as a directory traversal: origins differ on
/// backslashes, `;parameters`, trailing spaces and the number of decoding passes.
pub(crate) fn has_traversal(path: &str) -> bool {
    let is_suspect = |at: usize| matches!(path.as_bytes()[at..], [b'%', ..] | [b'.', b'.', ..]);
    if !memchr::memchr2_iter(b'.', b'%', path.as_bytes()).any(is_suspect) {
        return false;
    }
    let bytes = decode_nested_escapes(path);
    bytes.contains(&0) || split_segments(&bytes).any(|segment| segment == b"..")
}

/// Normalizes `path` as the most lenient origin would: decodes, lowercases, and removes empty
/// segments and the filename suffixes that Windows ignores. Each segment ends with a slash.
pub(crate) fn normalize_lenient_path(path: &str) -> String {
    let mut normalized = String::from("/");
    for segment in split_segments(&decode_nested_escapes(path)) {
        let segment = String::from_utf8_lossy(segment).to_lowercase();
        let name = segment.split(':').next().unwrap_or_default().trim_end_matches(['.', ' ']);
        normalized.extend([name, "/"].into_iter().filter(|_| !name.is_empty()));
    }
    normalized
}

fn may_have_dots(path: &str) -> bool {
    let bytes = path.as_bytes();
    memchr::memchr2_iter(b'.', b'%', bytes).any(|at| bytes[..at].ends_with(b"/"))
}

/// Returns 1 if the percent-decoded `segment` is `.`, 2 if it is `..`, and otherwise 0.
fn count_dots(segment: &str) -> usize {
    let mut bytes = percent_decode(segment.as_bytes());
    match (bytes.next(), bytes.next(), bytes.next()) {
        (Some(b'.'), None, _) => 1,
        (Some(b'.'), Some(b'.'), None) => 2,
        _ => 0,
    }
}

fn decode_nested_escapes(path: &str) -> Vec<u8> {
    (0..MAX_DECODE_PASSES).fold(path.into(), |bytes: Vec<u8>, _| percent_decode(&bytes).collect())
}

fn split_segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| matches!(byte, b'/' | b'\\')).map(|segment| {
        let name = segment.split(|byte| matches!(byte, b';' | b'?' | b'#')).next();
        name.unwrap_or_default().trim_ascii()
    })
}

pub(crate) fn strip_query(name: &str) -> &str {
    memchr::memchr(b'?', name.as_bytes()).map_or(name, |end| &name[..end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolves_dot_segments_within_root() {
        for (target, resolved) in [
            ("/t/all/../hd/i.m3u8?up=../x", Some("/t/hd/i.m3u8?up=../x")),
            ("/t/a/%2E%2e/./b", Some("/t/b")),
            ("/t/a/..", Some("/t/")),
            ("/t/a//../.b", Some("/t/a/.b")),
            ("/t/../t/a", None),
            ("/t/a/../../b", None),
        ] {
            assert_eq!(resolve_dot_segments(target, 3).as_deref(), resolved, "{target}");
        }
    }

    #[test]
    fn normalizes_equivalent_path_encodings_identically() {
        for path in ["/Vod/a", "//vod//a", "/%76od%2fa", "/vod;x=1/a", "/vod.\\a", "/%2576od%20/a"]
        {
            assert_eq!(normalize_lenient_path(path), "/vod/a/", "{path}");
        }
    }
}
