//! Selects the URL components that are forwarded to the origin, and those in the cache key.

use std::borrow::Cow;
use std::ops::Range;

use regex_lite::Regex;

/// The prefix of the arguments with which low-latency HLS requests a future playlist state.
const HLS_DIRECTIVE_PREFIX: &str = "_HLS_";

/// A cache key rule. By default, the object name is the path and query without the `CMCD` argument.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyRule {
    /// Arguments that are forwarded to the origin but omitted from the name. `*` matches any text.
    pub ignore: Vec<String>,
    /// If `Some`, the allowlist of query arguments in the object name.
    pub keep: Option<Vec<String>>,
    /// Matches in the path are omitted from the name, except within the first `root` bytes. If
    /// named groups take part in a match, only those groups are omitted.
    pub strip: Option<Regex>,
    pub root: usize,
    /// Arguments that this proxy consumes and does not forward.
    pub withheld: Vec<String>,
    /// Whether all query arguments are removed from the origin request.
    pub withholds_all: bool,
}

impl KeyRule {
    /// Omits the argument `name` from the cache key.
    pub fn ignore_argument(&mut self, name: String) {
        match &mut self.keep {
            Some(kept) => kept.retain(|kept| *kept != name),
            None => self.ignore.push(name),
        }
    }

    pub fn with_ignored(names: &[impl ToString]) -> Self {
        Self { ignore: names.iter().map(ToString::to_string).collect(), ..Self::default() }
    }

    pub fn is_forwarded(&self, argument: &str) -> bool {
        !(self.withholds_all || argument == "CMCD" || self.withheld.iter().any(|it| it == argument))
    }

    /// Whether `argument` is omitted from the object name although it is forwarded.
    pub fn is_ignored(&self, argument: &str) -> bool {
        let is_in = |patterns: &[String]| patterns.iter().any(|it| matches_glob(it, argument));
        is_in(&self.ignore)
            || (self.keep.as_deref().is_some_and(|keep| !is_in(keep))
                && !argument.starts_with(HLS_DIRECTIVE_PREFIX))
    }

    /// Whether the forwarded target may have components that the object name omits.
    pub fn has_ignored_parts(&self) -> bool {
        !self.ignore.is_empty() || self.keep.is_some() || self.strip.is_some()
    }

    pub fn list_ignored_literals(&self) -> impl Iterator<Item = &str> {
        self.ignore.iter().map(String::as_str).filter(|name| !name.contains('*'))
    }

    /// Returns the byte ranges of `path` that `strip` removes from the object name, in order.
    pub fn find_stripped_spans(&self, path: &str) -> impl Iterator<Item = Range<usize>> {
        let found = self.strip.iter().flat_map(move |pattern| find_match_spans(pattern, path));
        let spans = found.map(move |found| {
            let has_slash_after = path[found.end..].starts_with('/');
            found.start.max(self.root.saturating_sub(usize::from(has_slash_after)))..found.end
        });
        spans.filter(|span| !span.is_empty())
    }

    pub fn strip_path<'a>(&self, path: &'a str) -> Cow<'a, str> {
        remove_spans(path, self.find_stripped_spans(path))
    }

    /// Reinserts into `target` the spans stripped from the viewer's `path`, within the common
    /// prefix of `target` and the stripped `path`.
    pub fn restore_stripped_spans(&self, target: &str, path: &str) -> String {
        let (mut restored, mut rest, mut offset) = (String::new(), target, 0);
        for span in self.find_stripped_spans(path) {
            let Some(after) = rest.strip_prefix(&path[offset..span.start]) else { break };
            restored.push_str(&path[offset..span.end]);
            (rest, offset) = (after, span.end);
        }
        restored + rest
    }

    /// Applies `strip` to the references in `text`, a manifest that was requested at `path`.
    pub fn strip_text(&self, text: &str, path: &str) -> Option<String> {
        let pattern = self.strip.as_ref()?;
        let ids: Vec<_> = self.find_stripped_spans(path).map(|span| &path[span]).collect();
        let is_delimiter = |c: char| c.is_ascii_whitespace() || "\"'<>?".contains(c);
        let strip = |part: &str| {
            let word = part.strip_suffix(is_delimiter).unwrap_or(part);
            let stripped =
                remove_spans(word, find_match_spans(pattern, word).into_iter()).into_owned();
            ids.iter().fold(stripped, |stripped, id| stripped.replace(id, "")) + &part[word.len()..]
        };
        Some(text.split_inclusive(is_delimiter).map(strip).collect())
    }
}

