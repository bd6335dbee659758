//! Detects a per-viewer id in a URL path by comparing two viewers' paths.

use std::ops::Range;

/// Builds the most specific `key.strip` pattern that matches the span where `one` and `other`
/// differ. `number` makes the capture group's name unique among several patterns.
pub(super) fn build_strip_pattern(one: &str, other: &str, number: usize) -> Option<String> {
    let span = find_differing_span(one, other)?;
    let ids = [&one[span.clone()], &other[span.start..other.len() - (one.len() - span.end)]];
    if ids.iter().any(|id| id.is_empty() || id.contains('/')) {
        return None;
    }
    let (directories, prefix) = one[..span.start].rsplit_once('/')?;
    let is_digit = |c: char| c.is_ascii_digit();
    let [marker, other_marker] = ids.map(|id| id.trim_end_matches(is_digit));
    let is_marked = marker == other_marker
        && !marker.contains(is_digit)
        && !marker.chars().all(|c| c.is_ascii_hexdigit());
    if let Some(separator) = prefix.chars().last().filter(|_| is_marked) {
        return Some(format!(r"{}{marker}\d+", regex_lite::escape(&separator.to_string())));
    }

    let all = |test: fn(&u8) -> bool| ids.concat().as_bytes().iter().all(test);
    let class = match () {
        () if is_marked => format!(r"{marker}\d+"),
        () if all(u8::is_ascii_digit) => format!(r"\d{}", format_quantifier(ids)),
        () if all(|byte| byte.is_ascii_hexdigit() || *byte == b'-') => {
            format!("[0-9A-Fa-f-]{}", format_quantifier(ids))
        }
        () if all(u8::is_ascii_alphanumeric) => format!("[0-9A-Za-z]{}", format_quantifier(ids)),
        () => format!("[^/]{}", format_quantifier(ids)),
    };
    // Anchor the id by its path segment index: earlier segments may name the title, and are kept.
    let anchor = format!("^{}", "/[^/]*".repeat(directories.matches('/').count()));
    let name = "id".repeat(number + 1);
    let next = regex_lite::escape(&String::from_iter(one[span.end..].chars().take(1)));
    Some(match prefix {
        "" if next == "/" => format!("{anchor}(?<{name}>/{class})/"),
        _ => format!("{anchor}/{}(?<{name}>{class}){next}", generalize_digits(prefix)),
    })
}

/// The byte range of `one` that differs from `other`, extended to word boundaries.
pub(super) fn find_differing_span(one: &str, other: &str) -> Option<Range<usize>> {
    let (a, b) = (one.as_bytes(), other.as_bytes());
    let is_boundary = |byte: &u8| byte.is_ascii() && !byte.is_ascii_alphanumeric();
    let common = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let start = a[..common].iter().rposition(is_boundary).filter(|_| one != other)? + 1;
    let common = a[start..].iter().rev().zip(b[start..].iter().rev()).take_while(|(a, b)| a == b);
    let tail = a.len() - common.count();
    Some(start..a[tail..].iter().position(is_boundary).map_or(a.len(), |at| tail + at))
}

fn format_quantifier([one, other]: [&str; 2]) -> String {
    match one.len() == other.len() {
        true => format!("{{{}}}", one.len()),
        false => format!("{{{},}}", one.len().min(other.len()).saturating_sub(1).max(1)),
    }
}

fn generalize_digits(text: &str) -> String {
    let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let run = |run: &[u8]| match run[0].is_ascii_digit() {
        true => r"\d+".to_owned(),
        false => regex_lite::escape(&String::from_utf8_lossy(run)),
    };
    runs.map(run).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::KeyRule;

    #[test]
    fn builds_pattern_that_strips_only_viewer_id() {
        for (one, other, third, expected) in [
            (
                "/t/media_w123_1.ts",
                "/t/media_w1987_1.ts",
                "/u/chunklist_w5.m3u8",
                "/u/chunklist.m3u8",
            ),
            ("/ab12/9f00/1.ts", "/ab12/91c0/1.ts", "/cd34/0000/7.ts", "/cd34/7.ts"),
            ("/t/v2-k3Jx-1.ts", "/t/v2-Pq7z-1.ts", "/u/v3-abcd-9.ts", "/u/v3--9.ts"),
            ("/t/s1/1.ts", "/t/s22/1.ts", "/s7/s333/1.ts", "/s7/1.ts"),
            ("/t/1a-2b/1.ts", "/t/3c-4d/1.ts", "/t/720p/1.ts", "/t/720p/1.ts"),
        ] {
            let pattern = build_strip_pattern(one, other, 0).unwrap();
            let strip = regex_lite::Regex::new(&pattern).ok();
            let rule = KeyRule { strip, root: 1, ..KeyRule::default() };
            assert_eq!(rule.strip_path(one), rule.strip_path(other), "{pattern}");
            assert_eq!(rule.strip_path(third), expected, "{pattern}");
        }
        assert_eq!(
            build_strip_pattern("/t/media_w1_1.ts", "/t/media_w2_1.ts", 0).as_deref(),
            Some(r"_w\d+")
        );
        assert_eq!(build_strip_pattern("/a/b/1.ts", "/c/d/1.ts", 0), None);
    }
}
