//! Tests of rewriting the absolute URLs in a manifest.

use super::*;

const ORIGIN_PREFIX: &str = "https://origin.test/vod/";

fn rewrite_text(text: &str, to: &str) -> Option<String> {
    rewrite_urls(text.as_bytes(), ORIGIN_PREFIX, to).map(|bytes| String::from_utf8(bytes).unwrap())
}

#[test]
fn rewrites_all_equivalent_forms_of_origin_prefix() {
    let text = "#EXT-X-MAP:URI=\"HTTPS://Origin.test:443/vod/i\"\r\n//origin.test/vod/a\r\nhttps://origin.test/vod/b";
    assert_eq!(rewrite_text(text, "").unwrap(), "#EXT-X-MAP:URI=\"/i\"\r\n/a\r\n/b");
    let text = "<BaseURL>https://origin.test/vod/</BaseURL>";
    assert_eq!(
        rewrite_text(text, "http://edge.test/").unwrap(),
        "<BaseURL>http://edge.test/</BaseURL>"
    );
}

#[test]
fn preserves_non_matching_prefixes() {
    let urls = [
        "https://origin.test/vodka/a",
        "https://origin.test/VOD/a",
        "https://origin.test.other.test/vod/a",
        "https://origin.test:8443/vod/a",
        "http://origin.test/vod/a",
        "https://ads.test/?next=https://origin.test/vod/a",
        "https://origin.test/vod//other.test/a",
    ];
    assert_eq!(rewrite_text(&format!("#EXTM3U\n{}", urls.join("\n")), ""), None);
}

#[test]
fn rejects_replacement_with_manifest_syntax_characters() {
    for to in ["http://a\"b", "http://a\nb", "http://a<b"] {
        assert_eq!(rewrite_text("#EXTM3U\nhttps://origin.test/vod/a", to), None);
    }
}

#[test]
fn preserves_text_encoding_and_decompresses_gzip() {
    let body = compress_gzip(&encode_utf16("<BaseURL>https://origin.test/vod/é/</BaseURL>"));
    assert_eq!(
        rewrite_urls(&body, ORIGIN_PREFIX, ""),
        Some(encode_utf16("<BaseURL>/é/</BaseURL>"))
    );
}
