//! The builder that accumulates settings during loading.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::capacity::CapacitySpec;
use super::error::{ConfigProblem, ConfigSource, Diagnostics};
use super::field::MAX_ITEMS;
use super::settings::DEFAULT_CAPACITY_BYTES;
use super::variables::EnvVars;
use super::{Config, CorsConfig, Endpoint, Origin, Secret, TlsConfig, pem, validation};
use crate::util::quantity::format_exact_size;

/// A partial [`Config`]. The other fields are merged into `config` after all sources are read.
pub(super) struct ConfigBuilder {
    pub config: Config,
    pub origin: Option<Endpoint>,
    pub capacity: CapacitySpec,
    pub data_dir: Option<PathBuf>,
    pub cluster_secret_file: Option<PathBuf>,
    pub admin_token_file: Option<PathBuf>,
    pub cors: CorsConfig,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_viewers: bool,
    pub tls_admin: bool,
}

impl ConfigBuilder {
    pub fn new() -> Self {
        let max_age = Duration::from_mins(10);
        Self {
            config: Config::with_defaults(),
            origin: None,
            capacity: CapacitySpec::Bytes(DEFAULT_CAPACITY_BYTES),
            data_dir: None,
            cluster_secret_file: None,
            admin_token_file: None,
            cors: CorsConfig { allow_origins: Vec::new(), allow_credentials: false, max_age },
            tls_cert: None,
            tls_key: None,
            tls_viewers: true,
            tls_admin: true,
        }
    }

    /// Completes and validates `config`. Returns whether its `data_dir` is temporary.
    pub fn finalize(&mut self, variables: &EnvVars, diagnostics: &mut Diagnostics) -> bool {
        self.merge_origins(diagnostics);
        self.read_secrets(variables, diagnostics);
        validation::check_listeners(&self.config, diagnostics);
        validation::check_access_log(&self.config, diagnostics);
        validation::check_delays(&self.config, diagnostics);
        self.resolve_cors(diagnostics);
        self.resolve_tls(diagnostics);
        validation::check_plain_http(&self.config, diagnostics);
        let is_temporary = self.choose_data_dir(variables, diagnostics);
        self.resolve_capacity(diagnostics);
        self.config.limits.derive_defaults(self.config.capacity, |key| diagnostics.is_set(key));
        is_temporary
    }

    fn read_secrets(&mut self, variables: &EnvVars, diagnostics: &mut Diagnostics) {
        let path = self.cluster_secret_file.as_deref();
        match resolve_secret("cluster_secret", path, variables, diagnostics) {
            Ok(None) => validation::reject_peers_without_secret(&self.config, diagnostics),
            Ok(secret) => self.config.cluster_secret = secret,
            Err(problem) => diagnostics.add_problem(problem),
        }
        let path = self.admin_token_file.as_deref();
        match resolve_secret("admin_token", path, variables, diagnostics) {
            Ok(token) => self.config.admin_token = token,
            Err(problem) => diagnostics.add_problem(problem),
        }
    }

    /// Appends the `origin` setting to the `[[origins]]` routes, and sorts the routes.
    fn merge_origins(&mut self, diagnostics: &mut Diagnostics) {
        let in_file = matches!(diagnostics.get_source("origin"), ConfigSource::File { .. });
        let origins = &mut self.config.origins;
        if let Some(url) = self.origin.clone() {
            match origins.iter_mut().find(|origin| origin.location() == "/") {
                Some(_) if in_file => {
                    return diagnostics
                        .reject_key("origin", "[[origins]] also has the prefix /; keep one");
                }
                Some(root) => root.url = url,
                None => origins.push(Origin::from_root_url(url)),
            }
        }
        origins.sort_by_key(|origin| {
            (origin.host.clone(), Reverse(origin.prefix.len()), origin.prefix.clone())
        });
        match origins.len() {
            0 => diagnostics.reject_key(
                "origin",
                "none is given; pass --origin URL, set CLOSER_ORIGIN, or put `origin` in the file",
            ),
            1..=MAX_ITEMS => {}
            count => diagnostics.reject_key(
                "origins",
                format!("with `origin` there are {count}; keep at most {MAX_ITEMS}"),
            ),
        }
    }

    fn resolve_capacity(&mut self, diagnostics: &mut Diagnostics) {
        let capacity = match self.capacity.resolve_bytes(&self.config.data_dir) {
            Ok(bytes) => bytes,
            Err(message) => return diagnostics.reject_key("capacity", message),
        };
        (self.capacity, self.config.capacity) = (CapacitySpec::Bytes(capacity), capacity);
        let reserve = self.config.reserve;
        if reserve >= capacity {
            let capacity = format_exact_size(capacity);
            let message = format!(
                "the reserve leaves no space for units; keep it below capacity, {capacity}"
            );
            diagnostics.reject_key("reserve", message);
        }
    }

