//! Detects whether two response bodies are successive versions of one live manifest.

use std::collections::BTreeSet;

use url::Url;

use super::{PlaylistImports, encoding, limits};

/// Whether `first` is live, and `second` names the same stream's segments with the same queries.
/// Both were served at `url`, and may be gzipped.
pub(crate) fn is_same_live_stream(first: &[u8], second: &[u8], url: &Url) -> bool {
    let parse_body =
        |body| super::parse_manifest(body, url, limits::MIN_OPENING, &PlaylistImports::default());
    let (Ok(first_manifest), Ok(second_manifest)) = (parse_body(first), parse_body(second)) else {
        return false;
    };
    let [first_patterns, second_patterns] = [&first_manifest, &second_manifest]
        .map(|it| BTreeSet::from_iter(it.segment_patterns.iter().copied()));
    first_manifest.live.is_some()
        && has_majority_overlap(&first_patterns, &second_patterns)
        && has_majority_overlap(&collect_queries(first), &collect_queries(second))
}

/// Whether the sets overlap by 50% or more, as successive three-segment live playlists do.
fn has_majority_overlap<T: Ord>(first: &BTreeSet<T>, second: &BTreeSet<T>) -> bool {
    2 * first.intersection(second).count() >= first.len().max(second.len())
}

fn collect_queries(body: &[u8]) -> BTreeSet<String> {
    let bytes = encoding::inflate_body(body).unwrap_or_default();
    let text = encoding::decode_document(&bytes);
    let words = text.split(|c: char| c.is_whitespace() || matches!(c, '"' | '<' | '>'));
    let queries = words.filter_map(|word| word.split_once('?')).map(|(_, query)| query);
    queries.filter(|query| query.contains('=')).map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create_playlist(first: u32, name: impl Fn(u32) -> String) -> Vec<u8> {
        let segments: String =
            (first..first + 3).map(|number| format!("#EXTINF:2,\n{}\n", name(number))).collect();
        format!("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:{first}\n{segments}").into()
    }

    #[test]
    fn matches_only_successive_windows_of_same_live_stream() {
        type NameGenerator = fn(u32) -> String;
        let url = Url::parse("http://example.com/live.m3u8").unwrap();
        let numbered: NameGenerator = |number| format!("hd/{number}.ts");
        let with_query: NameGenerator = |number| format!("hd/{number}.ts?m={number}");
        let hashed: NameGenerator =
            |number| format!("{}.ts", ["ka", "lo", "mi", "nu"][number as usize]);
        let cases: [(NameGenerator, NameGenerator, bool); 6] = [
            (numbered, numbered, true),
            (with_query, with_query, true),
            (hashed, hashed, true),
            (numbered, |number| format!("preview/{number}.ts"), false),
            (|number| format!("hd/{number}.ts?user=alice"), numbered, false),
            (|n| format!("hd/{n}.ts?user=17"), |n| format!("hd/{n}.ts?user=0"), false),
        ];
        for (first, second, expected) in cases {
            let (earlier, later) = (create_playlist(0, first), create_playlist(1, second));
            assert_eq!(is_same_live_stream(&earlier, &later, &url), expected, "{}", first(0));
        }
        let ended = [create_playlist(0, numbered), b"#EXT-X-ENDLIST".into()].concat();
        assert!(!is_same_live_stream(&ended, &ended, &url));
    }
}
