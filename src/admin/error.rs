//! The error response of the admin and sibling routes, and task helpers that return it.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;
use tokio::task::JoinError;

/// An error for an API client: `{"error": "…"}`.
pub(super) struct AdminError(StatusCode, String);

impl AdminError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self(status, message.into())
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl From<JoinError> for AdminError {
    fn from(error: JoinError) -> Self {
        match error.is_cancelled() {
            true => Self::new(StatusCode::SERVICE_UNAVAILABLE, "the node is shutting down"),
            false => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "a task failed; see the log"),
        }
    }
}

impl IntoResponse for AdminError {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

/// Runs `work` to completion even if the client disconnects, so that no purge or pin is partial.
pub(super) async fn run_detached_task<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, AdminError> {
    Ok(tokio::spawn(work).await?)
}

/// Runs `work`, such as a scan of all units or titles, on a blocking thread.
pub(super) async fn run_blocking_task<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, AdminError> {
    Ok(tokio::task::spawn_blocking(work).await?)
}
