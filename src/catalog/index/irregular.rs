//! Segments whose names or ranges follow no pattern, and so are stored individually.

use std::sync::Arc;
use std::time::Duration;

use crate::catalog::FULL_SPAN;
use crate::http::Span;

/// A segment whose URL has been mapped to an object name.
pub(super) struct NamedSegment {
    pub name: Arc<str>,
    pub object_span: Span,
    pub duration: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct IrregularSegments {
    /// The common prefix of all names, followed by the suffix of each.
    pub text: Box<str>,
    /// The offset in `text` of each name suffix, followed by the end offset of the last suffix.
    bounds: Box<[u32]>,
    /// The byte range of each segment; empty if every segment is a whole file.
    spans: Box<[Span]>,
    /// The segment indexes, sorted by name and then by first byte.
    sorted_indexes: Box<[u32]>,
}

impl IrregularSegments {
    /// Stores the non-empty `segments`. The manifest size limits keep `text` far below 4 GiB.
    pub fn new(segments: &[NamedSegment]) -> Self {
        let mut prefix = &*segments[0].name;
        for segment in segments {
            let common_chars = prefix.chars().zip(segment.name.chars()).take_while(|(a, b)| a == b);
            prefix = &prefix[..common_chars.map(|(c, _)| c.len_utf8()).sum()];
        }
        let (mut text, mut bounds) = (prefix.to_owned(), vec![prefix.len() as u32]);
        for segment in segments {
            text.push_str(&segment.name[prefix.len()..]);
            bounds.push(text.len() as u32);
        }
        let has_ranges = segments.iter().any(|segment| segment.object_span != FULL_SPAN);
        let spans =
            segments.iter().filter(|_| has_ranges).map(|segment| segment.object_span.clone());
        let mut sorted_indexes: Box<[u32]> = (0..segments.len() as u32).collect();
        sorted_indexes.sort_by_key(|&at| {
            (&segments[at as usize].name, segments[at as usize].object_span.start)
        });
        Self { text: text.into(), bounds: bounds.into(), spans: spans.collect(), sorted_indexes }
    }

    pub fn find(&self, name: &str, offset: u64) -> Option<u32> {
        let rest = name.strip_prefix(self.common_prefix())?;
        let is_before = |&at: &u32| (self.get_suffix(at), self.get_span(at).end) <= (rest, offset);
        let at = *self.sorted_indexes.get(self.sorted_indexes.partition_point(is_before))?;
        (self.get_suffix(at) == rest && self.get_span(at).contains(&offset)).then_some(at)
    }

    pub fn format_name(&self, at: u32) -> String {
        [self.common_prefix(), self.get_suffix(at)].concat()
    }

    pub fn get_span(&self, at: u32) -> Span {
        self.spans.get(at as usize).cloned().unwrap_or(FULL_SPAN)
    }

    pub fn estimate_memory(&self) -> usize {
        size_of::<Self>()
            + self.text.len()
            + 8 * self.sorted_indexes.len()
            + size_of_val(&*self.spans)
    }

    fn common_prefix(&self) -> &str {
        &self.text[..self.bounds[0] as usize]
    }

    fn get_suffix(&self, at: u32) -> &str {
        &self.text[self.bounds[at as usize] as usize..self.bounds[at as usize + 1] as usize]
    }
}
