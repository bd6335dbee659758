//! The settings from which a verifier is built.

/// A format of signed tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TokenScheme {
    Jwt,
    Akamai,
    Cloudfront,
    SecureLink,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct KeyFile {
    /// The file name without its extension, which a token may use as a key id.
    pub stem: String,
    pub text: String,
}

/// The settings of a route's `auth` table. Each scheme rejects those that it does not use.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct AuthOptions {
    /// The token's argument, cookie or header name, replacing the scheme's default names.
    pub name: Option<String>,
    /// `secure_link`: the name of the expiry argument.
    pub expires_name: Option<String>,
    /// `secure_link`: the signed text template, in the syntax of nginx's `secure_link_md5`.
    pub signed_text: Option<String>,
    /// `akamai`: the salt appended to the signed text.
    pub salt: Option<String>,
    /// `akamai`: `sha256`, `sha1` or `md5`.
    pub algorithm: Option<String>,
    /// `jwt`: the value that `aud` must contain.
    pub audience: Option<String>,
    /// `jwt`: the required value of `iss`.
    pub issuer: Option<String>,
}

/// An invalid setting. `message` gives the cause and the fix, and never includes key material.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("auth.{key}: {message}")]
pub(crate) struct AuthSettingError {
    pub key: &'static str,
    pub message: String,
}

impl AuthSettingError {
    pub fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into() }
    }
}
