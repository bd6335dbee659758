//! A node's settings. Precedence, highest first: flags, `CLOSER_*` variables, TOML file, defaults.
//!
//! [`load_settings`] returns a validated [`Config`]. `keys` defines every key, and
//! `docs/reference/configuration.md` documents them.

mod builder;
mod capacity;
mod endpoint;
mod error;
mod field;
mod file;
mod fix;
mod keys;
mod load;
pub(crate) mod pem;
mod reader;
mod reload;
mod routes;
mod secret;
mod settings;
mod shared;
mod tables;
pub(crate) mod trust;
mod validation;
mod variables;
mod warnings;

#[cfg(test)]
mod tests;

pub(crate) use endpoint::{Endpoint, EndpointError, is_loopback};
pub(crate) use error::{ConfigProblem, Error};
pub(crate) use fix::ConfigFix;
pub(crate) use load::{ConfigInputs, LoadedConfig, load_settings};
pub(crate) use routes::{
    AuthBackend, AuthConfig, HeaderRule, Origin, PropagationMode, S3Bucket, SendHost,
};
pub(crate) use secret::{Secret, SecretError};
pub(crate) use settings::{
    Config, CorsConfig, DefaultTtls, Limits, LogFormat, PolicyPreset, TlsConfig, UnitRule,
};
