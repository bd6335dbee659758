//! The placement page: one response that contains no untrusted text. Its script fetches the JSON.

use axum::response::{Html, IntoResponse, Response};
use http::HeaderMap;
use http::header::{ACCEPT, CONTENT_SECURITY_POLICY, REFERRER_POLICY};

use crate::admin::access::PageKey;
use crate::util::random;

/// The page's scripts in dependency order. Concatenation requires unique top-level names.
const MODULES: [&str; 13] = [
    include_str!("text.js"),
    include_str!("lists.js"),
    include_str!("plots.js"),
    include_str!("poller.js"),
    include_str!("history.js"),
    include_str!("titles.js"),
    include_str!("bars.js"),
    include_str!("figures.js"),
    include_str!("map.js"),
    include_str!("units.js"),
    include_str!("origins.js"),
    include_str!("explanation.js"),
    include_str!("main.js"),
];

/// Whether `Accept` ranks HTML above JSON. Equal weights, as in `*/*`, select JSON.
pub(super) fn is_html_preferred(headers: &HeaderMap) -> bool {
    get_accept_quality(headers, ["text/html", "text/*"])
        > get_accept_quality(headers, ["application/json", "application/*"])
}

/// The `Accept` quality of the most specific matching media range (RFC 9110, section 12.5.1).
fn get_accept_quality(headers: &HeaderMap, [exact, family]: [&str; 2]) -> f32 {
    let weight = |media_range: &str| {
        let lines = headers.get_all(ACCEPT).iter().filter_map(|line| line.to_str().ok());
        lines.flat_map(|line| line.split(',')).find_map(|range| {
            let mut parts = range.split(';').map(str::trim);
            parts.next().filter(|name| name.eq_ignore_ascii_case(media_range))?;
            let quality = parts.find_map(|part| part.strip_prefix(['q', 'Q'])?.strip_prefix('='));
            Some(quality.and_then(|q| q.parse().ok()).unwrap_or(1.0))
        })
    };
    [exact, family, "*/*"].into_iter().find_map(weight).unwrap_or(0.0)
}

pub(super) fn render_page(PageKey(page_key): &PageKey) -> Response {
    // Not `script-src 'self'`: on a shared listener, that would trust every file of the origin.
    let nonce = format!("{:032x}", u128::from_le_bytes(random::generate_bytes()));
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let lines = MODULES.iter().flat_map(|module| module.split_inclusive('\n'));
    let script: String = lines.filter(|line| !line.starts_with("import ")).collect();
    let inline = format!(
        "<meta name=\"page-key\" content=\"{page_key}\" />\n\
         <style nonce=\"{nonce}\">{}</style>\n<script type=\"module\" nonce=\"{nonce}\">{script}</script>",
        include_str!("style.css")
    );
    let html = include_str!("index.html").replace("<!-- style and script -->", &inline);
    let headers = [(CONTENT_SECURITY_POLICY, policy), (REFERRER_POLICY, "same-origin".into())];
    (headers, Html(html)).into_response()
}
