//! The errors that the proxy returns instead of an origin response.

use http::StatusCode;

use super::{AuthError, TargetError};

#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq)]
pub(crate) enum Failure {
    #[error(transparent)]
    BadTarget(#[from] TargetError),
    #[error(
        "the request is ambiguous; send one Host, and a body with Content-Length or chunked, not both"
    )]
    Framing,
    #[error("the URL is longer than limits.url_length")]
    UrlTooLong,
    #[error("this is a reverse proxy; it opens no tunnels")]
    Tunnel,
    #[error("no origin is configured for this host and path")]
    NoOrigin,
    #[error(
        "the request has already passed through this node; its origin must not lead back to it"
    )]
    Loop,
    #[error("the node is at limits.fills; try again")]
    FillLimitReached,
    #[error("the object is not stored, and the request allows no other source")]
    NotCached,
    #[error("the origin could not be reached, or gave no valid response")]
    Unreachable,
    #[error("the origin did not answer within limits.origin_timeout")]
    Timeout,
    #[error("the origin returned a range other than the requested one")]
    WrongRange,
    #[error("the request body stalled for longer than limits.client_timeout")]
    ClientTimeout,
    #[error(transparent)]
    TokenRejected(AuthError),
    /// The origin or the authorization service denied the request, with this status.
    #[error("the request's credentials do not allow this")]
    Denied(StatusCode),
    #[error("the request's credentials could not be checked; try again")]
    AuthUnavailable,
    #[error("the origin requires a viewer's credentials; set the route's own in `request_headers`")]
    ViewerCredentialsRequired,
    /// All origin servers sent `Retry-After`; the value is the seconds until the earliest expires.
    #[error("every origin server sent Retry-After; retry in {0} s")]
    OriginBackoff(u32),
    #[error("an S3 route is read-only; use GET or HEAD")]
    ReadOnly,
    #[error("the path names no object, and a bucket is never listed")]
    NoObject,
    #[error("the bucket has no such object, or rejects the route's keys")]
    BucketDenied,
    #[error("the node is at limits.tunnels; try again")]
    TunnelLimitReached,
}

impl Failure {
    pub const LABELS: [&str; 19] = [
        "bad-target",
        "framing",
        "url-too-long",
        "tunnel",
        "no-origin",
        "loop",
        "busy",
        "not-held",
        "origin-unreachable",
        "origin-timeout",
        "origin-wrong-range",
        "client-timeout",
        "refused",
        "check-failed",
        "needs-viewer",
        "origin-resting",
        "read-only",
        "no-object",
        "bucket-refused",
    ];

    /// The failure's label in `Cache-Status`, logs and metrics, and its HTTP status.
    pub fn label_and_status(self) -> (&'static str, StatusCode) {
        let (label, status) = match self {
            Self::BadTarget(_) => (0, StatusCode::BAD_REQUEST),
            Self::Framing => (1, StatusCode::BAD_REQUEST),
            Self::UrlTooLong => (2, StatusCode::URI_TOO_LONG),
            Self::Tunnel => (3, StatusCode::METHOD_NOT_ALLOWED),
            Self::NoOrigin => (4, StatusCode::NOT_FOUND),
            Self::Loop => (5, StatusCode::LOOP_DETECTED),
            Self::FillLimitReached | Self::TunnelLimitReached => {
                (6, StatusCode::SERVICE_UNAVAILABLE)
            }
            Self::NotCached => (7, StatusCode::GATEWAY_TIMEOUT),
            Self::Unreachable => (8, StatusCode::BAD_GATEWAY),
            Self::Timeout => (9, StatusCode::GATEWAY_TIMEOUT),
            Self::WrongRange => (10, StatusCode::BAD_GATEWAY),
            Self::ClientTimeout => (11, StatusCode::REQUEST_TIMEOUT),
            Self::TokenRejected(auth_error) => (12, auth_error.status()),
            Self::Denied(status) => (12, status),
            Self::AuthUnavailable => (13, StatusCode::SERVICE_UNAVAILABLE),
            Self::ViewerCredentialsRequired => (14, StatusCode::FORBIDDEN),
            Self::OriginBackoff(_) => (15, StatusCode::SERVICE_UNAVAILABLE),
            Self::ReadOnly => (16, StatusCode::METHOD_NOT_ALLOWED),
            Self::NoObject => (17, StatusCode::FORBIDDEN),
            Self::BucketDenied => (18, StatusCode::FORBIDDEN),
        };
        (Self::LABELS[label], status)
    }

    /// Whether `label`, one of [`Self::LABELS`], denotes an origin failure.
    pub fn is_origin_failure(label: &str) -> bool {
        label.starts_with("origin-")
    }

    pub fn label(self) -> &'static str {
        self.label_and_status().0
    }

    /// The cause of an authorization failure; `None` for any other failure.
    pub fn auth_failure_label(self) -> Option<&'static str> {
        match self {
            Self::TokenRejected(auth_error) => Some(auth_error.label()),
            Self::Denied(_) => Some("denied"),
            Self::AuthUnavailable => Some(self.label()),
            _ => None,
        }
    }

    pub fn list_auth_failure_labels() -> impl Iterator<Item = &'static str> {
        let others = [Self::Denied(StatusCode::FORBIDDEN), Self::AuthUnavailable];
        AuthError::LABELS.into_iter().chain(others.into_iter().filter_map(Self::auth_failure_label))
    }
}

/// A body transfer error. The connection is aborted so that the viewer detects the truncation.
#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq)]
pub(crate) enum TransferError {
    #[error("the upstream body was truncated")]
    Truncated,
    #[error("the object changed during the transfer")]
    Changed,
}
