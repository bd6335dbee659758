//! The implementations of `closer simulate`, `closer demo` and `closer doctor`.

pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod simulate;
