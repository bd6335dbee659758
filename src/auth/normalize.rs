//! Path normalization, and detection of paths that origins parse differently.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

/// The maximum number of percent-decoding passes in the search for a dot segment.
const MAX_DECODE_PASSES: usize = 4;

/// A byte buffer that stores a URL of up to 256 bytes inline, without heap allocation.
pub(super) type UrlBuffer = SmallVec<u8, 256>;

/// Appends `text` percent-decoded, except bytes matching `keep`, whose escapes become upper-case.
///
/// `keep` must match `%`, so that decoding never creates a new escape.
pub(super) fn append_decoded_text(out: &mut UrlBuffer, text: &str, keep: impl Fn(u8) -> bool) {
    const HEX: &[u8; 16] = b"0123456789ABCDEF";
    let mut chunks = text.split('%').map(str::as_bytes);
    out.extend(chunks.next().unwrap_or_default());
    for chunk in chunks {
        let (byte, rest) = parse_hex_byte(chunk).map_or((b'%', chunk), |byte| (byte, &chunk[2..]));
        if keep(byte) {
            out.extend([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
        } else {
            out.push(byte);
        }
        out.extend(rest);
    }
}

/// Parses the first two bytes of `text` as hex digits.
fn parse_hex_byte(text: &[u8]) -> Option<u8> {
    let parse_digit = |at: usize| char::from(*text.get(at)?).to_digit(16);
    Some((parse_digit(0)? << 4 | parse_digit(1)?) as u8)
}

pub(super) fn decode_hex(text: &str) -> Option<Vec<u8>> {
    text.as_bytes().chunks(2).map(parse_hex_byte).collect()
}

/// Parses decimal digits, with no sign.
pub(super) fn parse_decimal_u64(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// Percent-decodes `path`, except the escapes that an origin or a glob pattern may treat as syntax.
pub(super) fn normalize_path(path: &str) -> UrlBuffer {
    let mut normalized = UrlBuffer::new();
    append_decoded_text(&mut normalized, path, |byte| byte == b'*' || is_syntax_byte(byte));
    normalized
}

fn is_syntax_byte(byte: u8) -> bool {
    matches!(byte, b'/' | b'\\' | b';' | b'%' | b'?' | b'#' | 0..=31 | 127)
}

/// The offsets from which origins may parse `path` differently: some merge slashes, treat a
/// backslash as a slash, drop `;parameters`, or decode a slash, a `?` or an escape.
pub(super) fn find_ambiguous_offsets(path: &[u8]) -> impl Iterator<Item = usize> {
    let follows_slash = |at: usize| at > 0 && path[at - 1] == b'/';
    (0..path.len()).filter(move |&at| match path[at] {
        b'/' => follows_slash(at),
        b'.' => follows_slash(at) && !path.get(at + 1).is_some_and(u8::is_ascii_alphanumeric),
        b'%' => parse_hex_byte(&path[at + 1..]).is_none_or(is_syntax_byte),
        byte => is_syntax_byte(byte),
    })
}

/// Whether some origin could find a `.` or `..` segment. If not, every interpretation of `path`
/// shares the prefix before its first [ambiguous offset](find_ambiguous_offsets).
pub(super) fn may_have_dot_segment(path: &[u8]) -> bool {
    let is_dots = |segment: &[u8]| {
        let name = segment.split(|&byte| is_syntax_byte(byte)).next().unwrap_or_default();
        name.contains(&b'.') && name.iter().all(|byte| matches!(byte, b'.' | b' '))
    };
    let mut path = path.to_vec();
    for _ in 0..=MAX_DECODE_PASSES {
        path = match percent_decode(&path).into() {
            Cow::Owned(decoded) => decoded,
            Cow::Borrowed(_) => return path.split(|byte| b"/\\".contains(byte)).any(is_dots),
        };
    }
    true
}
