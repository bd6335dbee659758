//! The reasons for which token verification fails.

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AuthError {
    #[error("this needs a token, and the request has none")]
    Missing,
    #[error("the token is malformed")]
    Malformed,
    #[error("the token, its pattern or the URL is too large to check")]
    TooLarge,
    #[error("the token's signature is not valid for this request")]
    BadSignature,
    #[error("the token has expired")]
    Expired,
    /// Used by `secure_link`, which returns 410 for an expired link and 403 for an invalid one.
    #[error("the link has expired")]
    LinkExpired,
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token is for another URL")]
    UrlMismatch,
    #[error("the token is for another client address")]
    AddressMismatch,
    #[error("the token is for another audience, or from another issuer")]
    AudienceOrIssuerMismatch,
    #[error("the token has a condition that cannot be checked here")]
    Unsupported,
}

impl AuthError {
    /// Every value of [`AuthError::label`].
    pub const LABELS: [&str; 10] = [
        "missing",
        "malformed",
        "too-large",
        "bad-signature",
        "expired",
        "not-yet-valid",
        "other-resource",
        "other-address",
        "other-party",
        "unsupported",
    ];

    /// Returns the error's label for metrics and logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Malformed => "malformed",
            Self::TooLarge => "too-large",
            Self::BadSignature => "bad-signature",
            Self::Expired | Self::LinkExpired => "expired",
            Self::NotYetValid => "not-yet-valid",
            Self::UrlMismatch => "other-resource",
            Self::AddressMismatch => "other-address",
            Self::AudienceOrIssuerMismatch => "other-party",
            Self::Unsupported => "unsupported",
        }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::Missing => StatusCode::UNAUTHORIZED,
            Self::LinkExpired => StatusCode::GONE,
            _ => StatusCode::FORBIDDEN,
        }
    }
}
