//! Applies the sources over the defaults, then finalizes the builder.

use std::path::{Path, PathBuf};

use super::builder::ConfigBuilder;
use super::error::{ConfigProblem, ConfigSource, Diagnostics, Error};
use super::field::{ConfigField, DisplayValue};
use super::file::{self, ConfigEntry, ConfigValue};
use super::keys::{self, KEYS, SECRET_KEYS};
use super::variables::{self, EnvVars};
use super::{Config, Secret, routes, tables, warnings};

/// The inputs to config loading: flags, environment variables and the config file path.
pub(crate) struct ConfigInputs {
    /// Each flag's name without its dashes, and its value.
    pub flags: Vec<(&'static str, String)>,
    pub variables: EnvVars,
    /// The config file. If `None`, `CLOSER_CONFIG` is used.
    pub file: Option<PathBuf>,
}

impl ConfigInputs {
    /// Combines `flags` and `file` with the environment of this process.
    pub fn new(flags: Vec<(&'static str, String)>, file: Option<PathBuf>) -> Self {
        Self { flags, variables: EnvVars::from_process(), file }
    }
}

/// Validated settings, and the source of each.
#[derive(Debug)]
pub(crate) struct LoadedConfig {
    pub config: Config,
    pub settings: Vec<ResolvedSetting>,
    /// Warnings about settings that are valid but probably unintended.
    pub warnings: Vec<String>,
    /// Whether `data_dir` has a random name, so that no later run can reuse it.
    pub data_dir_is_temporary: bool,
}

/// The effective value of a config key.
#[derive(Debug)]
pub(crate) struct ResolvedSetting {
    pub key: &'static str,
    pub value: DisplayValue,
    pub source: ConfigSource,
}

/// Loads and validates the settings. Reads the referenced files, and writes no file.
pub(crate) fn load_settings(inputs: &ConfigInputs) -> Result<LoadedConfig, Error> {
    let to_error = |problem| Error { problems: vec![problem] };
    let variables = &inputs.variables;
    let file = inputs.file.clone().or_else(|| variables.get_path("CLOSER_CONFIG"));
    let mut entries =
        file.as_deref().map_or(Ok(Vec::new()), file::read_entries).map_err(to_error)?;
    let key_names = keys::list_key_names();
    entries.extend(
        variables.collect_entries(&[&key_names[..], &["peer"]].concat()).map_err(to_error)?,
    );
    entries.extend(inputs.flags.iter().map(|(name, text)| {
        let source = ConfigSource::Flag(format!("--{name}"));
        ConfigEntry::from_text(name.replace('-', "_"), text, source)
    }));

    let mut loader = ConfigLoader {
        variables,
        builder: ConfigBuilder::new(),
        diagnostics: Diagnostics::default(),
    };
    entries.into_iter().for_each(|entry| loader.apply_entry(entry));
    // A rejected value would cause spurious errors in the keys that depend on it.
    loader.diagnostics.fail_on_problems()?;
    let data_dir_is_temporary = loader.builder.finalize(variables, &mut loader.diagnostics);
    loader.diagnostics.fail_on_problems()?;

    let settings = loader.collect_settings();
    let typos = variables.find_typos(&[&key_names[..], &SECRET_KEYS, &["peer", "config"]].concat());
    let warnings = [typos, warnings::collect_warnings(&loader.builder.config)].concat();
    Ok(LoadedConfig { config: loader.builder.config, settings, warnings, data_dir_is_temporary })
}

struct ConfigLoader<'a> {
    variables: &'a EnvVars,
    builder: ConfigBuilder,
    diagnostics: Diagnostics,
}

impl ConfigLoader<'_> {
    fn apply_entry(&mut self, entry: ConfigEntry) {
        let key = keys::canonicalize_key(&entry.key);
        let result = match (key, &entry.value) {
            ("origins", _) => routes::read_origins(&entry, self.variables)
                .map(|list| self.builder.config.origins = list),
            ("units", _) => {
                tables::read_unit_rules(&entry).map(|list| self.builder.config.units = list)
            }
            (_, ConfigValue::Table(entries, _)) if !keys::list_key_names().contains(&key) => {
                for inner in entries {
                    let key = format!("{key}.{}", inner.key);
                    self.apply_entry(ConfigEntry { key, ..inner.clone() });
                }
                return;
            }
            _ => self
                .set_key(key, &entry)
                .map_err(|text| ConfigProblem::new(key, &entry.source, text)),
        };
        if let Err(problem) = result {
            self.diagnostics.add_problem(problem);
        }
        let previous = self.diagnostics.record_source(key, entry.source.clone());
        if let Some(previous) =
            previous.filter(|previous| previous.precedence() == entry.source.precedence())
        {
            let message = format!("it is also set at {previous}; keep one of the two");
            self.diagnostics.reject_key(key, message);
        }
    }

    fn set_key(&mut self, key: &str, entry: &ConfigEntry) -> Result<(), String> {
        if let Some(secret) = SECRET_KEYS.iter().find(|secret| key.ends_with(*secret)) {
            return Err(format!(
                "a secret does not belong in this file, which gets copied and shared; \
                 set {}, or name a file that holds it in `{secret}_file`",
                variables::to_variable_name(secret)
            ));
        }
        let spec = KEYS.iter().find(|spec| spec.name == key);
        let Some(slot) = spec.and_then(|spec| spec.field(&mut self.builder)) else {
            let known: Vec<_> = KEYS.iter().map(|spec| spec.name).collect();
            let inner = known.iter().find_map(|name| name.strip_prefix(key)?.strip_prefix('.'));
            return Err(match inner {
                Some(inner) => format!("this is a table; write [{key}], with `{inner}` under it"),
                None => keys::describe_unknown_key(key, &known),
            });
        };
        let ConfigField::Path(field) = slot else { return slot.set(&entry.value) };
        ConfigField::Path(field).set(&entry.value)?;
        let is_stdout = key == "access_log" && field.as_deref() == Some(Path::new("-"));
        if !is_stdout {
            *field = field.take().map(|path| self.variables.resolve_path(&path, &entry.source));
        }
        Ok(())
    }

    fn collect_settings(&mut self) -> Vec<ResolvedSetting> {
        let values = KEYS
            .iter()
            .filter_map(|key| Some((key.name, key.field(&mut self.builder)?.to_display_value())));
        let mut display_values: Vec<_> = values.collect();
        let config = &self.builder.config;
        let redact_secret =
            |secret: &Option<Secret>| DisplayValue::from_option(secret.as_ref().map(|_| "set"));
        display_values.extend([
            ("origins", routes::format_origins(&config.origins)),
            ("units", tables::format_unit_rules(&config.units)),
            ("cluster_secret", redact_secret(&config.cluster_secret)),
            ("admin_token", redact_secret(&config.admin_token)),
        ]);
        let source = |key| self.diagnostics.get_source(key).clone();
        let setting = |(key, value)| ResolvedSetting { key, value, source: source(key) };
        display_values.into_iter().map(setting).collect()
    }
}
