//! Finds the links of an MPD, for [`append_query`](crate::media::append_query()).

use std::collections::BTreeMap;

use url::Url;

use super::links::{LinkEditor, LinkSyntax, ManifestLink};
use crate::http::{UrlPattern, get_path_and_query};
use crate::media::dash::template::{self, TemplateValues};
use crate::media::dash::xml::Element;

/// Substituted for every segment number and time while a template is resolved.
const PLACEHOLDER_NUMBER: u64 = 7_301_928_465_019_283_746;

const TEMPLATE_ATTRIBUTES: [&str; 4] = ["media", "initialization", "index", "bitstreamSwitching"];
/// The names of the MPD elements that have a `sourceURL` attribute.
const SOURCE_URL_ELEMENTS: [&str; 3] =
    ["Initialization", "RepresentationIndex", "BitstreamSwitching"];
const HIERARCHY_LEVELS: [&str; 3] = ["Period", "AdaptationSet", "Representation"];

/// A resolved base URL and its BaseURL element.
#[derive(Clone)]
struct BaseUrl<'a> {
    /// The resolved URL; `None` if the `url` crate rejects it, though a player may accept it.
    url: Option<Url>,
    element: Option<&'a Element<'a>>,
}

/// The inherited SegmentBase, SegmentList and SegmentTemplate elements, innermost first.
#[derive(Clone, Default)]
struct AddressingStack<'a>(Vec<&'a Element<'a>>);

/// The raw text of a reference, and the escaping rules for appending to it.
type RawReference<'a> = (&'a str, LinkSyntax);

struct LinkCollector<'a, 'e, 'm, 't> {
    editor: &'e mut LinkEditor<'m, 't>,
    /// Links by the address of their raw text; `None` if any URL of the link is not proxied.
    links_by_address: BTreeMap<*const u8, Option<ManifestLink<'a>>>,
}

pub(super) fn append_mpd_query(text: &str, url: &Url, editor: &mut LinkEditor) -> Option<()> {
    let mpd = Element::parse(text).ok()?;
    let mut links = LinkCollector { editor, links_by_address: BTreeMap::new() };
    let root = [BaseUrl { url: Some(url.clone()), element: None }];
    for location in mpd.find_children("Location").chain(mpd.find_children("PatchLocation")) {
        links.add_reference(extract_raw_text(location), location.text(), &root)?;
    }
    links.visit_element(&mpd, &HIERARCHY_LEVELS, &root, &AddressingStack::default())?;
    for link in links.links_by_address.into_values().flatten() {
        links.editor.append_to_link(link)?;
    }
    Some(())
}

