//! Resolves a manifest's links within a work budget, and appends a query to them.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::Url;

use super::splice::ManifestEditor;
use crate::http::{UrlPattern, resolve_reference};
use crate::media::limits;

/// Characters that could end a URL, an attribute value or an element, or reference a variable.
const UNSAFE_QUERY_CHARS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'{').add(b'}');

/// The escaping rules that apply to a reference.
#[derive(Clone, Copy)]
pub(super) enum LinkSyntax {
    Plain,
    Xml,
    /// An attribute of a SegmentTemplate.
    Template,
}

/// A reference in a manifest, which expands to one or more URLs.
pub(super) struct ManifestLink<'a> {
    /// The unmodified reference, as a slice of the manifest's text.
    raw_text: &'a str,
    syntax: LinkSyntax,
    /// Any one URL to which the reference expands.
    sample_url: Url,
    patterns: Vec<UrlPattern>,
}

impl<'a> ManifestLink<'a> {
    pub fn new(raw_text: &'a str, syntax: LinkSyntax, sample_url: Url) -> Self {
        Self { raw_text, syntax, sample_url, patterns: Vec::new() }
    }

    /// Records one expansion. `pattern` is `None` if no `UrlPattern` describes it.
    pub fn add_pattern(&mut self, pattern: Option<UrlPattern>) {
        self.patterns.extend(pattern);
    }
}

/// Appends a query to links. Its methods return `None` if a work or size limit is exceeded.
pub(super) struct LinkEditor<'a, 't> {
    editor: &'a mut ManifestEditor<'t>,
    is_proxied: &'a dyn Fn(&Url) -> bool,
    build_query: &'a dyn Fn(&[UrlPattern]) -> Option<String>,
    work_bytes: usize,
}

impl<'a, 't> LinkEditor<'a, 't> {
    pub fn new(
        editor: &'a mut ManifestEditor<'t>,
        is_proxied: &'a dyn Fn(&Url) -> bool,
        build_query: &'a dyn Fn(&[UrlPattern]) -> Option<String>,
    ) -> Self {
        Self { editor, is_proxied, build_query, work_bytes: 0 }
    }

    pub fn charge_work(&mut self, bytes: usize) -> Option<()> {
        self.work_bytes += bytes;
        (self.work_bytes <= limits::MAX_WORK_BYTES).then_some(())
    }

    /// Resolves `reference` against `base`. The inner `None` means that the result is not a URL.
    pub fn resolve_reference(
        &mut self,
        base: Option<&Url>,
        reference: &str,
    ) -> Option<Option<Url>> {
        // Each URL parse has a fixed cost equivalent to about 64 bytes.
        self.charge_work(64 + base.map_or(0, |base| base.as_str().len()) + reference.len())?;
        Some(match base {
            Some(base) => resolve_reference(base, reference),
            None => Url::parse(reference).ok(),
        })
    }

    pub fn is_proxied(&self, url: &Url) -> bool {
        matches!(url.scheme(), "http" | "https") && (self.is_proxied)(url)
    }

    /// Appends the query to `link`. All URLs of `link` must be proxied.
    pub fn append_to_link(&mut self, mut link: ManifestLink) -> Option<()> {
        link.patterns.sort();
        link.patterns.dedup();
        let end = find_fragment_start(link.raw_text, link.syntax);
        let Some(query) = (self.build_query)(&link.patterns).filter(|_| end > 0) else {
            return Some(());
        };
        let query = utf8_percent_encode(&query, UNSAFE_QUERY_CHARS).to_string();
        let separator = match link.sample_url.query() {
            Some(own) if query.split('&').all(|new| own.split('&').any(|old| old == new)) => {
                return Some(());
            }
            Some(own) if own.is_empty() || own.ends_with('&') => "",
            Some(_) => "&",
            None => "?",
        };
        let suffix = format!("{separator}{query}");
        let escape_xml = |text: &str| text.replace('&', "&amp;").replace('\'', "&apos;");
        let insertion = match link.syntax {
            LinkSyntax::Plain => suffix,
            LinkSyntax::Xml => escape_xml(&suffix),
            LinkSyntax::Template => escape_xml(&suffix).replace('$', "$$"),
        };
        let offset = self.editor.get_offset(link.raw_text) + end;
        self.editor.replace_span(offset..offset, insertion)
    }
}

/// The offset of the URL fragment. In XML, `&#` begins a character reference instead.
fn find_fragment_start(raw_text: &str, syntax: LinkSyntax) -> usize {
    let mut offsets = raw_text.match_indices('#').map(|(offset, _)| offset);
    let is_fragment =
        |offset: &usize| matches!(syntax, LinkSyntax::Plain) || !raw_text[..*offset].ends_with('&');
    offsets.find(is_fragment).unwrap_or(raw_text.len())
}