    fn resolve_cors(&mut self, diagnostics: &mut Diagnostics) {
        let cors = self.cors.clone();
        let has_wildcard = cors.allow_origins.iter().any(|site| site == "*");
        if cors.allow_origins.is_empty() {
            for key in ["cors.allow_credentials", "cors.max_age"] {
                if diagnostics.is_set(key) {
                    diagnostics
                        .reject_key(key, "it has no effect alone; set `cors.allow_origins` too");
                }
            }
        } else if has_wildcard && cors.allow_origins.len() > 1 {
            let message = "\"*\" already allows every site; keep it or them";
            diagnostics.reject_key("cors.allow_origins", message);
        } else if has_wildcard && cors.allow_credentials {
            let message =
                "browsers refuse credentials with \"*\"; list the sites in `cors.allow_origins`";
            diagnostics.reject_key("cors.allow_credentials", message);
        } else {
            self.config.cors = Some(cors);
        }
    }

    fn resolve_tls(&mut self, diagnostics: &mut Diagnostics) {
        if let Some(Err(error)) = self.config.ca_file.as_deref().map(pem::load_roots) {
            diagnostics.reject_key("ca_file", error);
        }
        let (Some(cert), Some(key)) = (self.tls_cert.clone(), self.tls_key.clone()) else {
            let keys = ["tls.cert", "tls.key", "tls.viewers", "tls.admin"];
            if let Some(key) = keys.iter().find(|key| diagnostics.is_set(key)) {
                let message = "TLS needs a certificate and its key; set `tls.cert` and `tls.key`";
                diagnostics.reject_key(key, message);
            }
            return;
        };
        match pem::load_certificates(&cert).map(|chain| pem::load_certified_key(&key, chain)) {
            Err(error) => diagnostics.reject_key("tls.cert", error),
            Ok(Err(error)) => diagnostics.reject_key("tls.key", error),
            Ok(Ok(_)) => {}
        }
        let (viewers, admin) = (self.tls_viewers, self.tls_admin);
        self.config.tls = Some(TlsConfig { cert, key, viewers, admin });
        if !viewers && !self.config.admin_uses_tls() {
            diagnostics.reject_key(
                "tls.viewers",
                "no listener is left to use the certificate; set `admin_listen` with `tls.admin`, \
                 or remove [tls]",
            );
        }
    }

    /// Sets `data_dir`. Returns whether it is temporary, with a random name that is never reused.
    fn choose_data_dir(&mut self, variables: &EnvVars, diagnostics: &mut Diagnostics) -> bool {
        let port = self.config.listen.port();
        let temporary = self.data_dir.is_none() && port == 0;
        let default = || {
            let cache = variables.get_path("XDG_CACHE_HOME").filter(|path| path.is_absolute());
            let cache = cache.or_else(|| Some(variables.get_path("HOME")?.join(".cache")))?;
            let name = match port {
                0 => format!("temporary-{}-{:016x}", std::process::id(), fastrand::u64(..)),
                port => port.to_string(),
            };
            Some(cache.join("closer").join(name))
        };
        let Some(path) = self.data_dir.clone().or_else(default) else {
            let message = "no home directory is set for the default path; pass --data-dir DIR";
            diagnostics.reject_key("data_dir", message);
            return false;
        };
        if let Some(file) = path.ancestors().find(|path| path.exists() && !path.is_dir()) {
            diagnostics.reject_key("data_dir", format!("{file:?} is a file; name a directory"));
        }
        self.data_dir = Some(path.clone());
        self.config.data_dir = path;
        temporary
    }
}

/// The secret `key` from its variable or from `path`, whichever source has higher precedence.
fn resolve_secret(
    key: &str,
    path: Option<&Path>,
    variables: &EnvVars,
    diagnostics: &mut Diagnostics,
) -> Result<Option<Secret>, ConfigProblem> {
    let file_key = format!("{key}_file");
    let file_source = diagnostics.get_source(&file_key).clone();
    let (secret, source) = match (variables.get(key)?, path) {
        (Some((_, source)), _) if source.precedence() == file_source.precedence() => {
            let message = format!("{source} is set too; keep one of the two");
            return Err(ConfigProblem::new(&file_key, &file_source, message));
        }
        (Some((text, source)), _) if source.precedence() > file_source.precedence() => {
            (Secret::new(text).map_err(|error| ConfigProblem::new(key, &source, error))?, source)
        }
        (_, Some(path)) => {
            let secret = Secret::read(path)
                .map_err(|message| ConfigProblem::new(&file_key, &file_source, message))?;
            (secret, ConfigSource::File { path: path.to_owned(), line: None })
        }
        (_, None) => return Ok(None),
    };
    diagnostics.record_source(key, source);
    Ok(Some(secret))
}
