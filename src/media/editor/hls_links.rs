//! Finds the links of a playlist, for [`append_query`](crate::media::append_query()).

use url::Url;

use super::links::{LinkEditor, LinkSyntax, ManifestLink};
use crate::http::{UrlPattern, get_path_and_query};
use crate::media::hls::tag::{Variables, find_attribute, split_lines};
use crate::media::{PlaylistImports, limits};

/// `SERVER-URI` is for content steering, and the `X-ASSET-` attributes are for interstitials.
const URL_ATTRIBUTES: [&str; 4] = ["URI", "SERVER-URI", "X-ASSET-URI", "X-ASSET-LIST"];

/// Test values for an HLS variable: if any value can change a URL's host, one of these values does.
const HOST_CHANGING_VALUES: [&str; 4] =
    ["://a.invalid/", "//a.invalid/", "@a.invalid/", "https://a.invalid/"];

struct PlaylistContext<'a> {
    url: &'a Url,
    variables: Variables,
    /// `variables` without those that a viewer sets in the playlist's query.
    static_variables: Variables,
}

pub(super) fn append_playlist_query(text: &str, url: &Url, editor: &mut LinkEditor) -> Option<()> {
    let mut playlist =
        PlaylistContext { url, variables: <_>::default(), static_variables: <_>::default() };
    for line in split_lines(text).filter(|line| !line.is_empty()) {
        if let Some(list) = line.strip_prefix("#EXT-X-DEFINE:") {
            editor.charge_work(limits::MAX_URL_BYTES)?;
            playlist.define_variable(list)?;
        } else if let Some((_, list)) = line.strip_prefix("#EXT-X-").and_then(|t| t.split_once(':'))
        {
            for raw_text in URL_ATTRIBUTES.iter().filter_map(|name| find_attribute(list, name)) {
                playlist.add_link(raw_text, editor)?;
            }
        } else if !line.starts_with('#') {
            playlist.add_link(line, editor)?;
        }
    }
    Some(())
}

impl PlaylistContext<'_> {
    fn define_variable(&mut self, list: &str) -> Option<()> {
        let imports = PlaylistImports::default();
        self.variables.define_variable(list, self.url, &imports).ok()?;
        if find_attribute(list, "QUERYPARAM").is_none() {
            self.static_variables.define_variable(list, self.url, &imports).ok()?;
        }
        Some(())
    }

    fn add_link(&self, raw_text: &str, editor: &mut LinkEditor) -> Option<()> {
        let reference = self.variables.substitute_values(raw_text).ok()?;
        let Some(url) = self.resolve_proxied_url(&reference, editor)? else { return Some(()) };
        // An imported variable is defined in another playlist, so its value is arbitrary.
        if let Some((prefix, _)) = reference.split_once("{$") {
            for value in HOST_CHANGING_VALUES {
                if self.resolve_proxied_url(&format!("{prefix}{value}"), editor)?.is_none() {
                    return Some(());
                }
            }
        }
        // Emit no pattern for a path that depends on the viewer's query.
        let static_reference = self.static_variables.substitute_values(raw_text).ok()?;
        let is_named = static_reference.split('?').next().is_some_and(|path| !path.contains("{$"));
        let pattern = is_named.then(|| UrlPattern::exact(get_path_and_query(&url)));
        let mut link = ManifestLink::new(raw_text, LinkSyntax::Plain, url);
        link.add_pattern(pattern);
        editor.append_to_link(link)
    }

    fn resolve_proxied_url(&self, reference: &str, editor: &mut LinkEditor) -> Option<Option<Url>> {
        let url = editor.resolve_reference(Some(self.url), reference)?;
        Some(url.filter(|url| editor.is_proxied(url)))
    }
}
