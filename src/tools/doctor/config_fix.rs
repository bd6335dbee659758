//! Formats the recommended fixes as TOML.

use http::HeaderName;

use crate::config::{ConfigFix, Origin};

/// The TOML line for `fix`, given the `route` that it was applied to.
fn format_toml_line(fix: &ConfigFix, route: &Origin) -> Option<String> {
    Some(match fix {
        ConfigFix::IgnoreHeader(_) => {
            let names = route.ignore_headers.iter().map(capitalize_header_name);
            format!("ignore_headers = {}", format_toml_array(names))
        }
        ConfigFix::IgnoreArgument(_) => match &route.key.keep {
            Some(kept) => format!("key.keep = {}", format_toml_array(kept)),
            None => format!("key.ignore = {}", format_toml_array(&route.key.ignore)),
        },
        ConfigFix::StripPath(_) => format!("key.strip = {}", quote_toml(route.key.strip.as_ref()?)),
        ConfigFix::FollowRedirects(_) => {
            format!("follow_redirects = {}", format_toml_array(&route.follow_redirects))
        }
        ConfigFix::SendForwardedHeaders => "forwarded_headers = true".to_owned(),
        ConfigFix::SetRequestHeader(name, value) => {
            format!("request_headers.{} = {}", capitalize_header_name(name), quote_toml(value))
        }
        ConfigFix::OriginAuth(_) => {
            let name = route.auth.as_ref()?.name.as_ref();
            let name = name.map(|name| format!(", name = {}", quote_toml(name)));
            format!("auth = {{ scheme = \"origin\"{} }}", name.unwrap_or_default())
        }
        ConfigFix::ZeroManifestTtl => "lifetimes.manifest = \"0s\"".to_owned(),
        ConfigFix::S3Bucket(region) => format!("s3 = {{ region = {} }}", quote_toml(region)),
        ConfigFix::RewriteUrls => return None,
    })
}

/// Formats `fixes` as TOML: a whole route if `is_new`, otherwise the lines to add to `route`.
pub(crate) fn format_fixes(fixes: &[ConfigFix], route: &Origin, is_new: bool) -> String {
    let mut lines = Vec::new();
    if is_new {
        lines.extend(["[[origins]]".to_owned(), format!("url = {}", quote_toml(&route.url))]);
    }
    for line in fixes.iter().filter_map(|fix| format_toml_line(fix, route)) {
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    if fixes.iter().any(|fix| matches!(fix, ConfigFix::RewriteUrls)) {
        lines.push("\n[manifests]\nrewrite_origin_urls = true".to_owned());
    }
    lines.iter().map(|line| format!("{line}\n")).collect()
}

/// Escapes `text` as a TOML string, because it may come from the origin.
fn quote_toml(text: impl ToString) -> String {
    toml::Value::String(text.to_string()).to_string()
}

fn format_toml_array(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", items.into_iter().map(quote_toml).collect::<Vec<_>>().join(", "))
}

fn capitalize_header_name(name: &HeaderName) -> String {
    let word = |word: &str| word[..word.len().min(1)].to_uppercase() + &word[word.len().min(1)..];
    name.as_str().split('-').map(word).collect::<Vec<_>>().join("-").replace("Etag", "ETag")
}