/// The spans of `text` that `pattern` matches, sorted and non-overlapping.
fn find_match_spans(pattern: &Regex, text: &str) -> Vec<Range<usize>> {
    if pattern.capture_names().flatten().next().is_none() {
        return pattern.find_iter(text).map(|found| found.range()).collect();
    }
    let mut spans: Vec<Range<usize>> = Vec::new();
    for found in pattern.captures_iter(text) {
        let mut named =
            pattern.capture_names().flatten().filter_map(|name| found.name(name)).peekable();
        let whole = named.peek().is_none().then(|| found.get(0)).flatten();
        for group in named.chain(whole) {
            if spans.last().is_none_or(|last| last.end <= group.start()) {
                spans.push(group.range());
            }
        }
    }
    spans
}

fn remove_spans(text: &str, spans: impl Iterator<Item = Range<usize>>) -> Cow<'_, str> {
    let (mut kept, mut offset) = (String::new(), 0);
    for span in spans {
        kept.push_str(&text[offset..span.start]);
        offset = span.end;
    }
    if offset == 0 { text.into() } else { (kept + &text[offset..]).into() }
}

/// Whether `text` matches `pattern`, in which `*` matches any substring.
fn matches_glob(pattern: &str, text: &str) -> bool {
    let Some((first, others)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = others.rsplit_once('*').unwrap_or(("", others));
    let inner = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let find_end = |rest: &'_ str, part: &str| rest.find(part).map(|offset| offset + part.len());
    inner.is_some_and(|inner| {
        middle
            .split('*')
            .try_fold(0, |offset, part| Some(offset + find_end(&inner[offset..], part)?))
            .is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_strip_rule(pattern: &str, root: &str) -> KeyRule {
        KeyRule { strip: Regex::new(pattern).ok(), root: root.len(), ..KeyRule::default() }
    }

    #[test]
    fn matches_ignored_arguments_by_wildcard() {
        let rule = KeyRule::with_ignored(&["utm_*", "*Id", "a*b*a"]);
        for name in ["utm_", "utm_source", "DeviceId", "aba", "axbxa"] {
            assert!(rule.is_ignored(name), "{name}");
        }
        for name in ["utm", "Identity", "a", "aa"] {
            assert!(!rule.is_ignored(name), "{name}");
        }
    }

    #[test]
    fn retains_hls_directives_in_key_despite_allowlist() {
        let rule = KeyRule { keep: Some(vec!["m".into()]), ..KeyRule::default() };
        assert_eq!(["m", "_HLS_msn", "x"].map(|name| rule.is_ignored(name)), [false, false, true]);
    }

    #[test]
    fn preserves_route_prefix_when_stripping_path() {
        for pattern in [r"^/vod/s\d+", r"^/vod/s\d+/", r"/s\d+", r"s\d+/"] {
            assert_eq!(build_strip_rule(pattern, "/vod/").strip_path("/vod/s12/a.ts"), "/vod/a.ts");
        }
        assert_eq!(build_strip_rule("vod", "/vod/").strip_path("/vod/a.ts"), "/vod/a.ts");
    }

    #[test]
    fn restores_stripped_viewer_id_within_common_prefix() {
        let rule = build_strip_rule(r"_w\d+", "/");
        assert_eq!(
            rule.restore_stripped_spans("/t/media_2.ts?v", "/t/media_w77_1.ts"),
            "/t/media_w77_2.ts?v"
        );
        assert_eq!(rule.restore_stripped_spans("/t/init.mp4", "/t/media_w77_1.ts"), "/t/init.mp4");
    }

    #[test]
    fn limits_strip_pattern_to_single_manifest_reference() {
        let text =
            build_strip_rule("/s-[^/]+", "/").strip_text("/s-1/a.ts\n/s-1\n/b.ts", "/s-1/a.m3u8");
        assert_eq!(text.as_deref(), Some("/a.ts\n\n/b.ts"));
    }
}
