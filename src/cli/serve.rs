//! `closer serve`: runs one node until a shutdown signal, and reloads its config on SIGHUP.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::process::{self, ShutdownSignals};
use super::settings::ConfigFlags;
use crate::config::{self, Config, LoadedConfig};
use crate::node::{Listeners, Node};
use crate::util::quantity::format_size;

const EXAMPLES: &str = "\
Flags override CLOSER_* variables (CLOSER_DATA_DIR for --data-dir), which override the file. Secrets come from \
CLOSER_CLUSTER_SECRET and CLOSER_ADMIN_TOKEN, or from files. docs/reference/configuration.md lists every key. \
SIGHUP reloads the file; SIGTERM or Ctrl-C drains and exits.

Examples:
  closer serve --origin https://videos.example.com
  closer serve --config closer.toml --capacity 50GB

  # Two siblings on one machine
  export CLOSER_CLUSTER_SECRET=$(openssl rand -hex 32)
  export CLOSER_ORIGIN=https://videos.example.com
  closer serve --listen 127.0.0.1:8080 --peer http://127.0.0.1:8081 &
  closer serve --listen 127.0.0.1:8081 --peer http://127.0.0.1:8080";

#[derive(clap::Args, Clone)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub(super) struct Args {
    /// A TOML file of settings, instead of CLOSER_CONFIG
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: ConfigFlags,
}

impl Args {
    fn load_config(&self) -> Result<LoadedConfig, config::Error> {
        self.flags.clone().load_config(self.config.clone())
    }
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let LoadedConfig { config, warnings, data_dir_is_temporary, .. } = args.load_config()?;
    super::logging::init_logging(config.log_format, config.log_level);
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    process::raise_open_file_limit();
    let data_dir = config.data_dir.clone();
    let result = process::block_on(config.threads, run_node(&args, config));
    if data_dir_is_temporary
        && let Err(error) = std::fs::remove_dir_all(&data_dir)
        && error.kind() != io::ErrorKind::NotFound
    {
        tracing::warn!(?data_dir, %error, "cannot remove the temporary data directory");
    }
    result
}

async fn run_node(args: &Args, config: Config) -> anyhow::Result<()> {
    // Register handlers first, so that a signal right after the start-up banner drains the node.
    let mut stop = ShutdownSignals::register(&[])?;
    let hangups = signal(SignalKind::hangup()).context("cannot listen for SIGHUP")?;
    let listeners = Listeners::bind(&config)?;
    let (address, admin) = (listeners.addr(), listeners.admin_addr());
    let node = tokio::select! {
        node = Node::start(config.clone(), listeners) => node?,
        () = stop.recv() => return Ok(()),
    };
    // A failed write to stdout must not stop the node.
    let _ = io::stdout().write_all(format_banner(node.name(), &config, address, admin).as_bytes());
    tracing::info!(node = node.name(), %address, version = env!("CARGO_PKG_VERSION"), "started");

    tokio::select! {
        () = stop.recv() => {}
        () = reload_on_sighup(hangups, args, &node) => {}
    }
    tracing::info!(timeout = ?config.drain_timeout, "draining; signal again to exit at once");
    stop.wait_for_drain(node.shutdown()).await?;
    tracing::info!("stopped");
    Ok(())
}

async fn reload_on_sighup(mut hangups: Signal, args: &Args, node: &Node) {
    while hangups.recv().await.is_some() {
        if let Err(error) = reload_config(args.clone(), node).await {
            node.record_rejected_reload();
            if let Err(error) = node.reopen_log().await {
                tracing::error!(cause = %error, "cannot reopen the access log; keeping the old file");
            }
            tracing::error!(cause = format!("{error:#}"), "cannot reload; the old settings stay");
        }
    }
}

async fn reload_config(args: Args, node: &Node) -> anyhow::Result<()> {
    let loaded = tokio::task::spawn_blocking(move || args.load_config()).await??;
    for warning in loaded.warnings {
        tracing::warn!("{warning}");
    }
    Ok(node.reload(loaded.config).await?)
}

fn format_banner(name: &str, config: &Config, address: SocketAddr, admin: SocketAddr) -> String {
    let scheme = |tls| if tls { "https" } else { "http" };
    let admin = format!("{}://{}", scheme(config.admin_uses_tls()), to_connectable_address(admin));
    let (scheme, local_address) =
        (scheme(config.viewers_use_tls()), to_connectable_address(address));
    let origins = config.origins.iter().rev();
    let mut rows: Vec<_> = origins
        .map(|origin| {
            let host = origin.host.as_ref().map(|host| format!("{host}:{}", address.port()));
            let host = host.unwrap_or_else(|| local_address.to_string());
            ("play", format!("{scheme}://{host}{} for {}/", origin.prefix, origin.url))
        })
        .collect();
    let plain_address = config.http.listen.map(to_connectable_address);
    rows.extend(plain_address.map(|plain| ("plain", format!("http://{plain}"))));
    rows.extend([
        ("placement", format!("{admin}/admin/placement")),
        ("metrics", format!("{admin}/metrics")),
        ("store", format!("{}, up to {}", config.data_dir.display(), format_size(config.capacity))),
    ]);
    rows.extend(config.peers.iter().map(|peer| ("peer", peer.to_string())));
    rows.extend(config.peer_dns.iter().map(|url| ("peers", format!("every address of {url}"))));
    let rows = rows.iter().map(|(label, text)| format!("  {label:10} {text}\n"));
    format!("closer {name} is listening on {scheme}://{address}\n{}", rows.collect::<String>())
}

/// Replaces an unspecified IP with loopback, because browsers refuse to open `0.0.0.0`.
fn to_connectable_address(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}
