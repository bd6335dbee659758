//! Patterns in which `*` matches any text and `?` one character.

use super::normalize;

pub(super) struct Glob {
    pattern: Box<[u8]>,
    /// The length of the prefix before the first wildcard.
    literal_prefix_len: usize,
}

impl Glob {
    pub fn new(pattern: &[u8]) -> Self {
        let literal_prefix_len = pattern.iter().take_while(|byte| !b"*?".contains(byte)).count();
        Self { pattern: pattern.into(), literal_prefix_len }
    }

    /// Compiles `pattern`, optionally percent-encoded, for [`Glob::matches_path`].
    pub fn from_path_pattern(pattern: &str) -> Self {
        Self::new(&normalize::normalize_path(pattern))
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.pattern.len()
    }

    /// Whether `path`, from [`normalize::normalize_path`], matches under every origin's parser.
    pub fn matches_path(&self, path: &[u8]) -> bool {
        if !self.matches(path) {
            return false;
        }
        let mut ambiguous_offsets = normalize::find_ambiguous_offsets(path).peekable();
        if ambiguous_offsets.peek().is_some() && normalize::may_have_dot_segment(path) {
            return false;
        }
        // Allow an ambiguous byte only in the literal prefix, or where any suffix would match.
        ambiguous_offsets
            .find(|&offset| offset >= self.literal_prefix_len)
            .is_none_or(|offset| self.pattern.ends_with(b"*") && self.matches(&path[..offset]))
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let (literal, mut pattern) = self.pattern.split_at(self.literal_prefix_len);
        let Some(mut text) = text.strip_prefix(literal) else { return false };
        // Backtrack only to the last `*`: `retry` is the pattern after it and the unmatched text.
        let mut retry = None;
        loop {
            (pattern, text) = match (pattern, text) {
                ([], []) | ([b'*'], _) => return true,
                ([b'*', rest @ ..], _) => *retry.insert((rest, text)),
                ([b'?', rest @ ..], [_, ..]) => (rest, skip_character(text)),
                ([expected, rest @ ..], [actual, more @ ..]) if expected == actual => (rest, more),
                _ => match retry {
                    Some((rest, left @ [_, ..])) => *retry.insert((rest, skip_character(left))),
                    _ => return false,
                },
            };
        }
    }
}

fn skip_character(text: &[u8]) -> &[u8] {
    let width = if text[0] < 0xC0 { 1 } else { text[0].leading_ones() as usize };
    let continuations = text[1..].iter().take(width - 1).take_while(|&&byte| byte >> 6 == 2);
    &text[1 + continuations.count()..]
}
