//! A bounded tree of XML elements. Namespaces are ignored and no declared entity is expanded.

use std::borrow::Cow;
use std::str::FromStr;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;
use quick_xml::events::attributes::Attributes;

use crate::media::error::truncate_for_log;
use crate::media::{ByteRange, Error, limits};

/// An XML element. Namespace prefixes are stripped from element and attribute names.
pub(in crate::media) struct Element<'a> {
    pub name: &'a str,
    pub children: Vec<Element<'a>>,
    /// The start tag's size in bytes; `tree_bytes` adds the descendants'. Both are parsing costs.
    pub tag_bytes: usize,
    pub tree_bytes: usize,
    /// The text between the start and end tags, as a slice of the document.
    pub content: &'a str,
    /// Each attribute's name, raw value and unescaped value.
    attributes: Box<[(&'a str, &'a str, Cow<'a, str>)]>,
    text: String,
}

impl<'a> Element<'a> {
    /// Parses `text` and returns its root element.
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        // Strip the byte-order mark, which `Reader` would skip without counting in its offsets.
        let text = text.trim_start_matches('\u{feff}');
        let mut reader = Reader::from_str(text);
        reader.config_mut().allow_dangling_amp = true;
        Self::parse_tree(text, &mut reader).map_err(|error| {
            let consumed = text.bytes().take(reader.buffer_position() as usize);
            error.with_line(consumed.filter(|&byte| byte == b'\n').count() + 1)
        })
    }

    fn parse_tree(text: &'a str, reader: &mut Reader<&'a [u8]>) -> Result<Self, Error> {
        let mut stack: Vec<Self> = Vec::new();
        let mut count = 0;
        loop {
            let before = reader.buffer_position() as usize;
            let event = reader.read_event().map_err(build_xml_error)?;
            let position = reader.buffer_position() as usize;
            if let Event::Start(tag) | Event::Empty(tag) = &event {
                count += 1;
                Error::check_limit("XML elements", count, limits::MAX_XML_ELEMENTS)?;
                if stack.len() == limits::MAX_XML_DEPTH {
                    return Err(Error::TooDeep {
                        what: "XML elements",
                        limit: limits::MAX_XML_DEPTH,
                    });
                }
                // Slice the tag from `text`, not from `event`, so that the tree can borrow it.
                let end = position - if matches!(event, Event::Start(_)) { 1 } else { 2 };
                let content =
                    text.get(end - tag.len()..end).ok_or_else(|| build_xml_error("bad tag"))?;
                let rest = text.get(position..).filter(|_| matches!(event, Event::Start(_)));
                let element = Self::from_tag(content, tag.name().0.len())?;
                stack.push(Self { content: rest.unwrap_or_default(), ..element });
            }
            if let (Event::End(_), Some(element)) = (&event, stack.last_mut()) {
                let length = element.content.len().saturating_sub(text.len() - before);
                element.content = element.content.get(..length).unwrap_or_default();
            }
            match (event, stack.last_mut()) {
                (Event::Empty(_) | Event::End(_), _) => match (stack.pop(), stack.last_mut()) {
                    (Some(mut closed), Some(parent)) => {
                        closed.children.shrink_to_fit();
                        parent.tree_bytes += closed.tree_bytes;
                        parent.children.push(closed);
                    }
                    (root, _) => {
                        return root.ok_or_else(|| build_xml_error("an end tag comes first"));
                    }
                },
                (Event::Text(chunk), Some(element)) if !chunk.trim().is_empty() => {
                    element.text.push_str(&chunk);
                }
                (Event::CData(chunk), Some(element)) => element.text.push_str(&chunk),
                (Event::GeneralRef(name), Some(element)) => {
                    element.text.push_str(&unescape_value(Cow::Owned(format!("&{};", &*name))));
                }
                (Event::Eof, _) => return Err(build_xml_error("the document ends before </MPD>")),
                _ => {}
            }
        }
    }

    fn from_tag(content: &'a str, name_len: usize) -> Result<Self, Error> {
        let mut attributes = Vec::new();
        for attribute in Attributes::new(content, name_len).with_checks(false) {
            Error::check_limit(
                "attributes on one element",
                attributes.len() + 1,
                limits::MAX_XML_ATTRIBUTES,
            )?;
            let attribute = attribute.map_err(build_xml_error)?;
            let raw_value =
                if let Cow::Borrowed(raw_value) = attribute.value { raw_value } else { "" };
            attributes.push((attribute.key.0, raw_value, unescape_value(attribute.value)));
        }
        // Sort unprefixed names first, so that `dvb:weight` does not shadow `weight`.
        attributes.sort_by_key(|(name, ..)| name.contains(':'));
        attributes.iter_mut().for_each(|(name, ..)| *name = strip_namespace(name));
        let name = strip_namespace(content.get(..name_len).unwrap_or(content));
        let tag_bytes = content.len() + "</>".len();
        Ok(Self {
            name,
            tag_bytes,
            tree_bytes: tag_bytes,
            content: "",
            children: Vec::new(),
            attributes: attributes.into(),
            text: String::new(),
        })
    }

    pub fn find_children(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn find_child(&self, name: &'static str) -> Option<&Self> {
        self.find_children(name).next()
    }

    pub fn text(&self) -> &str {
        self.text.trim()
    }

    /// Returns the trimmed value of the attribute `name`, or `None` if it is absent or empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        let (.., value) = self.attributes.iter().find(|(key, ..)| *key == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }

    /// Returns the trimmed raw value of the attribute `name`, as a slice of the document.
    pub fn get_raw_attribute(&self, name: &str) -> Option<&'a str> {
        self.attributes
            .iter()
            .find(|(key, ..)| *key == name)
            .map(|(_, raw_value, _)| raw_value.trim())
    }

    pub fn parse_number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        // Some packagers write `2.0` for an integer, and players accept it.
        let parse_integer = |text: &str| {
            let (integer_part, fraction) = text.split_once('.').unwrap_or((text, ""));
            fraction.bytes().all(|digit| digit == b'0').then(|| integer_part.parse().ok())?
        };
        self.parse_attribute(name, "an integer in range", parse_integer)
    }

    pub fn parse_range(&self, name: &str) -> Result<Option<ByteRange>, Error> {
        self.parse_attribute(name, "a byte range like 0-999", ByteRange::parse)
    }

    pub fn parse_attribute<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let build_error = |text| Error::bad_value(&format!("{}@{name}", self.name), text, expected);
        self.get(name).map(|text| parse(text).ok_or_else(|| build_error(text))).transpose()
    }
}

fn strip_namespace(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

/// Unescapes `value`, or returns it unchanged if it has a bare `&`, as query strings often do.
fn unescape_value(value: Cow<'_, str>) -> Cow<'_, str> {
    match unescape(&value) {
        Ok(Cow::Owned(unescaped)) => Cow::Owned(unescaped),
        _ => value,
    }
}

fn build_xml_error(cause: impl ToString) -> Error {
    Error::malformed(format!(
        "the XML is not well-formed ({})",
        truncate_for_log(&cause.to_string())
    ))
}
