//! In these manifests, `@@` marks the expected insertion point of the query.

use std::cell::RefCell;

use proptest::prelude::*;

use super::*;
use crate::http::{UrlPattern, is_local};

fn is_proxied(url: &Url) -> bool {
    is_local(url) && url.path().starts_with("/vod/")
}

fn append_fixed_query(manifest: &[u8], query: &str) -> Option<Vec<u8>> {
    append_query(manifest, "/vod/a/m?dir=x", is_proxied, |_| Some(query.into()))
}

/// Asserts that the query is inserted at each `@@`. Returns each link's patterns, digits as `#`.
fn assert_marked_insertions(marked: &str) -> Vec<String> {
    let plain = marked.replace("?@@", "").replace("&@@", "").replace("&amp;@@", "");
    let seen = RefCell::new(Vec::new());
    let build_query = |urls: &[UrlPattern]| {
        let text = |url: &UrlPattern| match &url.suffix {
            Some(after) => format!("{}#{after}", url.prefix),
            None => url.prefix.clone(),
        };
        seen.borrow_mut().push(urls.iter().map(text).collect::<Vec<_>>().join(" "));
        Some("t=1".to_owned())
    };
    let edited = append_query(plain.as_bytes(), "/vod/a/m?dir=x", is_proxied, build_query);
    let expected = Some(marked.replace("@@", "t=1")).filter(|expected| *expected != plain);
    assert_eq!(edited.map(|bytes| String::from_utf8(bytes).unwrap()), expected);
    seen.take()
}

fn wrap_in_period(content: &str) -> String {
    format!("<MPD><Period>{content}</Period></MPD>")
}

const PLAYLIST: &str = r#"#EXTM3U
# a.ts, URI="a.ts"
#EXT-X-SESSION-KEY:METHOD=AES-128,URI="k?@@",IV=0x1
#EXT-X-MEDIA:TYPE=AUDIO,NAME="URI=x, é",URI="en.m3u8?@@"
#EXT-X-STREAM-INF:BANDWIDTH=1
  ../b/lo.m3u8?v=2&@@
#EXT-X-MAP:URI="/vod/init.mp4?@@",BYTERANGE="9@0"
#EXT-X-PART:DURATION=1,URI="p.m4s?@@"
#EXT-X-PRELOAD-HINT:TYPE=PART,URI="q.m4s?@@"
#EXT-X-RENDITION-REPORT:URI="hi.m3u8?@@",LAST-MSN=1
#EXTINF:4,URI="title"
1.ts?@@#t=2
#EXTINF:4,
2.ts?t=1
#EXTINF:4,
3.ts?t=0&@@"#;

const MPD: &str = r#"<?xml version="1.0"?><MPD><Location> next.mpd?@@ </Location>
<!-- é <BaseURL>x</BaseURL> --><BaseURL>v/</BaseURL><Period><AdaptationSet>
<SegmentTemplate media='$RepresentationID$/$Number%05d$.m4s?a=&#49;&amp;@@#f' x:media="no"
  initialization = "$Bandwidth$.mp4?@@"/>
<Representation id="lo" bandwidth="1"/>
<Representation id="hi" bandwidth="2"><BaseURL>2/</BaseURL></Representation>
<Representation id="own"><SegmentTemplate media="$Time$-$Number$?@@" initialization="i?@@"/></Representation>
</AdaptationSet></Period></MPD>"#;

#[test]
fn appends_query_to_every_playlist_url() {
    assert_eq!(
        assert_marked_insertions(PLAYLIST)[1..4],
        ["/vod/a/en.m3u8", "/vod/b/lo.m3u8?v=2", "/vod/init.mp4"]
    );
}

#[test]
fn skips_external_urls() {
    let urls = [
        "https://x.test/vod/1",
        "//x.test/vod/1",
        "\\\\x.test/vod/1",
        "http:x.test/vod/1",
        "/live/1",
        "../../1",
        "data:,vod",
        "skd://closer.invalid/vod/1",
        "http://[/vod/1",
        "",
    ];
    for url in urls {
        assert_marked_insertions(&format!(
            "#EXTM3U\n#EXT-X-KEY:URI=\"{url}\"\n#EXTINF:1,\n{url}\n"
        ));
        let list = format!("<SegmentList><SegmentURL media='{url}'/></SegmentList>");
        assert_marked_insertions(&wrap_in_period(&format!(
            "<AdaptationSet><Representation>{list}</Representation></AdaptationSet>"
        )));
    }
}

#[test]
fn substitutes_variables_and_skips_urls_with_unknown_host() {
    let patterns = assert_marked_insertions(
        r#"#EXTM3U
#EXT-X-DEFINE:NAME="far",VALUE="https://x.test/vod"
#EXT-X-DEFINE:NAME="query",VALUE="?v=1"
#EXT-X-DEFINE:IMPORT="other"
#EXT-X-DEFINE:QUERYPARAM="dir"
{$far}/1.ts
{$other}/1.ts
http{$other}/1.ts
1.ts{$query}&@@
hd/{$other}.ts?@@
{$dir}/1.ts?@@
1.ts?d={$dir}&@@"#,
    );
    assert_eq!(patterns, ["/vod/a/1.ts?v=1", "", "", "/vod/a/1.ts?d=x"]);
}

