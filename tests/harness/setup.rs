//! The startup configuration of a node.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{MIB, Node, Port};

/// The cluster secret of every test cluster.
pub const SECRET: &str = "a-secret-for-the-test-cluster-only";

/// The flags, environment variables and config file of a node.
#[derive(Clone)]
pub struct Setup {
    flags: Vec<(String, String)>,
    variables: Vec<(String, String)>,
    config: String,
    shell_prelude: Option<String>,
    binary_path: String,
    has_separate_listeners: bool,
}

impl Setup {
    /// A node named `a` that proxies `origin`. If `origin` is empty, the config names the origins.
    pub fn with_defaults(origin: &str) -> Self {
        let setup = Self {
            flags: Vec::new(),
            variables: Vec::new(),
            config: String::new(),
            shell_prelude: None,
            has_separate_listeners: false,
            binary_path: std::env::var("TEST_BINARY")
                .unwrap_or(env!("CARGO_BIN_EXE_closer").into()),
        };
        setup.flag("--node", "a").flag("--origin", origin)
    }

    /// Like [`Self::with_defaults`], with a 1 h `--window`, so that only the test triggers
    /// planning, and a `sibling_timeout` of 20 s, so that CPU load does not cause sibling failures.
    pub fn new(origin: &str) -> Self {
        let setup = Self::with_defaults(origin).flag("--window", "1h").flag("--threads", 2);
        setup.capacity(64 * MIB).set("limits.sibling_timeout", "20s")
    }

    /// Sets the flag `name`, replacing any previous value. An empty `value` omits the flag.
    pub fn flag(mut self, name: &str, value: impl ToString) -> Self {
        self.flags.retain(|(flag_name, _)| flag_name != name);
        self.flags.push((name.to_owned(), value.to_string()));
        self
    }

    /// Adds `url` as a `--peer`.
    pub fn peer(mut self, url: &str) -> Self {
        self.flags.push(("--peer".to_owned(), url.to_owned()));
        self
    }

    /// Sets `--capacity` to `bytes`.
    pub fn capacity(self, bytes: u64) -> Self {
        self.flag("--capacity", bytes)
    }

    /// Sets the sibling and origin delays to the paper's values, so that plans ignore CPU load.
    pub fn fixed_delays(self) -> Self {
        self.flag("--sibling-delay", "500ms").flag("--origin-delay", "5s")
    }

    /// Sets the environment variable `name` to `value`.
    pub fn env_var(mut self, name: &str, value: impl ToString) -> Self {
        self.variables.push((name.to_owned(), value.to_string()));
        self
    }

    /// Adds `library` to `LD_PRELOAD`.
    pub fn preload_library(self, library: &str) -> Self {
        let previous = self.variables.iter().rfind(|(name, _)| name == "LD_PRELOAD");
        let list = previous.map_or(library.to_owned(), |(_, list)| format!("{list} {library}"));
        self.env_var("LD_PRELOAD", list)
    }

    /// Serves viewers on `port`. The node's own port keeps the admin and sibling routes.
    pub fn with_viewer_port(self, port: &Port) -> Self {
        Self { has_separate_listeners: true, ..self.flag("--listen", port.address()) }
    }

    /// Mounts a tmpfs with `options` as the data directory. Requires [`super::run_in_namespace`].
    pub fn with_tmpfs(self, options: &str) -> Self {
        self.shell_prelude(&format!(
            "[ -d data ] || (mkdir data && mount -t tmpfs -o {options} none data)"
        ))
    }

    /// Sets a config key, such as `limits.fills`, through its environment variable.
    pub fn set(self, key: &str, value: impl ToString) -> Self {
        self.env_var(&format!("CLOSER_{}", key.replace('.', "_").to_uppercase()), value)
    }

    /// Sets the cluster secret to [`SECRET`], unless the test sets another.
    pub fn with_secret(mut self) -> Self {
        self.variables.insert(0, ("CLOSER_CLUSTER_SECRET".to_owned(), SECRET.to_owned()));
        self
    }

    /// Appends `toml` to the config file.
    pub fn config(mut self, toml: &str) -> Self {
        self.config = format!("{}{toml}\n", self.config);
        self
    }

    /// Runs the shell `commands`, such as `ulimit`, before the process execs the node.
    pub fn shell_prelude(self, commands: &str) -> Self {
        Self { shell_prelude: Some(commands.to_owned()), ..self }
    }

    /// Runs the binary at `path` instead of the one under test.
    pub fn binary_path(self, path: &str) -> Self {
        Self { binary_path: path.to_owned(), ..self }
    }

    /// Starts the node and waits until it is ready.
    pub fn start(self) -> Node {
        let node = Node::new(self, Port::reserve());
        node.start();
        node
    }

    /// Fails the test unless the node exits with an error at startup. Returns its log.
    #[track_caller]
    pub fn expect_start_failure(self) -> String {
        let node = Node::new(self, Port::reserve());
        node.spawn();
        assert!(!node.await_exit().success(), "the node exited with status 0");
        node.read_log()
    }

    pub(super) fn get_flag(&self, flag: &str) -> Option<String> {
        self.flags.iter().find(|(name, _)| name == flag).map(|(_, value)| value.clone())
    }

    pub(super) fn build_command(&self, home: &Path, address: SocketAddr) -> Command {
        let mut command = Command::new(&self.binary_path);
        if let Some(prelude) = &self.shell_prelude {
            command = Command::new("sh");
            command.args(["-c", &format!("{prelude} && exec \"$@\""), "sh", &self.binary_path]);
        }
        command.arg("serve").current_dir(home).stdin(Stdio::null());
        let mut defaults = vec![("--listen", address.to_string()), ("--data-dir", "data".into())];
        defaults
            .extend(self.has_separate_listeners.then(|| ("--admin-listen", address.to_string())));
        if !self.config.is_empty() {
            fs::write(home.join("closer.toml"), &self.config).unwrap();
            defaults.push(("--config", "closer.toml".into()));
        }
        for (name, value) in defaults {
            if self.get_flag(name).is_none() {
                command.args([name, &value]);
            }
        }
        for (name, value) in self.flags.iter().filter(|(_, value)| !value.is_empty()) {
            command.args([name, value]);
        }
        command.env_clear().env("HOME", home).envs(self.variables.clone());
        command
    }
}