impl<'a> LinkCollector<'a, '_, '_, '_> {
    fn visit_element(
        &mut self,
        element: &'a Element<'a>,
        levels: &[&'static str],
        parent_bases: &[BaseUrl<'a>],
        inherited: &AddressingStack<'a>,
    ) -> Option<()> {
        let mut element_bases = Vec::new();
        for reference in element.find_children("BaseURL") {
            for base in parent_bases {
                let url = self.editor.resolve_reference(base.url.as_ref(), reference.text())?;
                let element =
                    if reference.text().is_empty() { base.element } else { Some(reference) };
                element_bases.push(BaseUrl { url, element });
            }
        }
        let bases = if element_bases.is_empty() { parent_bases } else { &element_bases };
        let kinds = ["SegmentTemplate", "SegmentList", "SegmentBase"];
        let declared = kinds.into_iter().filter_map(|kind| element.find_child(kind));
        let addressing = AddressingStack(declared.chain(inherited.0.iter().copied()).collect());
        match levels.split_first() {
            Some((level, inner_levels)) => element
                .find_children(level)
                .try_for_each(|child| self.visit_element(child, inner_levels, bases, &addressing)),
            None => self.visit_representation(element, bases, &addressing),
        }
    }

    fn visit_representation(
        &mut self,
        element: &Element,
        bases: &[BaseUrl<'a>],
        addressing: &AddressingStack<'a>,
    ) -> Option<()> {
        self.editor
            .charge_work(bases.len() + addressing.0.iter().map(|e| e.tree_bytes).sum::<usize>())?;
        let values = TemplateValues {
            id: element.get("id").unwrap_or_default(),
            bandwidth: element.parse_number("bandwidth").ok().flatten().unwrap_or(0),
            number: PLACEHOLDER_NUMBER,
            time: PLACEHOLDER_NUMBER,
            sub_number: PLACEHOLDER_NUMBER,
        };
        let template = |name| {
            addressing
                .filter_by_name("SegmentTemplate")
                .find_map(|e| e.get_raw_attribute(name).zip(e.get(name)))
        };
        for (raw_text, template) in TEMPLATE_ATTRIBUTES.into_iter().filter_map(template) {
            let reference = template::expand_template(template, values).ok()?;
            self.add_reference((raw_text, LinkSyntax::Template), &reference, bases)?;
        }
        let list = addressing
            .filter_by_name("SegmentList")
            .find(|list| list.find_child("SegmentURL").is_some());
        // A segment without its own URL is a range of the file at the BaseURL.
        let mut is_file = list.is_none() && template("media").is_none();
        for segment in list.into_iter().flat_map(|list| list.find_children("SegmentURL")) {
            is_file |= segment.get("media").is_none();
            self.add_attribute_link(segment, "media", bases)?;
            self.add_attribute_link(segment, "index", bases)?;
        }
        for source in SOURCE_URL_ELEMENTS
            .iter()
            .filter_map(|name| addressing.0.iter().find_map(|e| e.find_child(name)))
        {
            is_file |= source.get("sourceURL").is_none();
            self.add_attribute_link(source, "sourceURL", bases)?;
        }
        is_file |= addressing.0.first().is_some_and(|inner| inner.get("indexRange").is_some());
        for base in bases.iter().filter(|_| is_file) {
            let is_directory =
                base.url.as_ref().is_some_and(|url| get_path_and_query(url).ends_with('/'));
            if let Some(element) = base.element.filter(|_| !is_directory) {
                self.editor.charge_work(base.url.as_ref().map_or(0, |url| url.as_str().len()))?;
                self.record_url(extract_raw_text(element), base.url.clone());
            }
        }
        Some(())
    }

    fn add_attribute_link(
        &mut self,
        element: &Element<'a>,
        name: &str,
        bases: &[BaseUrl],
    ) -> Option<()> {
        let Some((raw_text, reference)) = element.get_raw_attribute(name).zip(element.get(name))
        else {
            return Some(());
        };
        self.add_reference((raw_text, LinkSyntax::Xml), reference, bases)
    }

    fn add_reference(
        &mut self,
        raw_reference: RawReference<'a>,
        reference: &str,
        bases: &[BaseUrl],
    ) -> Option<()> {
        for base in bases {
            let url = self.editor.resolve_reference(base.url.as_ref(), reference)?;
            self.record_url(raw_reference, url);
        }
        Some(())
    }

    /// Records `url` as one expansion of the reference `raw_text`.
    fn record_url(&mut self, (raw_text, syntax): RawReference<'a>, url: Option<Url>) {
        let Some(sample_url) = url.filter(|url| self.editor.is_proxied(url)) else {
            self.links_by_address.insert(raw_text.as_ptr(), None);
            return;
        };
        let pattern = build_url_pattern(get_path_and_query(&sample_url));
        let new = || Some(ManifestLink::new(raw_text, syntax, sample_url));
        if let Some(link) = self.links_by_address.entry(raw_text.as_ptr()).or_insert_with(new) {
            link.add_pattern(pattern);
        }
    }
}

impl<'a> AddressingStack<'a> {
    fn filter_by_name(&self, kind: &str) -> impl Iterator<Item = &'a Element<'a>> {
        self.0.iter().copied().filter(move |element| element.name == kind)
    }
}

/// Builds the pattern for `target`; `None` if it contains `PLACEHOLDER_NUMBER` more than once.
fn build_url_pattern(target: &str) -> Option<UrlPattern> {
    match target.split(&PLACEHOLDER_NUMBER.to_string()).collect::<Vec<_>>()[..] {
        [whole] => Some(UrlPattern::exact(whole)),
        [before, after] => Some(UrlPattern::numbered(before, after)),
        _ => None,
    }
}

/// The last text or CDATA node of `element`, without trailing comments.
fn extract_raw_text<'a>(element: &Element<'a>) -> RawReference<'a> {
    let mut text = element.content.trim();
    while let Some((before, _)) = text.strip_suffix("-->").and_then(|text| text.rsplit_once("<!--"))
    {
        text = before.trim_end();
    }
    match text.strip_suffix("]]>").and_then(|text| text.rsplit_once("<![CDATA[")) {
        Some((_, data)) => (data.trim(), LinkSyntax::Plain),
        None => (text, LinkSyntax::Xml),
    }
}
