//! Secret config values: the cluster secret, the admin token and S3 credentials.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use subtle::ConstantTimeEq;

const MAX_SECRET_BYTES: usize = 1024;

/// A printable ASCII secret, valid in a header. Redacted in `Debug`, and compared in constant time.
#[derive(Clone)]
pub(crate) struct Secret(Arc<str>);

/// A [`Secret`] validation error.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("the secret {0}; make one with `openssl rand -hex 32`")]
pub(crate) struct SecretError(String);

impl Secret {
    /// Creates a secret from `text`, with surrounding whitespace trimmed.
    pub fn new(text: &str) -> Result<Self, SecretError> {
        Self::with_max_length(text, MAX_SECRET_BYTES)
    }

    pub(super) fn with_max_length(text: &str, max_length: usize) -> Result<Self, SecretError> {
        let text = text.trim();
        if text.is_empty() {
            return Err(SecretError("is empty".into()));
        }
        if text.len() > max_length {
            return Err(SecretError(format!("is longer than {max_length} characters")));
        }
        if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            let reason = "is sent in a header, so must be one line of printable ASCII";
            return Err(SecretError(reason.into()));
        }
        Ok(Self(text.into()))
    }

    /// Reads the secret from `path`, in any Unicode encoding. Errors include a suggested fix.
    pub fn read(path: &Path) -> Result<Self, String> {
        Self::new(&super::file::read_text(path)?).map_err(|error| error.to_string())
    }

    /// Whether `candidate` equals this secret. Timing reveals only the secret's length.
    pub fn matches(&self, candidate: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(candidate).into()
    }

    /// Returns the plaintext, for use in a header or as a signing key.
    pub fn expose_secret(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(hidden)")
    }
}

#[test]
fn reports_max_length_in_error() {
    let error = Secret::with_max_length("12345", 4).unwrap_err();
    assert!(error.to_string().contains("longer than 4 characters"), "{error}");
}
