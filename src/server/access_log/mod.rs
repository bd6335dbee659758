//! The access log and its two formats, and the records for `closer tail`.

mod combined;
mod detailed;
mod entry;
mod file;
mod request_head;

pub(crate) use detailed::LogContext;
pub(super) use entry::AccessLogEntry;
pub(crate) use file::AccessLog;
pub(super) use request_head::RequestHead;
