//! Searches a text for a token value, in any escaping.
//!
//! Escaping changes punctuation but not letters and digits, so only those are matched. A false
//! positive only prevents one response from being shared.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::encodings;

/// The minimum number of alphanumeric characters for which a coincidental match is negligible.
const MIN_DISTINCTIVE_CHARS: usize = 8;
/// The maximum length of a matched alphanumeric run; a longer run is truncated.
const MAX_RUN_CHARS: usize = 32;
/// The number of alphanumeric runs that are matched for a token value with only short runs.
const MAX_RUNS: usize = 4;
/// The maximum length in bytes of the escaped punctuation between two alphanumeric runs.
const MAX_GAP_BYTES: usize = 24;

/// The lower-case alphanumeric runs that identify one encoding of a value.
pub(super) struct TokenMatcher {
    runs: Vec<String>,
    is_distinctive: bool,
}

impl TokenMatcher {
    /// Builds matchers for the plain, base64 and hexadecimal encodings of `value`.
    pub fn build_matchers(value: &str) -> Vec<Self> {
        let decoded = encodings::decode_form_value(value);
        let mut matchers = vec![Self::from_value(&decoded)];
        if decoded.len() >= MIN_DISTINCTIVE_CHARS {
            // Base64 encodes 3-byte groups, so `value` has three possible alignments.
            let encode_aligned = |skipped: usize| {
                let bytes = &decoded.as_bytes()[skipped..];
                STANDARD_NO_PAD.encode(&bytes[..bytes.len() / 3 * 3])
            };
            let hexadecimal = decoded.bytes().map(|byte| format!("{byte:02x}")).collect();
            let forms = (0..3).map(encode_aligned).chain([hexadecimal]);
            matchers.extend(
                forms.map(|form: String| Self::from_value(&form)).filter(Self::is_distinctive),
            );
        }
        matchers
    }

    fn from_value(value: &str) -> Self {
        let value = value.to_ascii_lowercase();
        let runs = value.split(|c: char| !c.is_ascii_alphanumeric()).filter(|run| !run.is_empty());
        let runs: Vec<_> = match runs.clone().max_by_key(|run| run.len()) {
            Some(run) if run.len() >= MIN_DISTINCTIVE_CHARS => {
                vec![run[..run.len().min(MAX_RUN_CHARS)].to_owned()]
            }
            _ => runs.take(MAX_RUNS).map(str::to_owned).collect(),
        };
        Self {
            is_distinctive: runs.iter().map(String::len).sum::<usize>() >= MIN_DISTINCTIVE_CHARS,
            runs,
        }
    }

    /// Whether the value is long enough that a match proves reflection; `1` matches any playlist.
    pub fn is_distinctive(&self) -> bool {
        self.is_distinctive
    }

    /// Whether the lowercase `text` contains the value; always true if it has no alphanumerics.
    pub fn is_match(&self, text: &str) -> bool {
        let Some((first, rest)) = self.runs.split_first() else { return true };
        text.match_indices(first.as_str()).any(|(at, _)| {
            let (before, after) = (&text.as_bytes()[..at], &text.as_bytes()[at + first.len()..]);
            (self.is_distinctive || ends_at_word_boundary(before))
                && self.matches_remaining_runs(rest, after)
        })
    }

    fn matches_remaining_runs(&self, runs: &[String], text: &[u8]) -> bool {
        let is_at_boundary = !text.first().is_some_and(u8::is_ascii_alphanumeric);
        let Some((next, rest)) = runs.split_first() else {
            return self.is_distinctive || is_at_boundary;
        };
        is_at_boundary
            && (1..=MAX_GAP_BYTES.min(text.len())).any(|gap| {
                let after = text[gap..].strip_prefix(next.as_bytes());
                after.is_some_and(|after| self.matches_remaining_runs(rest, after))
            })
    }
}

fn ends_at_word_boundary(text: &[u8]) -> bool {
    matches!(text, [.., b'%', _, _]) || !text.last().is_some_and(u8::is_ascii_alphanumeric)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contains_value(value: &str, text: &str) -> bool {
        TokenMatcher::build_matchers(value)
            .iter()
            .any(|matcher| matcher.is_match(&text.to_ascii_lowercase()))
    }

    #[test]
    fn matches_value_in_escaped_base64_and_hex_encodings() {
        for text in ["/ab+cd/ef/", "x=ab%2Bcd%2fef", "ab%252Bcd%252Fef", r"AB&#43;CD\/EF"] {
            assert!(contains_value("ab%2Bcd%2Fef", text), "{text}");
        }
        for prefix in ["", "a", "ab"] {
            let text = STANDARD_NO_PAD.encode(format!("{prefix}opensesame1234 and more"));
            assert!(contains_value("opensesame1234", &text), "{text}");
        }
        assert!(contains_value("sesame12", "736573616D653132"));
    }

    #[test]
    fn matches_short_value_only_at_word_boundaries() {
        assert!(contains_value("e", "/e/1.ts") && contains_value("e", "%2Fe%2F1.ts"));
        assert!(!contains_value("e", "segment.ts"));
    }
}
