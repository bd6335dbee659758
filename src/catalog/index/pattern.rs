//! A pattern for segment names that differ only in one decimal number.

use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct NamePattern {
    /// A segment name without its number, which is inserted at byte `number_offset`.
    pub text: Arc<str>,
    number_offset: u32,
    /// The minimum digit count; shorter numbers are zero-padded.
    width: u32,
}

impl NamePattern {
    /// Infers the pattern from `one` and `two`, a template's expansions for the numbers 1 and 2.
    pub fn from_template(one: &str, two: &str, width: usize) -> Option<Self> {
        let end = common_prefix_len(one, two) + 1;
        let pattern = Self::from_number_range(one, end.checked_sub(width.max(1))?, end, width)?;
        (pattern.parse_number(one) == Some(1) && pattern.parse_number(two) == Some(2))
            .then_some(pattern)
    }

    /// Infers the pattern from the first number that differs between `name` and `next`.
    pub fn from_adjacent_names(name: &str, next: &str) -> Option<Self> {
        let (before, after) = name.as_bytes().split_at(common_prefix_len(name, next));
        let start = before.len() - before.iter().rev().take_while(|b| b.is_ascii_digit()).count();
        let end = before.len() + after.iter().take_while(|b| b.is_ascii_digit()).count();
        let is_padded = name.get(start..end)?.starts_with('0');
        Self::from_number_range(name, start, end, if is_padded { end - start } else { 0 })
    }

    fn from_number_range(name: &str, start: usize, end: usize, width: usize) -> Option<Self> {
        let text = [name.get(..start)?, name.get(end..)?].concat().into();
        Some(Self { text, number_offset: start.try_into().ok()?, width: width.try_into().ok()? })
    }

    /// Parses the number in `name`; `None` unless [`Self::format_name`] would produce `name`.
    pub fn parse_number(&self, name: &str) -> Option<u64> {
        let (before, after) = self.text.split_at(self.number_offset as usize);
        let digits = name.strip_prefix(before)?.strip_suffix(after)?;
        let width = self.width.max(1) as usize;
        let fits = digits.len() == width || (digits.len() > width && !digits.starts_with('0'));
        digits.parse().ok().filter(|_| fits && !digits.starts_with('+'))
    }

    pub fn format_name(&self, number: u64) -> Arc<str> {
        let ((before, after), width) =
            (self.text.split_at(self.number_offset as usize), self.width as usize);
        format!("{before}{number:0width$}{after}").into()
    }
}

fn common_prefix_len(a: &str, b: &str) -> usize {
    a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count()
}
