//! Decodes a manifest, collects span replacements, and applies them to its original bytes.

use std::borrow::Cow;
use std::iter::repeat_n;
use std::ops::Range;

use encoding_rs::{UTF_8, UTF_16LE};

use crate::media::{encoding, limits};
use crate::util::text;

const MAX_OUTPUT_BYTES: usize = 2 * limits::MAX_MANIFEST_BYTES;

/// The text of a manifest, and its pending replacements. Spans are byte offsets in the text.
pub(super) struct ManifestEditor<'a> {
    text: &'a str,
    /// `text`, with the original values of the bytes that are invalid UTF-8.
    pub bytes: &'a [u8],
    has_invalid_utf16: bool,
    replacements: Vec<(Range<usize>, String)>,
    output_len: usize,
}

/// Applies to `manifest` the replacements that `collect_replacements` makes, unless it fails.
pub(super) fn edit_manifest(
    manifest: &[u8],
    collect_replacements: impl FnOnce(&mut ManifestEditor) -> Option<()>,
) -> Option<Vec<u8>> {
    let source = encoding::inflate_body(manifest).ok()?;
    let (encoding, bom_len) = text::detect_encoding(&source);
    let (body, is_utf8) = (&source[bom_len..], encoding == UTF_8);
    let (text, has_invalid_utf16) = match is_utf8 {
        true => (mask_invalid_utf8(body), false),
        false => encoding.decode_without_bom_handling(body),
    };
    let mut editor = ManifestEditor {
        text: &text,
        bytes: if is_utf8 { body } else { text.as_bytes() },
        has_invalid_utf16,
        replacements: Vec::new(),
        output_len: text.len(),
    };
    collect_replacements(&mut editor)?;
    if editor.replacements.is_empty() {
        return None;
    }
    editor.replacements.sort_by_key(|(span, _)| span.start);

    let encode_unit = if encoding == UTF_16LE { u16::to_le_bytes } else { u16::to_be_bytes };
    let encoded_len =
        |text: &str| if is_utf8 { text.len() } else { 2 * text.encode_utf16().count() };
    let mut output = Vec::with_capacity(bom_len + editor.output_len);
    output.extend_from_slice(&source[..bom_len]);
    let (mut rest, mut offset) = (body, 0);
    for (span, replacement) in editor.replacements {
        output.extend_from_slice(rest.split_off(..encoded_len(text.get(offset..span.start)?))?);
        match is_utf8 {
            true => output.extend_from_slice(replacement.as_bytes()),
            false => output.extend(replacement.encode_utf16().flat_map(encode_unit)),
        }
        offset = span.end;
        // A trailing odd byte of UTF-16 decodes to a whole character.
        rest = rest.get(encoded_len(text.get(span)?)..).unwrap_or_default();
    }
    output.extend_from_slice(rest);
    Some(output)
}

impl<'a> ManifestEditor<'a> {
    /// Returns the decoded text, or `None` for invalid UTF-16, whose URLs may decode incorrectly.
    pub fn text(&self) -> Option<&'a str> {
        (!self.has_invalid_utf16).then_some(self.text)
    }

    /// The text in ASCII, at the same offsets. All syntax is ASCII, so this suffices to find
    /// elements and lines in any manifest.
    pub fn to_ascii_text(&self) -> String {
        let to_ascii = |character: char| match character {
            '\0' | '\u{feff}' => ' ',
            _ if character.is_ascii() => character,
            _ if character.is_whitespace() => ' ',
            _ => '_',
        };
        self.text.chars().flat_map(|c| repeat_n(to_ascii(c), c.len_utf8())).collect()
    }

    /// The offset of `slice`, which must be a part of [`Self::text`].
    pub fn get_offset(&self, slice: &str) -> usize {
        slice.as_ptr().addr() - self.text.as_ptr().addr()
    }

    /// Replaces `span`, which must overlap no earlier span; `None` above `MAX_OUTPUT_BYTES`.
    pub fn replace_span(&mut self, span: Range<usize>, replacement: String) -> Option<()> {
        self.output_len = self.output_len + replacement.len() - span.len();
        self.replacements.push((span, replacement));
        (self.output_len <= MAX_OUTPUT_BYTES).then_some(())
    }
}

/// Decodes each invalid UTF-8 byte as `_`, so offsets match. Comments often use a legacy code page.
fn mask_invalid_utf8(bytes: &[u8]) -> Cow<'_, str> {
    let repaired = || {
        let chunks = bytes.utf8_chunks();
        chunks.flat_map(|chunk| [chunk.valid(), &"___"[..chunk.invalid().len()]]).collect()
    };
    str::from_utf8(bytes).map_or_else(|_| Cow::Owned(repaired()), Cow::Borrowed)
}
