//! Parses `[[origins]]`, where each table is a route. See `docs/reference/routes.md`.

mod access;
mod bucket;
mod context;
mod fields;
mod origin;
mod table;

pub(crate) use origin::{
    AuthBackend, AuthConfig, HeaderRule, Origin, PropagationMode, S3Bucket, SendHost,
};
pub(super) use table::{format_origins, read_origins};
