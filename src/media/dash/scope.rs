//! The state that a representation inherits from its ancestor elements.

use url::Url;

use super::xml::Element;
use crate::media::builder::ManifestBuilder;
use crate::media::{Error, TrackKind, limits};

/// The state at one level of MPD, Period, AdaptationSet and Representation.
#[derive(Clone)]
pub(super) struct MpdScope<'a> {
    /// The base URLs in order of player preference; never empty.
    pub bases: Vec<Url>,
    /// Whether any level had a BaseURL element; if not, `bases` contains only the manifest URL.
    pub has_base: bool,
    pub addressing: AddressingElements<'a>,
    /// The current element and its ancestors, outermost first.
    elements: Vec<&'a Element<'a>>,
    is_trick_play: bool,
}

/// The inherited SegmentBase, SegmentList and SegmentTemplate elements, outermost first.
#[derive(Clone, Default)]
pub(super) struct AddressingElements<'a>(Vec<&'a Element<'a>>);

impl<'a> MpdScope<'a> {
    pub(super) fn from_root_url(url: &Url) -> Self {
        Self {
            bases: vec![url.clone()],
            has_base: false,
            addressing: AddressingElements::default(),
            elements: Vec::new(),
            is_trick_play: false,
        }
    }

    /// Returns the child scope for `element`.
    pub(super) fn enter_element(
        &self,
        element: &'a Element<'a>,
        builder: &mut ManifestBuilder,
    ) -> Result<Self, Error> {
        builder.charge_work(self.bases.iter().map(|base| base.as_str().len()).sum())?;
        let mut scope = self.clone();
        scope.elements.push(element);
        let kinds = ["SegmentBase", "SegmentList", "SegmentTemplate"];
        scope.addressing.0.extend(kinds.into_iter().filter_map(|kind| element.find_child(kind)));
        scope.is_trick_play |= element.find_children("EssentialProperty").any(|property| {
            property.get("schemeIdUri") == Some("http://dashif.org/guidelines/trickmode")
        });

        let mut bases = Vec::new();
        for reference in element.find_children("BaseURL").take(limits::MAX_BASE_URLS) {
            for parent_base in &self.bases {
                let base = builder.resolve_url(parent_base, reference.text())?;
                if bases.len() < limits::MAX_BASE_URLS && !bases.contains(&base) {
                    bases.push(base);
                }
            }
        }
        if !bases.is_empty() {
            scope.bases = bases;
            scope.has_base = true;
        }
        for protection in element.find_children("ContentProtection") {
            record_key_urls(protection, &scope.bases[0], builder);
        }
        Ok(scope)
    }

    /// The cost of reading the inherited elements, for [`ManifestBuilder::charge_work`].
    pub(super) fn estimate_work(&self) -> usize {
        let tags = self.elements.iter().rev().take(2).map(|element| element.tag_bytes);
        tags.chain(self.addressing.0.iter().map(|element| element.tree_bytes)).sum()
    }

    /// Returns the attribute `name` of the Representation, or else of its AdaptationSet.
    pub(super) fn get_attribute(&self, name: &str) -> Option<&'a str> {
        self.elements.iter().rev().take(2).find_map(|element| element.get(name))
    }

    pub(super) fn detect_track(&self) -> TrackKind {
        let mime = self.get_attribute("mimeType").unwrap_or_default();
        let codecs = self.get_attribute("codecs").unwrap_or_default();
        let content_type =
            self.get_attribute("contentType").or(mime.split('/').next()).unwrap_or_default();
        match content_type {
            _ if self.is_trick_play => TrackKind::Image,
            "audio" => TrackKind::Audio,
            "image" => TrackKind::Image,
            "text" => TrackKind::Text,
            _ if mime.contains("ttml") || codecs.starts_with("stpp") || codecs == "wvtt" => {
                TrackKind::Text
            }
            _ => TrackKind::Video,
        }
    }
}

impl<'a> AddressingElements<'a> {
    /// The name of the innermost element that lists segments, if any does.
    fn find_scheme(&self) -> Option<&'a str> {
        // An outer SegmentBase only supplies defaults; an inner one with `indexRange` overrides.
        let decides = |e: &&&Element| e.name != "SegmentBase" || e.get("indexRange").is_some();
        self.0.iter().rev().find(decides).map(|element| element.name)
    }

    /// The innermost element for which `predicate` is true.
    pub(super) fn find_element(
        &self,
        predicate: impl Fn(&Element) -> bool,
    ) -> Option<&'a Element<'a>> {
        let scheme = self.find_scheme();
        let applies = |e: &Element| e.name == "SegmentBase" || Some(e.name) == scheme;
        self.0.iter().rev().copied().find(|element| applies(element) && predicate(element))
    }

    /// The innermost element that specifies segment durations.
    pub(super) fn find_timing_element(&self) -> Option<&'a Element<'a>> {
        self.find_element(|element| {
            element.get("duration").is_some() || element.find_child("SegmentTimeline").is_some()
        })
    }

    pub(super) fn find_element_by_attribute(&self, attribute: &str) -> Option<&'a Element<'a>> {
        self.find_element(|element| element.get(attribute).is_some())
    }

    pub(super) fn get_attribute(&self, attribute: &str) -> Option<&'a str> {
        self.find_element_by_attribute(attribute)?.get(attribute)
    }

    pub(super) fn parse_number(&self, attribute: &str) -> Result<Option<u64>, Error> {
        self.find_element_by_attribute(attribute)
            .map_or(Ok(None), |element| element.parse_number(attribute))
    }

    pub(super) fn find_child(&self, name: &'static str) -> Option<&'a Element<'a>> {
        self.find_element(|element| element.find_child(name).is_some())?.find_child(name)
    }
}

/// Records licence server URLs. Each protection scheme uses its own element or attribute name.
fn record_key_urls(protection: &Element, base: &Url, builder: &mut ManifestBuilder) {
    for child in &protection.children {
        let is_licence =
            ["laurl", "la_url"].iter().any(|name| name.eq_ignore_ascii_case(child.name));
        let text = Some(child.text()).filter(|text| is_licence && !text.is_empty());
        let attributes = ["licenseUrl", "keyUriTemplate"].map(|name| child.get(name));
        for reference in attributes.into_iter().chain([text]).flatten() {
            builder.add_key_url(base, reference);
        }
    }
}
