//! The context shared by the parsers of a route's nested tables.

use std::path::{Path, PathBuf};

use toml::Spanned;

use crate::config::error::ConfigProblem;
use crate::config::file::ConfigEntry;
use crate::config::reader;
use crate::config::variables::EnvVars;

/// The tables' source and environment, for resolving paths and locating errors.
pub(super) struct TableContext<'a> {
    pub entry: &'a ConfigEntry,
    pub variables: &'a EnvVars,
}

impl TableContext<'_> {
    pub fn reject_field<T>(&self, field: &Spanned<T>, message: impl ToString) -> ConfigProblem {
        reader::reject_field(self.entry, field, message.to_string())
    }

    pub fn resolve_path(&self, path: &Path) -> PathBuf {
        self.variables.resolve_path(path, &self.entry.source)
    }
}
