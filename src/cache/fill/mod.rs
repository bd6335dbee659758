//! Cache fills. A fill is one response from a sibling or the origin, received by a dedicated task,
//! read by any number of collapsed requests, and stored if the policy admits it.

mod admission;
mod anonymous_probe;
mod body_transfer;
mod buffer;
mod content_sniffer;
mod contention_retry;
mod context;
mod endless_stream;
mod etag_alias;
mod etag_mismatch;
mod fill_head;
mod growing_object;
mod job;
mod media_check;
mod origin_source;
mod page_check;
mod preemption;
mod ranges;
mod registry;
mod restriction;
mod resume;
mod share_check;
mod sibling_source;
mod sink;
mod source;
mod source_list;
mod task;
mod token_scan;

pub(super) use buffer::{Fill, FillRead, FillReader};
pub(super) use context::FillContext;
pub(super) use fill_head::FillHead;
pub(super) use job::FillSpec;
pub(super) use registry::{FillJoinResult, FillRegistry};
pub(super) use task::join_or_start_fill;
