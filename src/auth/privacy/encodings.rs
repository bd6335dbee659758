//! The encodings with which origins reflect a query argument's value in a response body.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// Every character except the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The known value encodings. Indexes into this array are persisted, so only append entries.
const ENCODINGS: [(InputForm, OutputEscaping); 9] = [
    (InputForm::AsSent, OutputEscaping::Plain),
    (InputForm::AsSent, OutputEscaping::Xml),
    (InputForm::AsSent, OutputEscaping::Nested),
    (InputForm::Decoded, OutputEscaping::Plain),
    (InputForm::Decoded, OutputEscaping::Xml),
    (InputForm::Decoded, OutputEscaping::Nested),
    (InputForm::Reencoded, OutputEscaping::Plain),
    (InputForm::Reencoded, OutputEscaping::Xml),
    (InputForm::Reencoded, OutputEscaping::Nested),
];

#[derive(Clone, Copy)]
enum InputForm {
    AsSent,
    Decoded,
    Reencoded,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OutputEscaping {
    Plain,
    Xml,
    /// Percent-encoded, for a URL nested in a query argument.
    Nested,
}

/// Returns each encoding's bit and encoded `value`. `nested` means that `=` was percent-encoded.
pub(super) fn list_encodings(value: &str, nested: bool) -> Vec<(u16, String)> {
    let indexed = ENCODINGS.into_iter().zip(0..);
    indexed
        .filter(|((_, escaping), _)| (*escaping == OutputEscaping::Nested) == nested)
        .map(|(encoding, index)| (1 << index, encode_value(value, encoding)))
        .collect()
}

/// Encodes `value`, or returns `None` if the encodings in `encoding_mask` give different results.
///
/// An alphanumeric value is identical in every encoding, so it does not reveal how the origin would
/// encode a value that needs escaping.
pub(super) fn try_encode_value(value: &str, encoding_mask: u16) -> Option<String> {
    let candidates =
        ENCODINGS.into_iter().zip(0..).filter(|(_, index)| encoding_mask >> index & 1 == 1);
    let mut results = candidates.map(|(encoding, _)| encode_value(value, encoding));
    let first = results.next()?;
    results.all(|other| other == first).then_some(first)
}

/// Decodes `value` as `application/x-www-form-urlencoded`.
pub(super) fn decode_form_value(value: &str) -> String {
    percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned()
}

fn encode_value(value: &str, (input_form, escaping): (InputForm, OutputEscaping)) -> String {
    let percent_encode = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
    let value = match input_form {
        InputForm::AsSent => value.to_owned(),
        InputForm::Decoded => decode_form_value(value),
        InputForm::Reencoded => percent_encode(&decode_form_value(value)),
    };
    match escaping {
        OutputEscaping::Plain => value,
        OutputEscaping::Xml => quick_xml::escape::escape(value).into_owned(),
        OutputEscaping::Nested => percent_encode(&value),
    }
}
