//! The state shared by all stages of one fill.

use std::sync::Arc;

use super::buffer::Fill;
use super::context::FillContext;
use crate::cache::request::ObjectRequest;
use crate::http::{Head, RangeSpec};

/// The parameters of a fill's upstream request.
pub(in crate::cache) struct FillSpec {
    pub range_spec: RangeSpec,
    /// The head of the stored copy.
    pub stored: Option<Arc<Head>>,
    /// Whether the request is conditional, so that a 304 revalidates `stored`.
    pub revalidate: bool,
}

/// Closes the fill on drop, so that no reader blocks forever if the task exits early.
pub(super) struct FillJob {
    pub context: Arc<FillContext>,
    pub request: Arc<ObjectRequest>,
    pub fill: Arc<Fill>,
    pub spec: FillSpec,
}

impl Drop for FillJob {
    fn drop(&mut self) {
        self.context.fills.remove(self.request.key(), &self.fill);
        self.fill.close();
        self.fill.release_permit();
    }
}
