//! `closer check`: validates settings as `serve` would, and shows each value's source.

use std::fmt::{self, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::{OutputFormat, print_text};
use super::settings::ConfigFlags;
use crate::config::{Config, ConfigProblem, LoadedConfig};
use crate::node::estimate_memory;
use crate::store;
use crate::util::disk::{self, FileSystemStats};
use crate::util::quantity::format_size;

const EXAMPLES: &str = "\
The file is validated together with the CLOSER_* variables and any flags, as `closer serve` would validate it.

Examples:
  closer check closer.toml
  closer check closer.toml --origin https://videos.example.com
  CLOSER_CLUSTER_SECRET=any closer check cluster.toml --format json";

/// The width of the value column in characters. A longer value overflows only its own row.
const VALUE_WIDTH: usize = 32;
/// Segment sizes for the memory estimate: one for video, one for audio or low-latency parts.
const SEGMENT_SIZES_BYTES: [u64; 2] = [1_000_000, 100_000];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub(super) struct Args {
    /// The TOML file to check
    file: PathBuf,
    /// How to print the result
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: OutputFormat,
    #[command(flatten)]
    flags: ConfigFlags,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let result = args.flags.load_config(Some(args.file.clone())).map(|loaded| {
        let disk_warning = check_disk_space(&loaded.config);
        let warnings = loaded.warnings.into_iter().chain(disk_warning).collect();
        LoadedConfig { warnings, ..loaded }
    });
    if args.format == OutputFormat::Json {
        let document = match &result {
            Ok(loaded) => build_valid_report(loaded),
            Err(error) => build_invalid_report(&error.problems),
        };
        print_text(format_args!("{document:#}\n"))?;
        return Ok(result.map(drop)?);
    }
    let loaded = result?;
    for warning in &loaded.warnings {
        eprintln!("warning: {warning}");
    }
    let mut table = String::new();
    write_table(&mut table, &args.file, &loaded)?;
    print_text(table)
}

/// Warns if `capacity` exceeds the estimated disk space. A running node measures it exactly.
fn check_disk_space(config: &Config) -> Option<String> {
    let disk = FileSystemStats::from_path(&config.data_dir)?;
    let max_capacity = disk.compute_max_capacity(store::estimate_usage(&config.data_dir));
    disk::format_capacity_warning(config.capacity, max_capacity)
}

fn write_table(out: &mut String, file: &Path, loaded: &LoadedConfig) -> fmt::Result {
    let width = loaded.settings.iter().map(|setting| setting.key.len()).max().unwrap_or(0);
    writeln!(out, "{:width$}  {:VALUE_WIDTH$}  from", "key", "value")?;
    for setting in &loaded.settings {
        let mut lines = setting.value.text.lines();
        let first = lines.next().unwrap_or_default();
        writeln!(out, "{:width$}  {first:VALUE_WIDTH$}  {}", setting.key, setting.source)?;
        for line in lines {
            writeln!(out, "{:width$}  {line}", "")?;
        }
    }
    let config = &loaded.config;
    let scheme = |tls| if tls { "https" } else { "http" };
    let (viewers, admin) = (scheme(config.viewers_use_tls()), scheme(config.admin_uses_tls()));
    writeln!(out, "\nViewers connect to {viewers}://{}.", config.listen)?;
    let admin_address = config.admin_listen.unwrap_or(config.listen);
    writeln!(out, "Metrics, health, admin and sibling routes are on {admin}://{admin_address}.")?;
    let [typical, small] = SEGMENT_SIZES_BYTES.map(|size| {
        let [memory, size] = [estimate_memory(config, size), size].map(format_size);
        format!("{memory} with segments of {size}")
    });
    writeln!(out, "A full store needs memory of about {typical}, or {small}.")?;
    writeln!(out, "{} is valid.", file.display())
}

fn build_valid_report(loaded: &LoadedConfig) -> serde_json::Value {
    let settings = loaded.settings.iter().map(|setting| {
        let from = setting.source.to_string();
        (setting.key.to_owned(), json!({"value": setting.value.json, "from": from}))
    });
    let settings: serde_json::Map<_, _> = settings.collect();
    let memory = SEGMENT_SIZES_BYTES.map(
        |size| json!({"segment_bytes": size, "memory_bytes": estimate_memory(&loaded.config, size)}),
    );
    json!({
        "valid": true, "problems": [], "warnings": loaded.warnings, "settings": settings,
        "memory_needed": memory,
    })
}

fn build_invalid_report(problems: &[ConfigProblem]) -> serde_json::Value {
    let problems = problems.iter().map(|ConfigProblem { key, source, message }| {
        json!({"key": key, "from": source.to_string(), "message": message})
    });
    json!({"valid": false, "problems": problems.collect::<Vec<_>>(), "warnings": [], "settings": {}})
}
