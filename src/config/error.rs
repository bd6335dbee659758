//! Configuration errors, and the source of each invalid value.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

/// Problems beyond this count are not printed, since the first error usually causes them.
const MAX_LISTED_PROBLEMS: usize = 10;

/// Every problem found in the settings; never empty.
#[derive(Debug, thiserror::Error)]
pub(crate) struct Error {
    pub problems: Vec<ConfigProblem>,
}

#[derive(Clone, Debug)]
pub(crate) struct ConfigProblem {
    pub key: Option<String>,
    pub source: ConfigSource,
    /// The error message: the cause, a semicolon, and the suggested fix.
    pub message: String,
}

/// The source of a config value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ConfigSource {
    Default,
    File { path: PathBuf, line: Option<usize> },
    Variable(String),
    Flag(String),
}

impl ConfigSource {
    /// A source with higher precedence overrides one with lower.
    pub(super) fn precedence(&self) -> u8 {
        match self {
            Self::Default => 0,
            Self::File { .. } => 1,
            Self::Variable(_) => 2,
            Self::Flag(_) => 3,
        }
    }
}

impl ConfigProblem {
    pub(super) fn new(key: &str, source: &ConfigSource, message: impl ToString) -> Self {
        Self { key: Some(key.to_owned()), source: source.clone(), message: message.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [problem] = &self.problems[..] {
            return problem.fmt(f);
        }
        write!(f, "the settings have {} problems:", self.problems.len())?;
        for problem in self.problems.iter().take(MAX_LISTED_PROBLEMS) {
            write!(f, "\n  {problem}")?;
        }
        if self.problems.len() > MAX_LISTED_PROBLEMS {
            write!(f, "\n  and {} more", self.problems.len() - MAX_LISTED_PROBLEMS)?;
        }
        Ok(())
    }
}

impl fmt::Display for ConfigProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, source, message } = self;
        match (key, source) {
            (None, _) => write!(f, "{source}: {message}"),
            (Some(key), ConfigSource::Default) => write!(f, "{key}: {message}"),
            (Some(key), _) => write!(f, "{} ({source}): {message}", key.escape_debug()),
        }
    }
}

impl fmt::Display for ConfigSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("default"),
            Self::File { path, line: None } => path.display().fmt(f),
            Self::File { path, line: Some(line) } => write!(f, "{}, line {line}", path.display()),
            Self::Variable(name) | Self::Flag(name) => f.write_str(name),
        }
    }
}

/// The problems found during loading, and the sources that locate them.
#[derive(Default)]
pub(super) struct Diagnostics {
    /// The most recent source of each key that has been set.
    sources: HashMap<String, ConfigSource>,
    problems: Vec<ConfigProblem>,
}

impl Diagnostics {
    /// Returns the previous source of `key`.
    pub fn record_source(&mut self, key: &str, source: ConfigSource) -> Option<ConfigSource> {
        self.sources.insert(key.to_owned(), source)
    }

    pub fn is_set(&self, key: &str) -> bool {
        self.sources.contains_key(key)
    }

    pub fn get_source(&self, key: &str) -> &ConfigSource {
        self.sources.get(key).unwrap_or(&ConfigSource::Default)
    }

    pub fn add_problem(&mut self, problem: ConfigProblem) {
        self.problems.push(problem);
    }

    pub fn reject_key(&mut self, key: &str, message: impl ToString) {
        self.problems.push(ConfigProblem::new(key, self.get_source(key), message));
    }

    pub fn fail_on_problems(&mut self) -> Result<(), Error> {
        match std::mem::take(&mut self.problems) {
            problems if problems.is_empty() => Ok(()),
            problems => Err(Error { problems }),
        }
    }
}
