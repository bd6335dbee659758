//! The flags that set a node's keys, shared by `serve` and `check`.

use std::path::PathBuf;

use crate::config::{self, ConfigInputs, LoadedConfig};

// Config flags, as strings so that they share validation with environment variables and the file.
#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Settings")]
pub(super) struct ConfigFlags {
    /// The server to cache, such as https://videos.example.com
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// The address for viewers and siblings [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Move the metrics, health, admin and sibling routes to this address
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
    /// The data directory's maximum size, or a percentage of its disk like 80% [default: 2GB]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<String>,
    /// The cache directory [default: ~/.cache/closer/PORT]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    data_dir: Option<String>,
    /// Threads that serve requests [default: one per core]
    #[arg(long, value_name = "N")]
    threads: Option<String>,
    /// This node's name, unique in its cluster
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// A sibling's URL; repeat for each. The node itself may be listed
    #[arg(long, value_name = "URL")]
    peer: Vec<String>,
    /// A URL whose host resolves to the addresses of all the siblings
    #[arg(long, value_name = "URL")]
    peer_dns: Option<String>,
    /// The interval between placement plans [default: 60s]
    #[arg(long, value_name = "TIME")]
    window: Option<String>,
    /// The duration of a video's opening, its first seconds [default: 12s]
    #[arg(long, value_name = "TIME")]
    opening: Option<String>,
    /// The placement policy [default: adaptive]
    #[arg(long, value_name = "adaptive|paper")]
    policy: Option<String>,
    /// A fixed start-up delay from a sibling, instead of the measured one
    #[arg(long, value_name = "TIME")]
    sibling_delay: Option<String>,
    /// A fixed start-up delay from the origin, instead of the measured one
    #[arg(long, value_name = "TIME")]
    origin_delay: Option<String>,
    /// A file that holds the cluster secret, instead of CLOSER_CLUSTER_SECRET
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    cluster_secret_file: Option<String>,
    /// A file that holds the admin token, instead of CLOSER_ADMIN_TOKEN
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    admin_token_file: Option<String>,
    /// PEM roots to trust for HTTPS origins and siblings
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    ca_file: Option<String>,
    /// Log each request to this file, or - for stdout
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    access_log: Option<String>,
    /// The combined format, or JSON with the source, cause and title too [default: text]
    #[arg(long, value_name = "text|json")]
    access_log_format: Option<String>,
    /// How log lines are written to stderr [default: text]
    #[arg(long, value_name = "text|json")]
    log_format: Option<String>,
    /// One of error, warn, info, debug and trace [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
}

impl ConfigFlags {
    /// Loads the config from these flags, the environment and `file`.
    pub fn load_config(self, file: Option<PathBuf>) -> Result<LoadedConfig, config::Error> {
        let flags = [
            ("origin", self.origin),
            ("listen", self.listen),
            ("admin-listen", self.admin_listen),
            ("capacity", self.capacity),
            ("data-dir", self.data_dir),
            ("threads", self.threads),
            ("node", self.node),
            ("peer", (!self.peer.is_empty()).then(|| self.peer.join(","))),
            ("peer-dns", self.peer_dns),
            ("window", self.window),
            ("opening", self.opening),
            ("policy", self.policy),
            ("sibling-delay", self.sibling_delay),
            ("origin-delay", self.origin_delay),
            ("cluster-secret-file", self.cluster_secret_file),
            ("admin-token-file", self.admin_token_file),
            ("ca-file", self.ca_file),
            ("access-log", self.access_log),
            ("access-log-format", self.access_log_format),
            ("log-format", self.log_format),
            ("log-level", self.log_level),
        ];
        let given = flags.into_iter().filter_map(|(name, value)| Some((name, value?)));
        config::load_settings(&ConfigInputs::new(given.collect(), file))
    }
}