#[test]
fn builds_one_template_pattern_per_representation() {
    let expected = [
        "/vod/a/next.mpd",
        "/vod/a/v/2/hi/#.m4s?a=1 /vod/a/v/lo/#.m4s?a=1",
        "/vod/a/v/1.mp4 /vod/a/v/2/2.mp4",
        "",
        "/vod/a/v/i",
    ];
    assert_eq!(assert_marked_insertions(MPD), expected);
}

#[test]
fn appends_query_to_segment_lists_and_files_but_not_directories() {
    assert_marked_insertions(&wrap_in_period(
        r#"<BaseURL>v/</BaseURL><AdaptationSet>
<Representation><SegmentList><Initialization sourceURL="i?@@"/><SegmentURL media="1?@@" index="x?@@"/></SegmentList></Representation>
<Representation><BaseURL>a.mp4?@@</BaseURL><SegmentList><SegmentURL mediaRange="0-9"/></SegmentList></Representation>
<Representation><BaseURL>b.mp4?v=1&amp;@@<!-- c --></BaseURL><BaseURL>//x.test/b.mp4</BaseURL><SegmentBase indexRange="0-9"/></Representation>
<Representation><BaseURL><![CDATA[ c.vtt?v=1&@@ ]]></BaseURL></Representation>
<Representation/></AdaptationSet>"#,
    ));
}

#[test]
fn skips_link_with_any_external_base_url() {
    let (far, template) =
        ("<BaseURL>https://x.test/vod/</BaseURL>", "<SegmentTemplate media='$Number$'/>");
    let local_bases = "<BaseURL>./</BaseURL>".repeat(20);
    for set in [
        format!("{far}{template}<Representation/>"),
        format!("{local_bases}{far}{template}<Representation/>"),
        format!(
            "{template}<Representation/><Representation>{far}</Representation><Representation/>"
        ),
        format!("{far}<Representation><BaseURL>/vod/a.mp4</BaseURL></Representation>"),
        "<SegmentTemplate media='$RepresentationID$/1'/><Representation id='//x.test/vod'/>".into(),
    ] {
        assert_marked_insertions(&wrap_in_period(&format!("<AdaptationSet>{set}</AdaptationSet>")));
    }
}

#[test]
fn escapes_query_for_hls_and_xml_template_syntax() {
    let edited = |text: &str| {
        String::from_utf8(append_fixed_query(text.as_bytes(), "a=$'\"<\n&b={$c}#").unwrap())
    };
    assert_eq!(edited("#EXTM3U\n1").unwrap(), "#EXTM3U\n1?a=$'%22%3C%0A&b=%7B$c%7D%23");
    let set = |query| {
        wrap_in_period(&format!(
            "<AdaptationSet><SegmentTemplate media='1{query}'/><Representation/></AdaptationSet>"
        ))
    };
    assert_eq!(edited(&set("")).unwrap(), set("?a=$$&apos;%22%3C%0A&amp;b=%7B$$c%7D%23"));
}

#[test]
fn preserves_text_encoding_and_line_endings() {
    for marked in [PLAYLIST, MPD] {
        let plain = marked.replace("?@@", "").replace("&@@", "").replace("&amp;@@", "");
        let expected = marked.replace("@@", "t=1");
        for encode in ENCODINGS {
            assert_eq!(append_fixed_query(&encode(&plain), "t=1"), Some(encode(&expected)));
        }
        assert_eq!(
            append_fixed_query(&compress_gzip(plain.as_bytes()), "t=1"),
            Some(expected.into())
        );
    }
}

#[test]
fn skips_manifest_over_size_or_work_limit() {
    let playlist = format!("#EXTM3U\n{}", "1\n".repeat(3000));
    assert!(append_fixed_query(playlist.as_bytes(), &"t".repeat(6000)).is_none());
    let template = format!("<SegmentTemplate media='1' x='{}'/>", "x".repeat(100_000));
    for (count, is_edited) in [(600, true), (700, false)] {
        let inheritors = "<Representation/>".repeat(count);
        let mpd = wrap_in_period(&format!("<AdaptationSet>{template}{inheritors}</AdaptationSet>"));
        assert_eq!(append_fixed_query(mpd.as_bytes(), "t=1").is_some(), is_edited);
    }
}

proptest! {
    #![proptest_config(crate::http::build_seeded_proptest_config())]

    #[test]
    fn only_inserts_query_into_corrupted_manifest(
        is_dash: bool, offset: prop::sample::Index, removed in 0..9usize,
        added in prop::collection::vec(prop::sample::select(&b"<>\"'&#?$/{}\n\xE9a"[..]), 0..4),
    ) {
        let mut bytes = if is_dash { MPD } else { PLAYLIST }.as_bytes().to_vec();
        let offset = offset.index(bytes.len());
        bytes.splice(offset..bytes.len().min(offset + removed), added);
        if let Some(edited) = append_fixed_query(&bytes, "QQ") {
            let strip_query_text = |bytes: &[u8]| {
                String::from_utf8_lossy(bytes).replace("QQ", "").replace("&amp;", "").replace(['?', '&'], "")
            };
            prop_assert_eq!(strip_query_text(&edited), strip_query_text(&bytes));
        }
    }
}
