//! Reads config settings from environment variables.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::error::{ConfigProblem, ConfigSource};
use super::file::ConfigEntry;

const PREFIX: &str = "CLOSER_";

/// The non-empty environment variables. Docker Compose passes an unset variable as empty.
pub(crate) struct EnvVars(BTreeMap<String, OsString>);

impl EnvVars {
    pub(super) fn from_process() -> Self {
        let home = std::env::home_dir().map(|home| ("HOME".into(), home.into()));
        let variables = std::env::vars_os().filter_map(|(k, v)| Some((k.into_string().ok()?, v)));
        variables.chain(home).collect()
    }

    pub(super) fn get_path(&self, name: &str) -> Option<PathBuf> {
        self.0.get(name).map(PathBuf::from)
    }

    /// Expands a leading `~` in `path`. If `source` is a file, resolves `path` against its
    /// directory.
    pub(super) fn resolve_path(&self, path: &Path, source: &ConfigSource) -> PathBuf {
        match (path.strip_prefix("~"), self.get_path("HOME"), source) {
            (Ok(rest), Some(home), _) => home.join(rest),
            (.., ConfigSource::File { path: file, .. }) => file.parent().unwrap_or(file).join(path),
            _ => path.to_owned(),
        }
    }

    pub(super) fn get_text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.to_str()
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<(&str, ConfigSource)>, ConfigProblem> {
        let name = to_variable_name(key);
        let Some(value) = self.0.get(&name) else { return Ok(None) };
        let source = ConfigSource::Variable(name);
        match value.to_str() {
            Some(text) => Ok(Some((text, source))),
            None => Err(ConfigProblem::new(key, &source, "the value is not text; set it in UTF-8")),
        }
    }

    pub(super) fn collect_entries(&self, keys: &[&str]) -> Result<Vec<ConfigEntry>, ConfigProblem> {
        let mut entries = Vec::new();
        for &key in keys {
            if let Some((text, source)) = self.get(key)? {
                entries.push(ConfigEntry::from_text(key.into(), text, source));
            }
        }
        Ok(entries)
    }

    /// Warnings for probably misspelled variables. An unknown variable is not an error, because
    /// Kubernetes sets variables such as `CLOSER_PORT` for a Service named `closer`.
    pub(super) fn find_typos(&self, keys: &[&str]) -> Vec<String> {
        let known: Vec<String> = keys.iter().map(|key| to_variable_name(key)).collect();
        let unknown = self.0.keys().filter(|var| var.starts_with(PREFIX) && !known.contains(var));
        let describe_typo = |var: &String| {
            let distances = known.iter().map(|name| (strsim::damerau_levenshtein(var, name), name));
            let (_, name) = distances.min().filter(|(distance, _)| *distance <= 2)?;
            Some(format!("{var} is not a setting and is ignored; did you mean {name}?"))
        };
        unknown.filter_map(describe_typo).collect()
    }
}

impl FromIterator<(String, OsString)> for EnvVars {
    fn from_iter<I: IntoIterator<Item = (String, OsString)>>(pairs: I) -> Self {
        Self(pairs.into_iter().filter(|(_, value)| !value.is_empty()).collect())
    }
}

/// Returns the name of the environment variable for `key`.
pub(super) fn to_variable_name(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "_").to_ascii_uppercase())
}
